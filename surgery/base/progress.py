"""Progress bars, on standard error."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(items: Iterable[T], label: str, show: bool, total: int | None = None) -> Iterable[T]:
    """Wrap a loop in a bar that appears only if the loop is slow."""
    interval = 0.3 if sys.stderr.isatty() else 10
    return tqdm(items, desc=label, total=total, disable=not show, leave=False, delay=1, mininterval=interval)
