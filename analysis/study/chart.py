"""A study's methods in one picture."""

import pandas as pd
from matplotlib.axes import Axes

from analysis.plots import COLOURS, axes, label_rows, legend


def plot_methods(rows: pd.DataFrame, ax: Axes | None = None, prompts: str = "edit") -> Axes:
    """Mean agreement of each method in the rows, with the standard deviation."""
    chosen = rows[(rows["metric"] == "agreement") & (rows["prompts"] == prompts)]
    methods = list(chosen["method"].unique())
    ax = axes(ax, f"Agreement on the {prompts} prompts", "same next token (%)", "method")
    labels = {"reversed": "reversed facts, with the original", "remaining": "remaining facts, with the edited model"}
    for at, (group, label) in enumerate(labels.items()):
        scores = chosen[chosen["group"] == group].groupby("method")["value"].agg(["mean", "std"]).reindex(methods)
        places = [row + 0.4 * at - 0.2 for row in range(len(methods))]
        look = {"color": COLOURS[at], "hatch": ("", "//")[at], "edgecolor": "white", "error_kw": {"linewidth": 1}}
        ax.barh(places, scores["mean"], 0.4, xerr=scores["std"].fillna(0), label=label, **look)  # type: ignore[arg-type]
    label_rows(ax, methods)
    ax.set(xlim=(0, 104), ylim=(len(methods) - 0.5, -0.5))
    return legend(ax, loc="upper center", bbox_to_anchor=(0.42, -0.17))
