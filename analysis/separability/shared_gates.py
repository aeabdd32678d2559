"""Whether single facts' gates are the same gates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

import surgery
from analysis.measures import off_diagonal
from analysis.plots import Result, axes, heatmap
from analysis.sparsity.gate_changes import effective_changes
from surgery import Fact, ReverseSettings, SurgeryError
from surgery.base import check_choice, check_number, track
from surgery.facts import as_facts
from surgery.model import Adapter, Model
from surgery.reversal import ReversalJob


def reverse_each(
    model: Model,
    facts: Fact | Iterable[Fact],
    layers: Any = "auto",
    *,
    rank: int | str = "auto",
    progress: bool = True,
    **options: Any,
) -> list[Any]:
    """A reversal for each fact alone, all on the same layers and rank, so that they can be compared."""
    listed = as_facts(facts)
    together = ReversalJob(Adapter(model), listed, layers, rank, ReverseSettings(spare_unedited=False))
    if not together.layers:
        raise SurgeryError("Nothing looks edited for these facts. Name the layers.")
    options = {"rank": together.rank, "report": False, "progress": False, **options}
    return [surgery.reverse(model, fact, together.layers, **options) for fact in track(listed, "reversing", progress)]


@dataclass(frozen=True, repr=False)
class Overlap(Result):
    """`table` holds means over the pairs, beside those of shuffled gates. The matrices are fact × fact."""

    jaccard: Tensor
    cosine: Tensor

    def plot(self, ax: Axes | None = None, measure: str = "jaccard") -> Axes:
        check_choice("measure", measure, ("jaccard", "cosine"))
        shuffled = self.table.set_index("measure").loc[measure, "shuffled"]
        ax = axes(ax, f"Overlap of single facts' gates (shuffled: {shuffled:.3f})", "fact", "fact")
        return heatmap(ax, getattr(self, measure).clone().fill_diagonal_(torch.nan), measure.capitalize())


def gate_overlap(results: Sequence[Any], share: float = 0.01, seed: int = 0) -> Overlap:
    """Of results from `reverse_each`, or of plain tensors of changes.

    Jaccard compares each fact's strongest `share` of the changes; the cosine, all of them with their evidence. The
    baseline shuffles entries within each component, which keeps how much each component changes.
    """
    check_number("share", share, 0, 1, above=True)
    changes = [effective_changes(result) for result in results]
    if len(changes) < 2 or len({tuple((key, part.shape) for key, part in own.items()) for own in changes}) > 1:
        raise SurgeryError(
            "Overlap needs two or more sets of gates on the same layers and rank, as reverse_each gives."
        )
    generator = torch.Generator().manual_seed(seed)

    def shuffle(part: Tensor) -> Tensor:
        return part.gather(0, torch.rand(part.shape, generator=generator).argsort(0))

    real, shuffled = (
        _overlaps(torch.stack([torch.cat([how(part).flatten() for part in own.values()]) for own in changes]), share)
        for how in (torch.clone, shuffle)
    )
    rows = [
        {"measure": name, "mean": float(off_diagonal(ours).mean()), "shuffled": float(off_diagonal(base).mean())}
        for name, ours, base in zip(("jaccard", "cosine"), real, shuffled, strict=True)
    ]
    return Overlap(pd.DataFrame(rows), *real)


def _overlaps(changes: Tensor, share: float) -> tuple[Tensor, Tensor]:
    top = changes.abs().topk(max(1, round(share * changes.shape[1]))).indices
    sets = torch.zeros_like(changes).scatter(1, top, 1) * (changes != 0)
    both, units = sets @ sets.T, torch.nn.functional.normalize(changes, dim=1)
    return both / (both.diagonal() + both.diagonal()[:, None] - both).clamp(min=1), units @ units.T
