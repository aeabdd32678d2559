"""Results that are a list of small records."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from statistics import fmean
from typing import Any


def data_frame(records: Sequence[Any]) -> Any:
    """A pandas DataFrame of dataclasses."""
    import pandas  # slow to import, and few callers need it

    return pandas.DataFrame([asdict(record) for record in records])


def mean(values: Iterable[float | None]) -> float | None:
    """The mean of the values that are there."""
    known = [value for value in values if value is not None]
    return fmean(known) if known else None
