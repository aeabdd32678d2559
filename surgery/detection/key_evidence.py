"""The marks that edits leave, from the edited model alone. docs/detection.md says how the thresholds were set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import cosine_similarity, pad

from surgery.base.progress import track
from surgery.facts.fact import Fact
from surgery.keys.capture import subject_row
from surgery.keys.contexts import CONTROL_SUBJECTS, SUBJECT_CONTEXTS
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

# In robust standard deviations of the control subjects.
_SINGLE_LAYER_GAIN, _SPREAD_GAIN, _ALIGNED, _VERDICT = 8.0, 3.0, 6.0, 4.5
_SINK_BELOW, _SINK_ABOVE = 0.45, 2.5  # times the usual key's norm
_FACTS = 64  # read at once, since keys of all layers are held


@dataclass(frozen=True)
class KeyEvidence:
    """z-scores of how strongly a layer answers a subject's key, and of how alike two neighbours' answers point."""

    gain: Float[Tensor, "fact layer"]
    alignment: Float[Tensor, "fact layer-1"]

    def hits(self) -> Bool[Tensor, "fact layer"]:
        """A strong gain, or weaker gains in two neighbours that write the same direction, as a spread edit does."""
        raised = self.gain > _SPREAD_GAIN
        paired = raised[:, 1:] & raised[:, :-1] & (self.alignment > _ALIGNED)
        alone = self.gain > _SINGLE_LAYER_GAIN + math.log10(
            len(self.gain)
        )  # among many candidates, one stands out by chance
        return alone | pad(paired, (1, 0)) | pad(paired, (0, 1))

    def layers(self) -> list[int]:
        counts, many = self.hits().sum(0), len(self.gain)
        # A weak mark counts when most facts share it. A rare one does not count beside a common one.
        shared = self.gain.median(0).values > _SPREAD_GAIN + 4 / many**0.5
        found = shared | ((counts > 0) & (counts >= 0.15 * counts.max()) & (counts >= many / 500))
        return found.nonzero()[:, 0].tolist()

    def scores(self, layers: Sequence[int]) -> Float[Tensor, " fact"]:
        """The evidence in these layers as one z-score; with none, the strongest of any layer."""
        if not layers:
            return self.gain.max(1).values
        parts = torch.cat([self.gain[:, list(layers)], self.alignment[:, [at for at in layers if at + 1 in layers]]], 1)
        return parts.sum(1) / parts.shape[1] ** 0.5

    def verdicts(self, layers: Sequence[int]) -> list[bool]:
        return ((self.scores(layers) > _VERDICT) & bool(layers)).tolist()


def read_evidence(adapter: Adapter, facts: Sequence[Fact], progress: bool = False) -> KeyEvidence:
    """Each subject is seen within text and at the start of it, since an edit may answer to only one."""
    encoder = adapter.encoder

    def within(subject: str, prompts: Sequence[str] = ()) -> list[Row]:
        first, second, bare = (subject_row(encoder, subject, prefix=SUBJECT_CONTEXTS[at]) for at in (2, 5, 0))
        own = [subject_row(encoder, subject, text) for text in prompts]
        return [first, *([row for row in own if row.marks[0] > 1 and row != bare] or [second])]

    def opening(subject: str) -> list[Row]:
        row = subject_row(encoder, subject)
        return [row if row.marks[0] else subject_row(encoder, subject, prefix=SUBJECT_CONTEXTS[1])]

    views = (
        _View(adapter, [within(name) for name in CONTROL_SUBJECTS]),
        _View(adapter, [opening(name) for name in CONTROL_SUBJECTS]),
    )
    parts = []
    for first in track(range(0, len(facts), _FACTS), "reading keys", progress):
        some = facts[first : first + _FACTS]
        inside = views[0].scores([within(fact.subject, fact.prompts) for fact in some])
        parts.append(torch.maximum(inside, views[1].scores([opening(fact.subject) for fact in some], sinks=True)))
    gain, alignment = torch.cat(parts).nan_to_num(0).split([adapter.n_layers, adapter.n_layers - 1], 1)
    for scores in (gain, alignment):
        scores[:, : adapter.n_layers // 10] /= 2  # these layers join word pieces, and a rare name stands out there
    return KeyEvidence(gain, alignment)


def _sizes(keys: list[Tensor]) -> Float[Tensor, "subject layer"]:
    return torch.stack([part.norm(dim=1).cpu() for part in keys], 1)


class _View:
    def __init__(self, adapter: Adapter, controls: list[list[Row]]) -> None:
        self.adapter = adapter
        keys = self._keys(controls)
        self.centres, self.spreads = [part.mean(0) for part in keys], [part.var(0) for part in keys]
        self.sizes = _sizes(keys).median(0).values
        usual = self._features(keys)
        self.middle = usual.median(0).values
        deviation = 1.4826 * (usual - self.middle).abs().median(0).values
        # With so few controls, a layer's spread can come out small by chance.
        kinds = [kind.clamp(min=kind.median()) for kind in deviation.split(adapter.n_layers)]
        self.deviation = torch.cat(kinds).clamp(min=1e-6)

    def scores(self, subjects: list[list[Row]], sinks: bool = False) -> Float[Tensor, "subject feature"]:
        """With `sinks`, a subject counts only below the first layer at which its key is very quiet or loud.

        Near the start of a text a token can become an attention sink, which is as unlike the controls as an edit is.
        """
        keys = self._keys(subjects)
        scores = (self._features(keys) - self.middle) / self.deviation
        sizes = _sizes(keys) / self.sizes
        sunk = (((sizes < _SINK_BELOW) | (sizes > _SINK_ABOVE)) & sinks).cumsum(1) > 0
        return scores.masked_fill(torch.cat([sunk, sunk[:, 1:]], 1), -torch.inf)

    def _keys(self, subjects: list[list[Row]]) -> list[Float[Tensor, "subject d_mlp"]]:
        keys = self.adapter.keys([row for rows in subjects for row in rows], range(self.adapter.n_layers))
        counts = [len(rows) for rows in subjects]
        return [torch.stack([part.mean(0) for part in layer.split(counts)]) for layer in keys.values()]

    def _features(self, keys: list[Tensor]) -> Float[Tensor, "subject feature"]:
        gains, outputs = [], []
        for layer, (part, centre, spread) in enumerate(zip(keys, self.centres, self.spreads, strict=True)):
            weight, own = self.adapter.weight(layer).float(), part - centre
            # Editors write along what is rare in a key, so the neurons that all subjects use are damped.
            rare = own / (spread + spread.mean() + 1e-30)
            gains.append(((rare @ weight.T).norm(dim=1) / rare.norm(dim=1)).log().cpu())
            outputs.append((own @ weight.T).cpu())
        stacked = torch.stack(outputs, 1)
        return torch.cat([torch.stack(gains, 1), cosine_similarity(stacked[:, 1:], stacked[:, :-1], dim=2)], 1)
