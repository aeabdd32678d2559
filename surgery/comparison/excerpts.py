"""Short accounts of how two values or texts differ."""

import json
from typing import Any

_LONGEST = 160  # characters that are quoted
_CONTEXT = 20


def value_change(ours: Any, theirs: Any) -> str:
    """
    >>> value_change(0.7, None)
    '0.7 here, not set in the base'
    """
    if isinstance(ours, str) and isinstance(theirs, str):
        return text_change(ours, theirs)
    here, there = ("not set" if value is None else _quoted(value) for value in (ours, theirs))
    return f"{here} here, {there} in the base"


def text_change(ours: str, theirs: str) -> str:
    """From just before the first difference to just after the last.

    >>> text_change("Be kind.", "Be brief.")
    '"Be kind." here, "Be brief." in the base'
    """
    start = _shared(ours, theirs)
    end = max(0, _shared(ours[start:][::-1], theirs[start:][::-1]) - _CONTEXT)
    start = max(0, start - _CONTEXT)
    here, there = ("…" * bool(start) + text[start : len(text) - end] + "…" * bool(end) for text in (ours, theirs))
    return f"{_quoted(here)} here, {_quoted(there)} in the base"


def _shared(ours: str, theirs: str) -> int:
    """The length of their common beginning."""
    pairs = enumerate(zip(ours, theirs, strict=False))
    return next((at for at, (one, other) in pairs if one != other), min(len(ours), len(theirs)))


def _quoted(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str).encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "…"
