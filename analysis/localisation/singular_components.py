"""Where edits sit among the singular components."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from analysis.plots import GREY, Result, axes, heatmap, legend, style
from surgery import Fact, Patch, SurgeryError, capture_keys
from surgery.base import check_choice
from surgery.facts import as_facts
from surgery.keys import CONTROL_SUBJECTS
from surgery.model import Adapter, Model, standard_torch
from surgery.reference import Reference
from surgery.scoring import kl_divergence, next_logits
from surgery.weights import decompose, singular_values


def _weights(source: Any, layers: int | Iterable[int] | None) -> Mapping[int, Tensor]:
    if isinstance(source, Tensor | Mapping):
        return {0: source} if isinstance(source, Tensor) else source
    adapter = Adapter(source)
    return {at: adapter.weight(at) for at in adapter.layers(range(adapter.n_layers) if layers is None else layers)}


@dataclass(frozen=True, repr=False)
class Spectra(Result):
    """`table` has every singular value. In `summary`, `peak` is the mean of values 2 to 20 over the median."""

    summary: pd.DataFrame
    shown: ClassVar[str] = "summary"

    def plot(self, ax: Axes | None = None, components: int = 128) -> Axes:
        grid = self.table.pivot(index="layer", columns="component", values="relative").iloc[:, :components]
        ax = heatmap(
            axes(ax, "The spectrum by layer", "singular component", "layer"),
            grid,
            "singular value / median",
            origin="lower",
        )
        ticks = range(0, len(grid), max(1, len(grid) // 6))
        ax.set_yticks(ticks, [str(grid.index[at]) for at in ticks])
        return ax


@standard_torch()
def spectra(model: Any, layers: int | Iterable[int] | None = None) -> Spectra:
    """The singular values of the MLP output matrices.

    Args:
        model: A model, a d_model × d_mlp matrix, or such matrices by layer.
        layers: Of a model. By default all.

    Returns:
        Every value in `table`, and a line for each layer in `summary`.

    Raises:
        SurgeryError: For a layer that the model lacks.
    """
    values = {layer: singular_values(weight) for layer, weight in _weights(model, layers).items()}
    tables = [
        pd.DataFrame(
            {"layer": at, "component": range(len(own)), "value": own.numpy(), "relative": (own / own.median()).numpy()}
        )
        for at, own in values.items()
    ]
    summary = [
        {
            "layer": at,
            "largest": float(own[0]),
            "median": float(own.median()),
            "peak": float(own[1:20].mean() / own.median()),
        }
        for at, own in values.items()
    ]
    return Spectra(pd.concat(tables, ignore_index=True), pd.DataFrame(summary))


@dataclass(frozen=True, repr=False)
class ComponentFlow(Result):
    """`shares[fact, component]` is the part of ‖Wk‖² that passes there. `table` has the cumulative means."""

    shares: Tensor

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "Output through the top components", "top components", "share of the squared output (%)")
        ax.plot(self.table["rank"], 100 * self.table["facts"], label="the facts", markevery=0.1, **style(0))
        if "controls" in self.table:
            ax.plot(self.table["rank"], 100 * self.table["controls"], "--", color=GREY, label="ordinary subjects")
        return legend(ax)


@standard_torch()
def component_flow(model: Any, facts: Any, layer: int = 0) -> ComponentFlow:
    """How much of a subject's output passes through each singular component.

    Args:
        model: A model, or a d_model × d_mlp matrix.
        facts: Facts, or for a matrix fact × d_mlp keys.
        layer: The model's layer.

    Returns:
        The shares by fact, and their cumulative means beside those of ordinary subjects.

    Raises:
        SurgeryError: For a layer that the model lacks.
    """
    weight, keys = _weights(model, layer)[layer], {"facts": facts}
    if not isinstance(facts, Tensor):
        controls = [Fact(f"We know that {name}", name) for name in CONTROL_SUBJECTS]
        keys = {
            name: capture_keys(model, own, layer)[layer] for name, own in (("facts", facts), ("controls", controls))
        }
    spectrum = decompose(weight, min(weight.shape))
    passed = {
        name: (own.to(spectrum.right) @ spectrum.right * spectrum.values).square().cpu() for name, own in keys.items()
    }
    shares = {name: own / own.sum(1, keepdim=True).clamp(min=1e-30) for name, own in passed.items()}
    columns = {name: own.mean(0).cumsum(0).numpy() for name, own in shares.items()}
    return ComponentFlow(pd.DataFrame({"rank": range(1, len(spectrum.values) + 1), **columns}), shares["facts"])


@dataclass(frozen=True, repr=False)
class UpdateShare(Result):
    """`share` is the part of ‖ΔW‖² inside the edited matrix's top `rank` left vectors; `chance`, a random change's."""

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "The true update inside the top components", "top components", "share of the update (%)")
        for at, (layer, part) in enumerate(self.table.groupby("layer")):
            ax.plot(part["rank"], 100 * part["share"], label=f"layer {layer}", markevery=0.1, **style(at))
        ax.plot(part["rank"], 100 * part["chance"], "--", color=GREY, label="a random change")
        return legend(ax)


@standard_torch()
def update_share(edited: Any, original: Any) -> UpdateShare:
    """How much of the true update lies inside the edited matrix's top components.

    Args:
        edited: The edited model, or its matrix.
        original: The model or matrix before the edit, or the edit's patch.

    Returns:
        The share at each rank, beside that of a random change.

    Raises:
        SurgeryError: If the two do not differ.
    """
    weights, tables = _weights(edited, None), []
    if isinstance(original, Patch):
        updates = {layer: original.delta(layer) for layer in original.layers}
    else:
        updates = {
            at: weights[at].float() - old.to(weights[at].device).float() for at, old in _weights(original, None).items()
        }
    for layer, update in updates.items():
        if update.any():
            left = decompose(weights[layer], min(update.shape)).left
            inside = ((left.T @ update.to(left)).square().sum(1).cumsum(0) / update.square().sum()).cpu()
            ranks = torch.arange(1, len(inside) + 1).numpy()
            tables.append(
                pd.DataFrame({"layer": layer, "rank": ranks, "share": inside.numpy(), "chance": ranks / len(update)})
            )
    if not tables:
        raise SurgeryError("The two have the same MLP output weights, so there is no update.")
    return UpdateShare(pd.concat(tables, ignore_index=True))


@dataclass(frozen=True, repr=False)
class RankSweep(Result):
    """The reference at each rank: its KL from the edited model, from the original, and on ordinary subjects."""

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "The reference by rank", "rank", "KL to the reference")
        labels = {
            "kl_edited": "from the edited model",
            "kl_original": "from the original",
            "damage": "on ordinary subjects",
        }
        for at, (column, label) in enumerate(labels.items()):
            if column in self.table:
                ax.semilogx(self.table["rank"], self.table[column], base=2, label=label, **style(at))
        ax.xaxis.set_major_formatter("{x:g}")
        return legend(ax)


@standard_torch()
def rank_sweep(
    model: Model,
    facts: Fact | Iterable[Fact],
    layers: int | Iterable[int],
    ranks: Sequence[int] | None = None,
    *,
    original: Model | Patch | None = None,
    reference: str = "subject",
) -> RankSweep:
    """Measure the reference at several ranks.

    Args:
        model: The edited model.
        facts: Whose main prompts are asked.
        layers: The edited layers.
        ranks: By default the powers of two.
        original: The model before the edit, or the edit's patch, to compare with.
        reference: Where W_dom is taken out: at the `"subject"`, or at `"all"` tokens.

    Returns:
        For each rank, the agreement and KL with each model, and the damage to ordinary subjects.

    Raises:
        SurgeryError: For a layer or a rank that the model lacks.
    """
    check_choice("reference", reference, ("subject", "all"))
    adapter, listed = Adapter(model), as_facts(facts)
    ranks = ranks or [2**power for power in range(min(adapter.d_model, adapter.d_mlp, 1024).bit_length())]
    whole = {layer: decompose(adapter.weight(layer), max(ranks)) for layer in adapter.layers(layers)}
    baselines = {"edited": next_logits(adapter, listed)}
    if isinstance(original, Patch):
        with adapter.scratch(original.layers):
            original.undo(model)
            baselines["original"] = next_logits(adapter, listed)
    elif original is not None:
        baselines["original"] = next_logits(Adapter(original), listed).to(baselines["edited"])
    prompts, rows = [adapter.encoder.prompt(fact.prompt, fact.subject) for fact in listed], []
    for rank in ranks:
        made = Reference(adapter, {layer: spectrum.top(rank) for layer, spectrum in whole.items()}, reference == "all")
        logits, row = made.logits(prompts), {"rank": rank, "damage": made.damage()}
        for name, baseline in baselines.items():
            row[f"agreement_{name}"] = 100 * float((baseline.argmax(1) == logits.argmax(1)).float().mean())
            row[f"kl_{name}"] = float(kl_divergence(baseline, logits).mean())
        rows.append(row)
    return RankSweep(pd.DataFrame(rows))
