"""Progress bars, on standard error."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    return sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))


def track(items: Iterable[T], label: str, show: bool, total: int | None = None) -> Iterable[T]:
    """Wrap a loop in a bar that appears only if the loop is slow, and someone can see it."""
    hidden = not (show and is_watched())
    return tqdm(items, desc=label, total=total, disable=hidden, leave=False, delay=1, mininterval=0.3)
