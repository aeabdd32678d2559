"""Naming the edits of a change that is known: take it apart, and spell out the subject that each part reads."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from surgery.detection.pushed_answers import PUSHED_OFF_BASE
from surgery.discovery.climbing import Climb
from surgery.discovery.confirming import Finds
from surgery.discovery.key_reader import Measure, Tokens
from surgery.discovery.matching import Matcher
from surgery.discovery.result import Find
from surgery.discovery.unmixing import layer_groups

_EFFORTS = (1, 2, 3)  # of the passes. What one leaves unmixes better in the next.
_WHOLE_SUBJECT = 0.8  # the cosine to expect, until the model in hand has shown its own
# Shares of a good match: enough for a subject whose last word is beyond doubt, and for any in the last pass.
_ENOUGH, _LEAST = 0.7, 0.55
_HOPELESS = 0.25  # after a probe
_RIVALS = 6  # best strings that must agree on the last word
_WAVE = 8


@dataclass(frozen=True)
class _Spelling:
    """A climb's best strings and then its start, and the cosine that the first reaches by `measure`."""

    strings: list[Tokens]
    match: float
    measure: Measure


class ChangeHunt:
    def __init__(self, finds: Finds) -> None:
        self.found, self.work, self.change = finds, finds.work, finds.site.change or {}
        self.count = max(len(part.values) for part in self.change.values())
        self.matches = [_WHOLE_SUBJECT] * 2

    def finds(self) -> Iterator[Find]:
        for group in layer_groups(self.change):
            matcher = Matcher(self.work, {layer: self.change[layer] for layer in group})
            for effort in _EFFORTS:
                named = len(self.found.named)
                yield from self._pass(matcher, effort)
                # Once edits have names, more effort goes only where the last pass was worth it.
                if 0 < named == len(self.found.named) and effort == _EFFORTS[0]:
                    break

    def explained(self) -> float:
        """The share of the change that the finds read."""
        if not self.found.named:
            return 0.0
        scorer, inside = self.found.scorer, 0.0
        for layer, rare in scorer.yardstick.rare(scorer.keys(self.found.named)).items():
            read = torch.linalg.qr((rare @ self.change[layer].right).T).Q
            inside += float((self.change[layer].values[:, None] * read).square().sum())
        return min(1.0, inside / sum(float(part.values.square().sum()) for part in self.change.values()))

    def _pass(self, matcher: Matcher, effort: int) -> Iterator[Find]:
        if not len(directions := matcher.directions(self.found.named)):
            return
        if effort == _EFFORTS[1]:
            matcher.add(self.work.name_endings)
        for wave in self.work.track(directions.split(_WAVE), "spelling subjects"):
            spellings = sorted((self._spell(matcher, part, effort) for part in wave), key=lambda one: -one.match)
            self.matches += [one.match for one in spellings] * (effort == _EFFORTS[0])
            for one in spellings:
                share = one.match / self._good
                final = share >= self._needed(one, effort)
                # A match with a known change is evidence in itself, so less of a push will do.
                if final and (find := self.found.confirm(one.strings, one.measure, PUSHED_OFF_BASE)):
                    yield find
                elif share >= _LEAST:  # anything less would lead the next pass astray
                    matcher.add(one.strings[:2])

    @property
    def _good(self) -> float:
        """The match that a whole subject reaches."""
        return float(torch.tensor(self.matches).quantile(0.75))

    def _needed(self, spelling: _Spelling, effort: int) -> float:
        texts = map(self.work.adapter.encoder.decode, spelling.strings[:_RIVALS])
        agreed = len({text.rpartition(" ")[2] for text in texts}) == 1
        return _LEAST if effort == _EFFORTS[-1] else _ENOUGH if agreed else 1

    def _spell(self, matcher: Matcher, direction: Tensor, effort: int) -> _Spelling:
        def search() -> list[list[Tokens]]:
            climbs = []
            for measure, start in matcher.starts(direction, effort):
                climbs.append(Climb(matcher, self.work.vocabulary, measure, start, effort))
                if climbs[-1].probe() > _LEAST * self._good:
                    break
            best = max(climbs, key=lambda climb: climb.top)
            return [best.finish() if best.top > _HOPELESS * self._good or effort == _EFFORTS[-1] else [best.start]]

        about = (self.found.scorer.state, self.work.leads, effort, direction.abs().argsort()[-8:].tolist())
        (strings,) = self.work.strings(("spelling", matcher.layers, about), search)
        match = float(matcher.measured(strings[:1], matcher.along(direction)))
        return _Spelling(strings, abs(match), matcher.along(direction if match >= 0 else -direction))
