"""Amounts of memory or disk, as people type and read them."""

import math
import os
import re

from surgery.base.errors import SurgeryError


def size_setting(variable: str) -> float | None:
    """The bytes that an environment variable gives, if it is set."""
    text = os.environ.get(variable, "").strip()
    if text.lower() in ("", "0", "unlimited"):
        return {"": None, "0": 0, "unlimited": math.inf}[text.lower()]
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt])(i?)b?", text.lower())):
        raise SurgeryError(f"{variable} must be a size such as 500MB or 20GB, or unlimited; got {text!r}.")
    return float(match[1]) * (1024 if match[3] else 1000) ** ("kmgt".index(match[2]) + 1)


def spell_size(size: float) -> str:
    """
    >>> spell_size(2.48e9), spell_size(5e8)
    ('2.5 GB', '500.0 MB')
    """
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
