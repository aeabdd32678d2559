"""What a page is made of. All text is escaped by the template."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from analysis.plots import SIZE, png
from surgery.base import visible


@dataclass(frozen=True)
class Verdict:
    text: str
    good: bool


@dataclass(frozen=True)
class Table:
    """A `folded` table opens on a click. On a phone, the rows of a `cards` table stack."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | Verdict]]
    folded: bool = False
    cards: bool = False


@dataclass(frozen=True)
class Picture:
    caption: str
    data: str


@dataclass(frozen=True)
class Section:
    """`markup` is a view's own HTML, which has escaped its text."""

    title: str
    note: str = ""
    tables: Sequence[Table] = field(default_factory=list)
    pictures: Sequence[Picture] = field(default_factory=list)
    markup: str = ""


def table(caption: str, header: Iterable[Any], rows: Iterable[Iterable[Any]], **look: bool) -> Table:
    return Table(caption, [str(name) for name in header], [[_cell(value) for value in row] for row in rows], **look)


def picture(caption: str, plot: Any, size: tuple[float, float] = SIZE) -> Picture:
    return Picture(caption, b64encode(png(plot, size)).decode())


def _cell(value: Any) -> str | Verdict:
    if isinstance(value, Verdict):
        return value
    if value is None or value != value:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else visible(str(value))
