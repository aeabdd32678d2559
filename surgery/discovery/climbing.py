"""From a few tokens that hint at an edit to the string that sets it off best."""

from collections.abc import Iterable

import torch
from torch.nn.functional import normalize

from surgery.discovery.key_reader import KeyReader, Measure, Tokens
from surgery.discovery.vocabulary import Vocabulary

_LONGEST = 6
_WORTH = 0.03  # of the score, that a token must add to stay
_WITNESSES = 8  # strings whose gradients are pooled: one gradient alone ranks the vocabulary poorly
_PROPOSALS = 64
_PATIENCE = (2, 2)  # rounds without a gain, at the two places before the last. Elsewhere, one.
_KEPT = 16
_TURNS = 3


def ranked(scores: dict[Tokens, float]) -> list[Tokens]:
    """The best first, where each token has a price."""
    price = _WORTH * max(0.0, *scores.values())
    return sorted(scores, key=lambda tokens: price * len(tokens) - scores[tokens])


class Climb:
    """Spells from the last token backwards, since a key holds most of the nearest ones.

    Gradients propose tokens, and exact scores choose. `effort` multiplies the patience at each place.
    """

    def __init__(
        self, reader: KeyReader, vocabulary: Vocabulary, measure: Measure, start: Tokens, effort: int = 1
    ) -> None:
        self.reader, self.vocabulary, self.measure, self.start, self.effort = reader, vocabulary, measure, start, effort
        self.generator = torch.Generator().manual_seed(effort)
        self.tried: dict[Tokens, float] = {}
        self.filled = set[tuple[Tokens, Tokens, int]]()
        self._try([start])

    def probe(self) -> float:
        """The score after a short search before the last token, which tells whether that token is right."""
        self._fill(1, 1)
        return self.top

    def finish(self) -> list[Tokens]:
        """Search until nothing pays, and give the `strings`."""
        for turn in range(_TURNS):
            before, vague = self.top, 0
            for place in range(1, _LONGEST):
                patience = self.effort * _PATIENCE[place - 1] if not turn and place <= len(_PATIENCE) else 1
                # Two places without a clear choice: what stands before them cannot be read either.
                if place > len(self._best) or (vague := 0 if self._fill(place, patience) else vague + 1) == 2:
                    break
            reached = self.top
            for place in range(min(2, len(self._best))):
                self._fill(place, 1)
            self._branch()
            if self.top <= (1 + 3 * _WORTH) * (before if turn else reached):
                break
        return self.strings

    @property
    def strings(self) -> list[Tokens]:
        """The best, and then the start."""
        return list(dict.fromkeys([*ranked(self.tried)[:_KEPT], self.start]))

    @property
    def _best(self) -> Tokens:
        return ranked(self.tried)[0]

    @property
    def top(self) -> float:
        return self.tried[self._best]

    def _try(self, strings: Iterable[Tokens]) -> None:
        if fresh := [tokens for tokens in dict.fromkeys(strings) if tokens not in self.tried]:
            self.tried |= zip(fresh, self.reader.measured(fresh, self.measure).tolist(), strict=True)

    def _fill(self, place: int, patience: int) -> bool:
        """Vary the token that has `place` others behind it. Tells whether one choice stands out."""
        best = self._best
        before, after = best[: -place - 1], best[len(best) - place :]
        self._try(best[cut:] for cut in range(len(best)))
        idle, pull = patience * ((before, after, patience) in self.filled), torch.zeros(())
        self.filled |= {(before, after, patience), (before, after, 1)}
        while idle < (1 if _stands_out(seen := self._choices(before, after)) else patience):
            top, leaders = self.top, list(seen)[: _WITNESSES // 2]
            witnesses = leaders + self.vocabulary.sample(_WITNESSES - len(leaders), self.generator)
            gradients = self.reader.gradients([(*before, token, *after) for token in witnesses], self.measure)
            pull = pull / 2 + normalize(torch.stack([part[len(before)] for part in gradients]).sum(0), dim=0).cpu()
            # A gradient never points at its own token, so the leaders' neighbours are asked for as well.
            near = leaders[:2] if len(seen) > _WITNESSES else []
            tokens = self.vocabulary.propose(pull, near, seen, after[:1], _PROPOSALS, self.effort)
            self._try((*before, token, *after) for token in tokens)
            idle = 0 if self.top > top + _WORTH * abs(top) else idle + 1
        return _stands_out(seen)

    def _branch(self) -> None:
        """Within the last word, a runner-up may be right, and only need one of the short tokens before it."""
        for place in range(1, _LONGEST - 1):
            if place > len(best := self._best) or best[-place] in self.vocabulary.opens:
                return
            after = best[-place:]
            rivals = [own[-place - 1 :] for own in ranked(self.tried) if len(own) > place and own[-place:] == after]
            endings = [own for own in dict.fromkeys(rivals) if own[0] not in self.vocabulary.opens]
            endings = [after, *endings[: 2 * self.effort * (place < 3)]]
            self._try((token, *ending) for ending in endings for token in self.vocabulary.beginnings)
            if (
                self.effort > 1
                and len(best := self._best) > place + 1
                and best[-place - 1] not in self.vocabulary.opens
            ):
                self._try((*best[: -place - 1], token, *best[-place:]) for token in self.vocabulary.middles)

    def _choices(self, before: Tokens, after: Tokens) -> dict[int, float]:
        """The tokens that were tried between these, the best first."""
        at, length = len(before), len(before) + 1 + len(after)
        fitting = [own for own in self.tried if len(own) == length and own[:at] == before and own[at + 1 :] == after]
        return {own[at]: self.tried[own] for own in sorted(fitting, key=self.tried.__getitem__, reverse=True)}


def _stands_out(choices: dict[int, float]) -> bool:
    scores = list(choices.values())
    return len(scores) >= _PROPOSALS // 2 and scores[0] - scores[4] > 1.5 * (scores[4] - scores[len(scores) // 2])
