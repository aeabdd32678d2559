"""Scoring many words and keeping only the best, so that memory does not grow with their number."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.files import digest
from surgery.base.progress import track
from surgery.detection.edit_sites import OUTSTANDING
from surgery.detection.scorer import Scorer, runs_within
from surgery.discovery.proposing.unmixing import edit_directions, layer_groups
from surgery.keys.lexicon import NAME_CONTEXT, word_rows
from surgery.weights.spectrum import Spectrum
from surgery.weights.tensor_files import Store

_AT_ONCE = 1024  # words
_STORED_EVERY = 8192
_SHARE = 3  # one word in so many. An edit answers the words that are akin to its subject too, so some of these show it.
_KEPT = 1536  # words: enough for a few hundred edits and their near misses
_KEPT_FOR_EACH = 6  # of the words along one unmixed direction, which stronger edits would crowd out


class Sweep:
    """`words` are the best so far. `store` keeps the scores under `name`, for an interrupted audit to resume from."""

    def __init__(
        self, scorer: Scorer, changes: Mapping[int, Spectrum] | None, store: Store, name: str, progress: bool
    ) -> None:
        self.scorer, self.changes, self.store, self.name, self.progress = scorer, changes or {}, store, name, progress
        self.tried, self.words, self._table = 0, list[str](), torch.zeros(0)
        self.by_layer = torch.zeros(len(scorer.layers))  # the best word's score in each layer
        nothing = torch.zeros(0, scorer.adapter.d_model)
        self._directions = [
            ([scorer.layers.index(layer) for layer in group], edit_directions(group, nothing))
            for group in layer_groups(self.changes)
        ]

    def run(self, leads: Sequence[str], words: Sequence[str]) -> None:
        """Leads and a share of the words go through all layers. Those tell how far up the others need to go."""
        layers = self.scorer.layers
        self._add([*leads, *words[::_SHARE]], layers)
        if not self.changes:
            promising = self.by_layer > max(OUTSTANDING, float(self.by_layer.max()) / 3)
            highest = max([len(layers) // 2, *(promising.nonzero()[:, 0] + 1).tolist()])
            layers = layers[: highest + 1]
        self._add([word for at, word in enumerate(words) if at % _SHARE], layers)

    def _add(self, words: Sequence[str], layers: list[int]) -> None:
        self.tried += len(words)
        for first in track(range(0, len(words), _STORED_EVERY), "trying words", self.progress):
            some = sorted(words[first : first + _STORED_EVERY])  # so that shared beginnings meet
            name = "audit-" + digest(self.name, layers, some)
            if (held := self.store.get(name)) is None:
                self.store.put(name, held := self._score(some, layers))
            self.by_layer[: len(layers)] = self.by_layer[: len(layers)].maximum(held["by_layer"])
            both = [*self.words, *(some[at] for at in held["kept"].tolist())]
            kept = _best_rows(table := torch.cat([self._table, held["table"]]))
            self.words, self._table = [both[at] for at in kept.tolist()], table[kept]

    def _score(self, words: list[str], layers: list[int]) -> dict[str, Tensor]:
        runs, parts, by_layer = runs_within(layers), [], []
        for first in range(0, len(words), _AT_ONCE):
            rows = word_rows(self.scorer.adapter.encoder, words[first : first + _AT_ONCE], NAME_CONTEXT)
            scores = self.scorer.scores(responses := self.scorer.responses(rows, layers), runs)
            along = [(responses[:, group].sum(1) @ directions.T).abs() for group, directions in self._directions]
            parts.append(torch.cat([scores.amax(1, True), *along], 1))
            by_layer.append(scores[:, [len(run) == 1 for run in runs]].amax(0))
        kept = _best_rows(table := torch.cat(parts))
        return {"kept": kept, "table": table[kept], "by_layer": torch.stack(by_layer).amax(0)}


def _best_rows(table: Float[Tensor, "word 1+direction"]) -> Tensor:
    """In the order of their scores."""
    along = table[:, 1:].topk(min(_KEPT_FOR_EACH, len(table)), 0).indices
    rows = torch.cat([table[:, 0].topk(min(_KEPT, len(table))).indices, along.flatten()]).unique()
    return rows[table[rows, 0].argsort(descending=True)]
