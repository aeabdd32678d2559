"""How concentrated the gates' changes are."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from analysis.measures import gini, hoyer, top_share
from analysis.plots import COLOURS, GREY, Result, axes, legend, style, whole_numbers
from analysis.sparsity.gate_changes import effective_changes, gates_of, relative_gates
from surgery import SurgeryError
from surgery.base import check_number
from surgery.model import standard_torch


@dataclass(frozen=True, repr=False)
class Sparsity(Result):
    """`table` by layer and side; `components` by component too; `neurons` by their share of the squared change in Ṽ."""

    components: pd.DataFrame
    neurons: pd.DataFrame
    changes: dict[tuple[int, str], Tensor]
    factors: dict[tuple[int, str], Tensor]

    def plot(self, ax: Axes | None = None) -> Axes:
        """The share of the change in the largest entries, beside Gaussian noise."""
        ax = axes(ax, "Concentration of the change", "largest entries (%)", "share of the squared change (%)")
        noise = torch.randn(20_000, generator=torch.Generator().manual_seed(0))
        curves = {f"layer {layer}, {side.upper()}": change for (layer, side), change in self.changes.items()}
        for at, (label, change) in enumerate({**curves, "Gaussian noise": noise}.items()):
            if change.any():
                energy = change.flatten().double().square().sort(descending=True).values.cumsum(0)
                counts = (torch.logspace(-3, 0, 31) * len(energy)).round().long().clamp(min=1)
                look = {"color": GREY, "linestyle": "--"} if change is noise else style(at) | {"markevery": 5}
                ax.semilogx(100 * counts / len(energy), 100 * energy[counts - 1] / energy[-1], label=label, **look)
        ax.xaxis.set_major_formatter("{x:g}")
        return legend(ax)

    def plot_gates(self, ax: Axes | None = None) -> Axes:
        """The gates' distribution, after renormalising."""
        if not self.factors:
            raise SurgeryError("A plain tensor of changes has no gates to show.")
        ax = axes(ax, "The gates' distribution", "factor on an entry (1 is no change)", "entries")
        for at, side in enumerate("uv"):
            values = torch.cat([part.flatten() for (_, own), part in self.factors.items() if own == side])
            look: Any = {"color": COLOURS[at], "linestyle": ("-", "--")[at], "histtype": "step", "log": True}
            ax.hist(values.numpy(), 60, range=(0, max(2, float(values.max()))), label=side.upper(), **look)
        return legend(ax)

    def plot_components(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "Change by component", "singular component", "size of the change")
        for at, ((layer, side), part) in enumerate(self.components.groupby(["layer", "side"])):
            label = f"layer {layer}, {side.upper()}"
            ax.plot(part["component"], part["size"], label=label, linewidth=1, markevery=0.15, **style(at))
        whole_numbers(ax.xaxis)
        return legend(ax)

    def plot_neurons(self, ax: Axes | None = None, count: int = 15) -> Axes:
        top = self.neurons.head(count)[::-1]
        ax = axes(ax, "The neurons that change most", "share of the squared change in V (%)", "layer.neuron")
        ax.barh([f"{row.layer}.{row.neuron}" for row in top.itertuples()], 100 * top["share"], color=COLOURS[0])
        ax.axvline(100 / len(self.neurons), color=GREY, linestyle="--", label="an even share")
        ax.tick_params(axis="y", labelsize=8)
        return legend(ax, loc="lower right")


@standard_torch()
def gate_sparsity(source: Any, moved: float = 0.1) -> Sparsity:
    """How concentrated the gates' changes are.

    Args:
        source: A reversal's result, a patch, gates, or a plain entry × component tensor of changes.
        moved: An entry has moved if its factor is further than this from 1; in a plain tensor, if it is over this share
            of the largest.

    Returns:
        The measures by layer and side. `gini_vectors` is the baseline of gates that all move alike, since the vectors
        are uneven themselves.

    Raises:
        SurgeryError: If there are no gates.
    """
    check_number("moved", moved)
    changes = effective_changes(source)
    gates = {} if isinstance(source, Tensor) else gates_of(source)
    factors = {(layer, side): relative_gates(part, side) for layer, part in gates.items() for side in "uv"}
    summary, components = [], []
    for (layer, side), change in changes.items():
        shifted = (factors[layer, side] - 1).abs() > moved if gates else change.abs() > moved * change.abs().max()
        row = {"layer": layer, "side": side, **_measures(change, shifted), "top_1_percent": top_share(change, 0.01)}
        if gates:
            spectrum = gates[layer].spectrum
            row["gini_vectors"] = gini((spectrum.left if side == "u" else spectrum.right) * spectrum.values)
        summary.append(row)
        components += [
            {"layer": layer, "side": side, "component": at, **_measures(column, shifted[:, at])}
            for at, column in enumerate(change.T)
        ]
    neurons = pd.concat(
        pd.DataFrame({"layer": layer, "neuron": range(len(change)), "share": change.square().sum(1).numpy()})
        for (layer, side), change in changes.items()
        if side == "v"
    ).sort_values("share", ascending=False, ignore_index=True)
    neurons["share"] /= neurons["share"].sum() or 1
    neurons["cumulative"] = neurons["share"].cumsum()
    return Sparsity(pd.DataFrame(summary), pd.DataFrame(components), neurons, changes, factors)


def _measures(change: Tensor, shifted: Tensor) -> dict[str, float]:
    share = float(shifted.float().mean())
    return {"size": float(change.norm()), "moved": share, "gini": gini(change), "hoyer": hoyer(change)}
