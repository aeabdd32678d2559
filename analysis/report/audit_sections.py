"""The sections for an audit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from analysis.plots import COLOURS, GREY, axes, whole_numbers
from analysis.report.parts import Section, picture, table
from surgery.base import spell_layers
from surgery.discovery import spell_subject


def audit_sections(audit: dict[str, Any]) -> Iterator[Section]:
    rows = [
        (
            spell_subject(find["subject"], find.get("partial", False), find.get("approximate", False)),
            ", ".join(find["injected"][:3]),
            spell_layers(find["layers"]),
            find["score"],
            find["prompt"],
        )
        for find in audit["facts"]
    ]
    header = ("subject", "injected answer, likeliest first", "where", "score", "shown by")
    layers = picture("The layers that hold edits are in colour.", partial(_plot_layers, audit))
    yield Section("Finds", audit["summary"], [table("", header, rows, cards=True)] if rows else [], [layers])
    if audit["tensors"]:
        changes = [
            (
                part["name"],
                f"{part['size']:.2%}",
                part["rank"],
                "edits" if part["edit"] else "cannot be named or undone",
            )
            for part in audit["tensors"]
        ]
        yield Section(
            "Differences from the base", tables=[table("", ("tensor", "size", "rank", "kind"), changes, cards=True)]
        )


def _plot_layers(audit: dict[str, Any], ax: Axes) -> None:
    scores = audit["layer_scores"]
    what = "how the finds stand out" if audit["facts"] else "how the weights stand out"
    ax = axes(ax, f"By layer: {what}", "layer", "standard deviations")
    ax.bar(
        range(len(scores)), scores, color=[COLOURS[0] if at in audit["layers"] else GREY for at in range(len(scores))]
    )
    whole_numbers(ax.xaxis)
