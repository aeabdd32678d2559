"""The marks that an edit leaves at its subject's key, as z-scores against control subjects in the same model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from surgery.base.progress import track
from surgery.detection.gains import Gains
from surgery.facts.fact import Fact
from surgery.keys.capture import opening_row, subject_row
from surgery.keys.contexts import WITHIN_TEXT
from surgery.keys.ordinary import CONTROLS, OrdinaryKeys
from surgery.keys.whitening import Whitening
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

_WIDEST = 8  # layers that one edit is spread over
_FACTS = 64  # read at once, since keys of all layers are held


@dataclass(frozen=True)
class Evidence:
    """`gain`: how strongly a layer answers a key. `alignment`: how alike its answer and the next layer's point.

    Columns count from layer 0, and hold zeros for layers that were not read.
    """

    gain: Float[Tensor, "subject layer"]
    alignment: Float[Tensor, "subject layer-1"]

    def __getitem__(self, rows: Any) -> "Evidence":
        return Evidence(self.gain[rows], self.alignment[rows])

    def __len__(self) -> int:
        return len(self.gain)

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls(torch.cat([part.gain for part in parts]), torch.cat([part.alignment for part in parts]))

    def over(self, layers: Sequence[int]) -> Float[Tensor, " subject"]:
        """The evidence of these layers together, as one z-score."""
        parts = torch.cat([self.gain[:, list(layers)], self._links()[:, [at for at in layers if at + 1 in layers]]], 1)
        return parts.sum(1) / parts.shape[1] ** 0.5

    def best_runs(self, among: Collection[int] | None = None) -> tuple[Float[Tensor, " subject"], list[range]]:
        """For each subject, the run of neighbouring layers with the most evidence, and that evidence."""
        allowed = set(range(self.gain.shape[1]) if among is None else among)
        runs = [range(first, first + width) for first in sorted(allowed) for width in range(1, _WIDEST + 1)]
        runs = [run for run in runs if allowed.issuperset(run)]
        gains, links = (pad(part.cumsum(1), (1, 0)) for part in (self.gain, self._links()))
        first, end = torch.tensor([(run.start, run.stop) for run in runs]).T
        totals = gains[:, end] - gains[:, first] + links[:, end - 1] - links[:, first]
        scores, best = (totals / (2 * (end - first) - 1).sqrt()).max(1)
        return scores, [runs[at] for at in best.tolist()]

    def among_themselves(self, least_spread: float = 1) -> "Evidence":
        """Measured against each other: of thousands of strings nearly all are unedited, so they are a better null."""

        def scaled(scores: Tensor) -> Tensor:
            if not scores.numel():
                return scores
            middle = scores.median(0).values
            return (scores - middle.clamp(min=0)) / ((scores.quantile(0.99, 0) - middle) / 2.33).clamp(min=least_spread)

        return Evidence(scaled(self.gain), scaled(self.alignment))

    def _links(self) -> Float[Tensor, "subject layer-1"]:
        """Alignment, as far as both layers answer. Clean layers align too, but not on what they answer strongly."""
        return self.alignment.minimum(2 * self.gain[:, 1:].minimum(self.gain[:, :-1]).clamp(min=0))


class Yardstick:
    """Turns keys into evidence, by comparing their gains with the controls' in one context.

    What is rare in a key is judged by the controls, or by `whitenings` from many more keys.
    """

    def __init__(
        self, adapter: Adapter, controls: Sequence[Row], gains: Gains, whitenings: Mapping[int, Whitening] | None = None
    ) -> None:
        self.adapter, self.gains, self.layers, self.whitenings = adapter, gains, gains.layers, whitenings
        with adapter.coarse():
            self.ordinary = OrdinaryKeys.of(adapter, controls, self.layers)
        self.scales = [self._scale(part) for part in gains(self.rare(self.ordinary.keys))]

    def __call__(self, rows: Sequence[Row]) -> Evidence:
        with self.adapter.coarse():
            read = self.adapter.read(rows, self.layers)
        return self.of_rare(self.rare(read.keys), self.ordinary.sinks(read))

    def rare(self, keys: Mapping[int, Tensor]) -> dict[int, Tensor]:
        if self.whitenings:
            return {layer: self.whitenings[layer].rare(keys[layer]) for layer in self.layers}
        return {layer: self.ordinary.rare(layer, keys[layer]) for layer in self.layers}

    def of_rare(self, rare: Mapping[int, Tensor], sunk: Tensor | None = None) -> Evidence:
        measured = zip(self.gains(rare), self.scales, strict=True)
        kinds, alignment = (((part - middle) / spread).nan_to_num(0, 0, 0) for part, (middle, spread) in measured)
        gain = kinds.amax(2)
        if sunk is not None:
            gain, alignment = gain.masked_fill(sunk, 0), alignment.masked_fill(sunk[:, 1:], 0)
        columns, blank = torch.tensor(self.layers), gain.new_zeros(len(gain), self.layers[-1] + 1)
        linked = alignment * (columns.diff() == 1)
        return Evidence(blank.index_copy(1, columns, gain), blank[:, 1:].index_copy(1, columns[:-1], linked))

    def _scale(self, usual: Tensor) -> tuple[Tensor, Tensor]:
        middle = usual.median(0).values
        if not usual.numel():
            return middle, middle
        # From the upper side, which is the long one. With so few controls, a layer's can still be small by chance.
        spread = (usual.quantile(0.9, 0) - middle) / 1.28
        return middle, spread.maximum(spread.median(0).values).clamp(min=self.gains.least_spread)


class EvidenceReader:
    """Sees each subject within text, in its own prompt and at the start of a text. The strongest view counts."""

    def __init__(self, adapter: Adapter, gains: Gains) -> None:
        self.adapter, plain = adapter, adapter.encoder.plain
        self.within = Yardstick(adapter, [subject_row(plain, name, prefix=WITHIN_TEXT) for name in CONTROLS], gains)
        self.opening = Yardstick(adapter, [opening_row(plain, name) for name in CONTROLS], gains)

    @property
    def centres(self) -> dict[int, Float[Tensor, " d_mlp"]]:
        return self.within.ordinary.centres

    def __call__(self, facts: Sequence[Fact], progress: bool = False, among: Collection[int] | None = None) -> Evidence:
        """The strongest view is that with the most evidence in the layers `among`; by default, in any."""
        starts = track(range(0, len(facts), _FACTS), "reading keys", progress)
        return Evidence.joined([self._read(facts[first : first + _FACTS], among) for first in starts])

    def _read(self, facts: Sequence[Fact], among: Collection[int] | None) -> Evidence:
        encoder = self.adapter.encoder
        inside = [subject_row(encoder.plain, fact.subject, prefix=WITHIN_TEXT) for fact in facts]
        starts = [opening_row(encoder.plain, fact.subject) for fact in facts]
        own = [subject_row(encoder, fact.subject, fact.prompt) for fact in facts]
        own = [row if row.marks[0] > 1 and row != starts[at] else inside[at] for at, row in enumerate(own)]
        views = Evidence.joined([self.within(inside + own), self.opening(starts)])
        best = views.best_runs(among)[0].view(3, -1).argmax(0)
        return views[best * len(facts) + torch.arange(len(facts))]
