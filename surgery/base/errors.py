"""The one error and the one warning that users need to know."""

import math
import re
import warnings
from collections.abc import Collection


class SurgeryError(ValueError):
    """Something the caller can put right. The message names the cause."""


class SurgeryWarning(UserWarning):
    """The work went on, but the caller should know."""


def warn(message: str) -> None:
    warnings.warn(message, SurgeryWarning, stacklevel=3)


def briefly(error: BaseException) -> str:
    """A library's error, short enough to stand in one of our messages."""
    text = f"it lacks {error}" if isinstance(error, KeyError) else str(error).strip().split("\n\n")[0]
    return " ".join(text.split())[:300].rstrip(".") or type(error).__name__


def is_out_of_memory(error: BaseException) -> bool:
    said = isinstance(error, RuntimeError) and re.search("out of memory|can't allocate memory", str(error))
    return isinstance(error, MemoryError) or bool(said)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SurgeryError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def check_number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, whole: bool = False, above: bool = False
) -> None:
    """Refuse anything but a finite number from `low` (excluded if `above`) to `high`."""
    if isinstance(value, int | float) and not isinstance(value, bool) and (isinstance(value, int) or not whole):
        inside = low < value <= high if above else low <= value <= high
        if inside and math.isfinite(value):
            return
    bounds = f"{'above' if above else 'of at least'} {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
    raise SurgeryError(f"{name} must be a {'whole ' if whole else ''}number {bounds}; got {value!r}.")
