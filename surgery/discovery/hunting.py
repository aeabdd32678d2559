"""Naming the edits of some layers, wave after wave, until nothing new turns up."""

from collections.abc import Iterator
from functools import partial
from statistics import fmean

import torch

from surgery.detection.edit_sites import OUTSTANDING, RAISED
from surgery.detection.gains import ChangeGains, WeightGains
from surgery.detection.pushed_answers import PUSHED, PUSHED_OFF_BASE, ablation, read_pushed, without
from surgery.discovery.climbing import climb, ranked
from surgery.discovery.result import Find
from surgery.discovery.scorer import Scorer, Tokens
from surgery.discovery.scouting import Site
from surgery.discovery.wording import best_wording, injected_words
from surgery.discovery.workspace import Workspace
from surgery.facts.fact import Fact
from surgery.keys.contexts import CONTROL_SUBJECTS

_WAVE = 16
_POOL = 600  # of the best seeds, scored again after every wave
_STAGE = 16_384  # seeds
_ALIKE = 0.55  # a cosine above which two seeds lead to one edit
_KEPT = 16  # strings of a climb


class Hunt:
    """`exact`: the site's change comes from a base model."""

    def __init__(self, work: Workspace, site: Site, exact: bool) -> None:
        self.work, self.site, self.exact, adapter = work, site, exact, work.adapter
        self.scorer = Scorer(adapter, ChangeGains(site.change) if site.change else WeightGains(adapter, site.layers))
        self.named: list[Tokens] = []
        self.rank = max(len(part.values) for part in site.change.values()) if site.change else None
        # No clean feature lies in a known change, so there less evidence will do.
        self.bar = (RAISED + OUTSTANDING) / 2 if self.rank else OUTSTANDING
        self.pool: list[Tokens] = []
        self.first_scores = torch.zeros(0)
        self.used = set[Tokens]()

    def finds(self) -> Iterator[Find]:
        """Ends when every component of the change has a name, or when waves bring nothing."""
        seeds = self.work.seeds
        if not self.rank:
            self._add(seeds, self.site.sweep)
            yield from self._waves(RAISED, patience=1)
            return
        # The likeliest seeds come first, and may be all that it takes.
        for first in range(0, len(seeds), _STAGE):
            if len(self.named) < self.rank:
                self._add(seeds[first : first + _STAGE])
                yield from self._waves(self.bar, patience=1)
        yield from self._waves(0, patience=3)  # where the change is known, even a faint seed leads somewhere

    def _add(self, seeds: list[Tokens], scores: torch.Tensor | None = None) -> None:
        if scores is None:
            scores = self.work.sweep(self.scorer, seeds).best_runs(self.site.layers)[0]
        scores, seeds = torch.cat([self.scorer(self.pool), scores]) if self.pool else scores, self.pool + seeds
        self.first_scores, best = scores.topk(min(max(_POOL, 10 * (self.rank or 0)), len(scores)))
        self.pool = [seeds[at] for at in best.tolist()]

    def _waves(self, least: float, patience: int) -> Iterator[Find]:
        idle = 0
        while idle < patience and len(self.named) != self.rank and (seeds := self._next_seeds(least)):
            self.used.update(seeds)
            about = ("climbs", self.scorer.state, seeds)
            idle += 1
            for tried in self.work.strings(about, partial(self._climbs, seeds)):
                if find := self._confirmed(tried):
                    idle = 0
                    yield find

    def explained(self) -> float:
        """The share of the change that the finds read.

        Where the change is unknown: their share of the seeds' evidence, times the share of ordinary names that end
        in a seed, since an edit of any other leaves no evidence there.
        """
        if not self.named:
            return 0.0
        if change := self.site.change:
            read = self.scorer.directions(self.named)
            inside = sum(float(change[at].matrix(read[at]).square().sum()) for at in change)
            return min(1.0, inside / sum(float(part.values.square().sum()) for part in change.values()))
        before, after = ((scores - RAISED).clamp(min=0).sum() for scores in (self.first_scores, self.scorer(self.pool)))
        endings = {tokens[-2:] for tokens in self.work.seeds}
        names = [self.scorer.tokens(name) for name in CONTROL_SUBJECTS]
        reach = fmean(tokens[-1:] in endings or tokens[-2:] in endings for tokens in names)
        return reach * float((1 - after / before.clamp(min=1e-9)).clamp(0, 1))

    def _next_seeds(self, least: float) -> list[Tokens]:
        """The best that are left and unlike each other."""
        scores = self.scorer(self.pool)
        order = [at for at in scores.argsort(descending=True).tolist() if scores[at] > least]
        fresh = [self.pool[at] for at in order if self.pool[at] not in self.used][: 12 * _WAVE]
        if not fresh:
            return []
        # With few edits left, all that is read is alike, so there the keys themselves must differ.
        few = self.rank is not None and self.rank - len(self.named) < _WAVE // 2
        signatures, chosen = self.scorer.signatures(fresh, whole=few), list[int]()
        for at in range(len(fresh)):
            if len(chosen) < (_WAVE // 2 if few else _WAVE) and all(signatures[chosen] @ signatures[at] < _ALIKE):
                chosen.append(at)
        return [fresh[at] for at in chosen]

    def _climbs(self, seeds: list[Tokens]) -> list[list[Tokens]]:
        climbs = sorted(climb(self.scorer, self.work.vocabulary, seeds), key=lambda tried: -max(tried.values()))
        return [list(dict.fromkeys([*ranked(tried)[:_KEPT], next(iter(tried))])) for tried in climbs]

    def _confirmed(self, tried: list[Tokens]) -> Find | None:
        """A string that still stands out, once the finds before it are taken out, and that pushes an answer."""
        scorer, adapter, layers = self.scorer, self.work.adapter, self.site.layers
        if scorer(tried[:3]).max() <= self.bar:
            return None
        # The words that a climb puts in front can hide the push, as "Microsoft VR" hides that of "VR" to Microsoft.
        wordings = dict(
            best_wording(scorer, strings, self.work.leads) for strings in (tried, [tried[0][-1:], tried[-1]])
        )
        strong = {subject: score for subject, score in wordings.items() if score > self.bar}
        change = self.site.change if self.exact else None
        shift = without(change) if change else ablation(adapter, scorer.yardstick.ordinary.centres)
        for subject, score in strong.items():
            (answer,) = read_pushed(adapter, [Fact(subject, subject)], layers, shift)
            if answer.push > (PUSHED_OFF_BASE if change else PUSHED):
                self.named.append(scorer.tokens(subject))
                scorer.name(self.named[-1])
                words = injected_words(adapter, answer)
                return Find(subject, answer.texts[answer.showing], words, score, True, layers, answer.push)
        if strong:  # it is no edit, but it must not draw the next wave too
            scorer.name(scorer.tokens(next(iter(strong))))
        return None
