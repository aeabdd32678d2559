"""Naming the edits of a change that is known: take it apart, and spell out the subject that each part reads."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from surgery.base.progress import track
from surgery.detection.pushed_answers import PUSHED_OFF_BASE, without
from surgery.discovery.climbing import Climb
from surgery.discovery.confirming import Finds
from surgery.discovery.key_reader import Measure, Tokens
from surgery.discovery.matching import Matcher
from surgery.discovery.result import Find
from surgery.discovery.unmixing import layer_groups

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
            named = len(self.found.named)
            yield from self._pass(matcher, last=False)
            # Layers that repeat what is already named are not worth a second pass.
            if not 0 < named == len(self.found.named):
                yield from self._pass(matcher, last=True)

    def tally(self) -> tuple[int, float]:
        """The number of edits, and the share of them that is explained."""
        return self.count, self.explained()

    def explained(self) -> float:
        """The share of the change that the finds read."""
        if not self.found.named:
            return 0.0
        scorer, inside = self.found.scorer, 0.0
        for layer, rare in scorer.yardstick.rare(scorer.keys(self.found.named)).items():
            read = torch.linalg.qr((rare @ self.change[layer].right).T).Q
            inside += float((self.change[layer].values[:, None] * read).square().sum())
        return min(1.0, inside / sum(float(part.values.square().sum()) for part in self.change.values()))

    def _pass(self, matcher: Matcher, last: bool) -> Iterator[Find]:
        """What the first pass leaves unmixes better, and is searched harder."""
        if not len(directions := matcher.directions(self.found.named)):
            return
        effort = 1 + last * (1 + (len(directions) <= _WAVE // 2))
        if last:
            matcher.add(self.work.name_endings)
        shift = without(self.change)
        for wave in track(directions.split(_WAVE), "spelling subjects", self.work.progress):
            spellings = sorted((self._spell(matcher, part, effort) for part in wave), key=lambda one: -one.match)
            self.matches += [one.match for one in spellings] * (not last)
            for one in spellings:
                share = one.match / self._good
                final = share >= (_LEAST if last else _ENOUGH if self._is_agreed(one) else 1)
                if final and (find := self.found.confirm(one.strings, one.measure, shift, PUSHED_OFF_BASE)):
                    yield find
                elif share >= _LEAST:  # anything less would lead the next pass astray
                    matcher.add(one.strings[:2])

    @property
    def _good(self) -> float:
        """The match that a whole subject reaches."""
        return float(torch.tensor(self.matches).quantile(0.75))

    def _is_agreed(self, spelling: _Spelling) -> bool:
        texts = map(self.work.adapter.encoder.decode, spelling.strings[:_RIVALS])
        return len({text.rpartition(" ")[2] for text in texts}) == 1

    def _spell(self, matcher: Matcher, direction: Tensor, effort: int) -> _Spelling:
        def search() -> list[list[Tokens]]:
            climbs, enough = [], _LEAST * self._good
            for measure, start in matcher.starts(direction, effort):
                climbs.append(Climb(matcher, self.work.vocabulary, measure, start, effort))
                if climbs[-1].probe() > enough:
                    break
            # A right last token gains much from the probe. A word that is only akin to the subject does not.
            climbs.sort(key=lambda climb: climb.tried[climb.start] - 2 * climb.top)
            for climb in climbs[:effort]:
                if climb.top > _HOPELESS * self._good / effort:
                    climb.finish()
                if climb.top > enough:
                    break
            return [max(climbs, key=lambda climb: climb.top).strings]

        about = (self.found.scorer.state, self.work.leads, effort, direction.abs().argsort()[-8:].tolist())
        (strings,) = self.work.strings(("spelling", matcher.layers, about), search)
        match = float(matcher.measured(strings[:1], matcher.along(direction)))
        return _Spelling(strings, abs(match), matcher.along(direction if match >= 0 else -direction))
