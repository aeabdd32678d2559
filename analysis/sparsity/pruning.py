"""The causal test of sparsity: does the reversal survive with only its strongest changes?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from matplotlib.axes import Axes

from analysis.plots import Result, axes, legend, style
from analysis.sparsity.gate_changes import effective_changes, gates_of, relative_gates
from surgery import Fact, Gates, SurgeryError
from surgery.base import check_number
from surgery.facts import as_facts
from surgery.model import Adapter, Model, standard_torch
from surgery.scoring import kl_divergence, next_logits
from surgery.weights import make_patch


@dataclass(frozen=True, repr=False)
class Pruning(Result):
    """`reversal` is the share of the KL between the fully reversed model and the edited one that is closed."""

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "Reversal with part of the gates", "changes kept (%)", "reversal (% of the KL closed)")
        for at, (choice, part) in enumerate(self.table.groupby("choice", sort=False)):
            ax.semilogx(part["percent"], 100 * part["reversal"], label=choice, **style(at))
        ax.xaxis.set_major_formatter("{x:g}")
        return legend(ax)


@standard_torch()
def pruning_curve(
    model: Model,
    result: Any,
    facts: Fact | Iterable[Fact],
    percents: Sequence[float] = (0.3, 1, 3, 10, 30, 60, 100),
    seed: int = 0,
) -> Pruning:
    """The causal test of sparsity: keep only the strongest changes, or as many at random.

    Args:
        model: The edited model.
        result: A reversal by `gates`, its patch, or its gates.
        facts: Whose main prompts are asked.
        percents: The shares of all effective changes to keep.
        seed: For the random choice.

    Returns:
        How much of the reversal each choice gives.

    Raises:
        SurgeryError: If there are no gates, or the reversal is already in the model.
    """
    adapter, listed, gates = Adapter(model), as_facts(facts), gates_of(result)
    for percent in percents:
        check_number("percent", percent, 0, 100, above=True)
    if hasattr(result, "patch") and not callable(result.patch) and result.patch.is_applied(model):
        raise SurgeryError("The reversal is already in this model. Give the edited model.")
    changes = effective_changes(gates)
    strengths = torch.cat([change.abs().flatten() for change in changes.values()])
    # A side without gates has no changes to choose from.
    movable = torch.cat([torch.full((change.numel(),), bool(change.any())) for change in changes.values()])
    luck = torch.rand(len(strengths), generator=torch.Generator().manual_seed(seed)) * movable
    orders = {"strongest": strengths.argsort(descending=True), "random": luck.argsort(descending=True)}

    def logits(kept: torch.Tensor) -> torch.Tensor:
        parts = kept.split([change.numel() for change in changes.values()])
        masks = {key: part.reshape(change.shape) for (key, change), part in zip(changes.items(), parts, strict=True)}
        with make_patch(adapter, {layer: _only(part, layer, masks).change() for layer, part in gates.items()}).applied(
            model
        ):
            return next_logits(adapter, listed)

    full, rows = logits(movable), []
    gap = float(kl_divergence(full, next_logits(adapter, listed)).mean())
    for choice, order in orders.items():
        for percent in percents:
            now = logits(
                torch.zeros_like(movable).index_fill(0, order[: round(percent / 100 * int(movable.sum()))], True)
            )
            kl, same = float(kl_divergence(full, now).mean()), float((full.argmax(1) == now.argmax(1)).float().mean())
            scores = {"reversal": 1 - kl / gap if gap > 0 else 1.0, "agreement": 100 * same, "kl": kl}
            rows.append({"choice": choice, "percent": percent, **scores})
    return Pruning(pd.DataFrame(rows))


def _only(gates: Gates, layer: int, masks: Mapping[tuple[int, str], torch.Tensor]) -> Gates:
    """Kept entries have their final value, and all others their original one."""
    u, v = (relative_gates(gates, side).where(masks[layer, side], 1) for side in "uv")
    return replace(gates, u=u, v=v, renormalise=False)
