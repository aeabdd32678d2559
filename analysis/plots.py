"""What all plots share. No global matplotlib setting is touched."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from surgery.base import visible

# Okabe and Ito's colours, which stay apart under every common colour blindness. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>"
GREY = "#777777"
SIZE = (5.6, 3.7)


def style(at: int) -> dict[str, Any]:
    return {"color": COLOURS[at % len(COLOURS)], "marker": _MARKERS[at % len(_MARKERS)], "markersize": 4}


def axes(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, **options: Any) -> Axes:
    for text in ax.legend(frameon=False, fontsize=8, **options).get_texts():
        text.set_parse_math(False)
    return ax


def whole_numbers(*sides: Any) -> None:
    for side in sides:
        side.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def label_rows(ax: Axes, texts: Sequence[str]) -> None:
    """Users' text as tick labels: never read as mathematics, and left as numbers if there are too many."""
    if len(texts) <= 24:
        short = [text if len(text) <= 20 else text[:19] + "…" for text in map(visible, texts)]
        ax.set_yticks(range(len(texts)), short, parse_math=False, fontsize=8)


def numbered(texts: Iterable[str]) -> list[str]:
    """For the rows of a square matrix, whose columns show only the numbers."""
    return [f"{at}: {text}" for at, text in enumerate(texts)]


def heatmap(ax: Axes, values: Any, label: str, **options: Any) -> Axes:
    options = {"cmap": "viridis", "aspect": "auto", "interpolation": "nearest", **options}
    image = ax.imshow(np.asarray(values), **options)
    ax.figure.colorbar(image, ax=ax, label=label)
    whole_numbers(ax.xaxis, ax.yaxis)
    return ax


def png(plot: Any, size: tuple[float, float] = SIZE, dpi: int = 130) -> bytes:
    """Call `plot(ax)` on a figure that no window or notebook knows of."""
    figure, file = Figure(figsize=size, layout="constrained"), BytesIO()
    plot(figure.subplots())
    figure.savefig(file, format="png", dpi=dpi)
    return file.getvalue()


@dataclass(frozen=True, repr=False)
class Result:
    """An analysis. `table` holds its numbers, `plot(ax)` draws them, and a notebook shows the table."""

    table: pd.DataFrame
    shown: ClassVar[str] = "table"

    def _repr_html_(self) -> str:
        return str(getattr(self, self.shown).to_html(max_rows=24, float_format="{:.3g}".format, index=False))

    def __repr__(self) -> str:
        return str(getattr(self, self.shown).to_string(max_rows=24, float_format="{:.3g}".format, index=False))
