"""What reversing one fact does to the others: measured, and forecast from the keys."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator
from torch import Tensor

from analysis.measures import off_diagonal
from analysis.plots import COLOURS, Result, axes, heatmap, label_rows, numbered
from surgery import Fact, SurgeryError
from surgery.base import PathLike, check_number
from surgery.editors import solve
from surgery.facts import as_facts
from surgery.keys import SubjectKeys, key_statistics
from surgery.model import Adapter, Model, precise, standard_torch
from surgery.scoring import kl_divergence, next_logits

_FLOOR = 1e-5  # for logarithmic axes


@dataclass(frozen=True, repr=False)
class Interference(Result):
    """`matrix[i, j]` is KL(edited ‖ fact i reversed) on fact j. `table` has a row for each reversed fact."""

    matrix: Float[Tensor, "reversed measured"]

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "Interference", "measured fact", "reversed fact")
        heatmap(ax, self.matrix.clamp(min=_FLOOR), "KL from the edited model", norm=LogNorm())
        label_rows(ax, numbered(self.table["subject"]))
        return ax


@standard_torch()
def interference(model: Model, facts: Fact | Iterable[Fact], results: Sequence[Any]) -> Interference:
    """Reverse one fact, and measure all.

    Args:
        model: The edited model.
        facts: The facts to measure.
        results: The i-th result or patch reverses the i-th fact. There may be fewer than facts.

    Returns:
        The KL of each pair in `matrix`, and a line for each reversal in `table`.

    Raises:
        SurgeryError: For fewer than two facts, or more results than facts.
    """
    adapter, listed = Adapter(model), as_facts(facts)
    if not 1 <= len(results) <= len(listed) or len(listed) < 2:
        raise SurgeryError(f"Needed: two or more facts, and no more reversals; got {len(listed)} and {len(results)}.")
    before, kls, rows = next_logits(adapter, listed), [], []
    for at, result in enumerate(results):
        with getattr(result, "patch", result).applied(model):
            after = next_logits(adapter, listed)
        kls.append(kl := kl_divergence(before, after).clamp(min=0).cpu())
        others = torch.arange(len(listed)) != at
        flipped = int((before.argmax(1) != after.argmax(1)).cpu()[others].sum())
        rest = {"others_mean": float(kl[others].mean()), "others_max": float(kl[others].max()), "flipped": flipped}
        rows.append({"subject": listed[at].subject, "own": float(kl[at]), **rest})
    return Interference(pd.DataFrame(rows), torch.stack(kls))


@dataclass(frozen=True, repr=False)
class ForecastCheck(Result):
    """Spearman's rank correlation over the pairs, and the 95th percentile of it with the facts shuffled."""

    pairs: pd.DataFrame

    def plot(self, ax: Axes | None = None) -> Axes:
        title = f"Forecast against measurement (Spearman {self.table['spearman'][0]:.2f})"
        ax = axes(ax, title, "forecast: overlap of the keys", "measured: KL on the other fact")
        ax.loglog(
            *(self.pairs[name].clip(lower=_FLOOR) for name in ("forecast", "measured")),
            ".",
            color=COLOURS[0],
            alpha=0.6,
        )
        # Over a narrow range matplotlib labels the minor ticks too, and they run into each other.
        low, high = ax.get_xlim()
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        return ax


@dataclass(frozen=True, repr=False)
class Forecast(Result):
    """`matrix[i, j]`: the share of a change at fact i's key that reaches fact j's. `table` names each one's nearest."""

    matrix: Float[Tensor, "fact fact"]

    def plot(self, ax: Axes | None = None) -> Axes:
        ax = axes(ax, "Forecast of entanglement", "disturbed fact", "reversed fact")
        heatmap(ax, self.matrix.clone().fill_diagonal_(torch.nan), "overlap of the keys")
        label_rows(ax, numbered(self.table["subject"]))
        return ax

    def check(self, measured: Interference | Tensor, seed: int = 0) -> ForecastCheck:
        truth = measured.matrix if isinstance(measured, Interference) else measured
        if truth.shape[1] != len(self.matrix) or len(truth) > len(self.matrix):
            raise SurgeryError(f"The forecast is for {len(self.matrix)} facts; the measurement, {tuple(truth.shape)}.")
        apart, generator = ~torch.eye(*truth.shape, dtype=torch.bool), torch.Generator().manual_seed(seed)

        def pairs(order: Tensor) -> pd.DataFrame:
            forecast = self.matrix[order][:, order][: len(truth)]
            return pd.DataFrame({"forecast": forecast[apart].numpy(), "measured": truth[apart].numpy()})

        orders = [
            torch.arange(len(self.matrix)),
            *(torch.randperm(len(self.matrix), generator=generator) for _ in range(200)),
        ]
        real, *chance = (pairs(order).rank().corr().iloc[0, 1] for order in orders)
        row = {"spearman": real, "shuffled_95": pd.Series(chance).quantile(0.95), "pairs": int(apart.sum())}
        return ForecastCheck(pd.DataFrame([row]), pairs(orders[0]))


@standard_torch()
def forecast(
    model: Model | Float[Tensor, "fact d_mlp"],
    facts: Fact | Iterable[Fact] | None = None,
    layers: int | Iterable[int] | None = None,
    corpus: PathLike | None = None,
    *,
    corpus_tokens: int | None = None,
) -> Forecast:
    """Forecast interference before any optimisation, as |kⱼᵀC⁻¹kᵢ| / kᵢᵀC⁻¹kᵢ.

    Args:
        model: The edited model, or a plain tensor of keys, for which C is I.
        facts: Needed with a model.
        layers: Needed with a model. The forecast is the mean over them.
        corpus: General text for C. By default the model writes its own.
        corpus_tokens: How many tokens C is measured on. By default as for an editor.

    Returns:
        The overlap of each pair in `matrix`, and each fact's nearest in `table`.

    Raises:
        SurgeryError: For fewer than two facts.
    """
    if corpus_tokens is not None:
        check_number("corpus_tokens", corpus_tokens, 1, whole=True)
    if isinstance(model, Tensor):
        matrix, names = key_overlap(model, None), [str(at) for at in range(len(model))]
    else:
        if facts is None or layers is None:
            raise SurgeryError("A forecast for a model needs facts and layers.")
        adapter, listed = Adapter(model), as_facts(facts)
        chosen = adapter.layers(layers)
        subject_keys = SubjectKeys.of(adapter, listed, chosen)
        statistics = key_statistics(adapter, chosen, corpus, corpus_tokens)
        keys = {layer: subject_keys.by_fact(part) for layer, part in subject_keys.keys.items()}
        matrix = torch.stack([key_overlap(part, statistics[at].ridged(part.device)) for at, part in keys.items()]).mean(
            0
        )
        names = [fact.subject for fact in listed]
    if len(names) < 2:
        raise SurgeryError("A forecast needs two or more facts.")
    most, nearest = matrix.clone().fill_diagonal_(-1).max(1)
    means = off_diagonal(matrix).reshape(len(names), -1).mean(1)
    columns = {"nearest": [names[at] for at in nearest.tolist()], "overlap": most.numpy(), "mean": means.numpy()}
    return Forecast(pd.DataFrame({"subject": names, **columns}), matrix)


def key_overlap(keys: Float[Tensor, "fact d_mlp"], moment: Tensor | None) -> Float[Tensor, "fact fact"]:
    exact = precise(keys.detach())
    gram = exact @ (exact.T if moment is None else solve(moment, exact.T))
    return (gram.abs() / gram.diagonal()[:, None].clamp(min=1e-30)).float().cpu()
