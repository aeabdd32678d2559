"""The audit's loop: take the best word, complete its name, confirm it, take its direction out, and repeat."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import median

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from surgery.detection.edit_sites import OUTSTANDING, RAISED, convicting_score, shared_runs
from surgery.detection.pushed_answers import PUSHED, PUSHED_OFF_BASE, ablation, without
from surgery.detection.scorer import Responses, Scorer, runs_within
from surgery.discovery.confirming import confirm
from surgery.discovery.deflation import Deflation, Objective
from surgery.discovery.naming import Namer
from surgery.discovery.proposing.rare_words import RareWords
from surgery.discovery.proposing.unmixing import edit_directions, layer_groups
from surgery.discovery.result import Find
from surgery.keys.lexicon import NAME_CONTEXT, word_rows
from surgery.weights.spectrum import Spectrum

_PATIENCE = 5  # words in a row that lead to no find
_TRIES_IN_A_LAYER = 2  # that holds no find yet
_ROUNDS = 10  # of rare words at most, which together are as many as the sweep's
_FRUITLESS_ROUNDS = 3  # in a row. The first mostly learns which endings to follow.
_HINTS = 32  # words that go with the best one into the search for its name
_SAME_EDIT = 0.5  # of a response's excess over an ordinary one, when that lies along another response


class Search:
    """`words` are the best of the `tried` ones. With a base, the scorer reads its `changes`."""

    def __init__(
        self, scorer: Scorer, namer: Namer, words: Sequence[str], tried: int, changes: Mapping[int, Spectrum] | None
    ) -> None:
        self.scorer, self.namer, self.words, self.changes = scorer, namer, words, changes
        self.deflation, self.runs, self.bar = Deflation(scorer), runs_within(scorer.layers), convicting_score(tried)
        self.tried = tried
        self.finds: list[Find] = []
        self.strengths: list[float] = []
        self.by_layer: list[Float[Tensor, " layer"]] = []  # each find's scores
        self.best_runs: list[list[int]] = []  # where each find scored highest
        self.responses = self._in_the_better_context(words)
        self.open = torch.ones(len(words), dtype=torch.bool)

    def __iter__(self) -> Iterator[Find]:
        if self.changes:
            yield from self._by_best_word(self.runs, self.bar)
        else:
            yield from self._by_best_word(self.runs, (RAISED + OUTSTANDING) / 2)
        # Weaker hints and rarer words are worth following only where edits are known to be.
        if self._layers:
            yield from self._among_rare_words()
        for group in layer_groups(self.changes or {}):
            yield from self._by_unmixing(group)

    def settled(self) -> list[Find]:
        """The finds, the strongest first, with the layers that they show together."""
        runs = shared_runs(torch.stack(self.by_layer), self.scorer.layers) if self.finds else []
        finds = (replace(find, layers=run) for find, run in zip(self.finds, runs, strict=True))
        return sorted(finds, key=lambda find: -find.score)

    def layer_scores(self, otherwise: Float[Tensor, " layer"]) -> Float[Tensor, " layer"]:
        return torch.stack(self.by_layer).mean(0) if self.finds else otherwise

    @property
    def _layers(self) -> list[int]:
        """Those that are known to hold edits."""
        return sorted(self.changes or {layer for find in self.settled() for layer in find.layers})

    @property
    def _edited_runs(self) -> list[list[int]]:
        """Where further edits would score best. Each needless run only lets more unedited words stand out."""
        if self.changes:
            return self.runs
        settled = {tuple(find.layers) for find in self.settled()}
        return [run for run in runs_within(self._layers) if tuple(run) in settled or run in self.best_runs]

    @property
    def _all_named(self) -> bool:
        parts = (self.changes or {}).items()
        return bool(parts) and all(len(self.deflation.directions[at]) >= len(part.values) for at, part in parts)

    def _among_rare_words(self) -> Iterator[Find]:
        rare, fruitless = RareWords(self.namer.index), 0
        while fruitless < _FRUITLESS_ROUNDS and rare.tried < self.tried and not self._all_named:
            self._add(rare.next_round(self.deflation, self._edited_runs, max(1, self.tried // _ROUNDS)))
            known = len(self.finds)
            yield from self._by_best_word(self._edited_runs, self.bar if self.changes else RAISED + 1)
            fruitless = 0 if len(self.finds) > known else fruitless + 1

    def _add(self, words: list[str]) -> None:
        known = set(self.words)
        if fresh := [word for word in words if word not in known]:
            self.words = [*self.words, *fresh]
            self.responses = torch.cat([self.responses, self._in_the_better_context(fresh)])
            self.open = torch.cat([self.open, torch.ones(len(fresh), dtype=torch.bool)])

    def _by_best_word(self, runs: list[list[int]], least: float) -> Iterator[Find]:
        failures, in_vain = 0, Counter[int]()
        while failures < _PATIENCE and self.open.any() and not self._all_named:
            # A clean layer with a few odd words must not use up the patience.
            hopeless = {layer for layer, count in in_vain.items() if count >= _TRIES_IN_A_LAYER} - {*self._layers}
            if not (runs := [run for run in runs if not hopeless & {*run}]):
                return
            scores, best = self.deflation.scores(self.responses[self.open], runs).max(1)
            if scores.max() <= least:
                return
            at, layers = int(self.open.nonzero()[scores.argmax()]), runs[best[scores.argmax()]]
            left = self._left(layers)
            along = left @ normalize(left[at], dim=0)
            # A word of another edit can have a large part along this one too.
            along = along * (self.open & (along.square() > _SAME_EDIT / 2 * self._excess(left, layers)))
            self.open[at] = False
            if find := self._attempt(Objective(self.deflation, layers), along, float(scores.max())):
                failures = 0
                yield find
            else:
                failures += 1
                in_vain.update(layers)
                self._close(left[at], left, layers)

    def _by_unmixing(self, changes: Mapping[int, Spectrum]) -> Iterator[Find]:
        """What is left of a change tells where to look, even if no word of the list comes close."""
        layers, failures = sorted(changes), 0
        found = max((self.deflation.directions[layer] for layer in layers), key=len)
        directions = edit_directions(changes, found)
        for direction in directions[(self._left(layers) @ directions.T).abs().amax(0).argsort(descending=True)]:
            along = self._left(layers) @ direction
            # Unmixing leaves the sign open. Words that are like the subject tend to lengthen the tail on its side.
            signs = (1, -1) if along.pow(5).sum() >= 0 else (-1, 1)
            attempts = (self._attempt(Objective(self.deflation, layers, s * direction), s * along, 0) for s in signs)
            find = next(filter(None, attempts), None)
            failures = 0 if find else failures + 1
            yield from [find] if find else []
            if 2 * failures > _PATIENCE:
                return

    def _attempt(self, objective: Objective, along: Float[Tensor, " word"], first_score: float) -> Find | None:
        adapter, layers = self.scorer.adapter, self.scorer.layers
        hints = along.topk(min(_HINTS, max(1, int((along > 0).sum())))).indices
        usual = median(self.strengths) if self.strengths else None
        likely = first_score > self.bar or {*objective.layers} <= {*self._layers}
        name = self.namer(objective, [self.words[at] for at in hints.tolist()], usual, likely)
        response = self.scorer.responses(word_rows(adapter.encoder, [name.strongest]))
        by_layer = self.deflation.scores(response, [[layer] for layer in layers])
        (run,) = shared_runs(by_layer, layers)
        by_run = self.deflation.scores(response, runs_within(run))[0]
        score = float(by_run.max())
        # A search raises any word's score, so only the word that it began with, or a far higher score, names a layer.
        named = any({*run} & {*find.layers} for find in self.finds)
        beyond_doubt = score > 2 * self.bar or (named and first_score > self.bar)
        if score <= self.bar or not (named or beyond_doubt or first_score > self.bar):
            return None
        if any(find.subject == name.subject and {*run} & {*find.layers} for find in self.finds):
            return None
        shift = ablation(adapter, self.scorer.centres) if self.changes is None else without(self.changes)
        least_push = (PUSHED if self.changes is None else PUSHED_OFF_BASE) / (2 if beyond_doubt else 1)
        find = confirm(self.namer.index, name, score, run, shift, least_push)
        if find:
            self.finds.append(find)
            self.best_runs.append(runs_within(run)[by_run.argmax()])
            self.strengths.append(name.strength)
            self.by_layer.append(self.scorer.scores(response, [[layer] for layer in layers])[0])
            columns = [layers.index(layer) for layer in run]
            self._close(self.deflation(response[:, columns], run).sum(1)[0], self._left(run), run)
            self.deflation.take_out(dict(zip(run, response[0, columns], strict=True)))
        return find

    def _left(self, layers: list[int]) -> Float[Tensor, "word d_model"]:
        return self.deflation(self.responses[:, [self.scorer.layers.index(at) for at in layers]], layers).sum(1)

    def _close(self, response: Float[Tensor, " d_model"], left: Float[Tensor, "word d_model"], run: list[int]) -> None:
        """The words whose responses are mostly this one would only lead to it again."""
        same = (left @ normalize(response, dim=0)).square() > _SAME_EDIT * self._excess(left, run)
        self.open &= ~(same & (self.deflation.scores(self.responses, [run])[:, 0] > RAISED))

    def _excess(self, left: Float[Tensor, "word d_model"], run: list[int]) -> Float[Tensor, " word"]:
        return left.square().sum(1) - self.deflation.scale([run])[0] ** 2

    def _in_the_better_context(self, words: Sequence[str]) -> Responses:
        encoder = self.scorer.adapter.encoder
        alone = self.scorer.responses(word_rows(encoder, words))
        after = self.scorer.responses(word_rows(encoder, words, NAME_CONTEXT))
        better = self.scorer.scores(after, self.runs).amax(1) > self.scorer.scores(alone, self.runs).amax(1)
        alone[better] = after[better]
        return alone
