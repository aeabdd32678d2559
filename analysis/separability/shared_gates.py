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
from surgery.model import Adapter, Model, standard_torch
from surgery.reversal import ReversalJob


@standard_torch()
def reverse_each(
    model: Model,
    facts: Fact | Iterable[Fact],
    layers: Any = "auto",
    *,
    rank: int | str = "auto",
    progress: bool = True,
    **options: Any,
) -> list[Any]:
    """Reverse each fact alone, all on the same layers and rank, so that they can be compared.

    Args:
        model: The edited model.
        facts: What to undo.
        layers: As for `surgery.reverse`.
        rank: As for `surgery.reverse`, chosen once for all facts.
        progress: Show a progress bar.
        **options: Go to `surgery.reverse`.

    Returns:
        A result for each fact, without verdicts.

    Raises:
        SurgeryError: If nothing looks edited and no layers are named.
    """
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


@standard_torch()
def gate_overlap(results: Sequence[Any], share: float = 0.01, seed: int = 0) -> Overlap:
    """Whether single facts' gates are the same gates.

    Args:
        results: From `reverse_each`, or plain tensors of changes.
        share: Jaccard compares this strongest share of each fact's changes. The cosine takes all, with their signs.
        seed: For the baseline, which shuffles entries within each component.

    Returns:
        Both measures for each pair, and their means beside the baseline's.

    Raises:
        SurgeryError: Unless there are two or more sets of gates of one shape.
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
