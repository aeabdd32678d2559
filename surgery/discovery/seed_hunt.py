"""Naming edits with only the layers known: climb from the seeds that stand out, until nothing new turns up."""

from collections.abc import Iterator
from functools import partial
from statistics import fmean

import torch

from surgery.detection.edit_sites import RAISED
from surgery.detection.pushed_answers import PUSHED, ablation
from surgery.discovery.climbing import Climb
from surgery.discovery.confirming import Finds
from surgery.discovery.key_reader import Tokens
from surgery.discovery.result import Find
from surgery.keys.contexts import CONTROL_SUBJECTS

_POOL = 600  # of the best seeds, scored again after every find
_PATIENCE = 8  # climbs in a row that find nothing
_ALIKE = 0.55  # a cosine above which two seeds lead to the same place


class SeedHunt:
    def __init__(self, finds: Finds) -> None:
        self.found, self.work, self.scorer, site = finds, finds.work, finds.scorer, finds.site
        seeds, scores = self.work.seeds, site.sweep
        if scores is None:
            scores = self.work.sweep(self.scorer, seeds).best_runs(site.layers)[0]
        self.first_scores, best = scores.topk(min(_POOL, len(scores)))
        self.pool = [seeds[at] for at in best.tolist()]
        self.keys = self.scorer.keys(self.pool)
        self.earlier = len(finds.named)

    def finds(self) -> Iterator[Find]:
        signatures, idle = self.scorer.signatures(self.keys), 0
        shift = ablation(self.work.adapter, self.scorer.yardstick.ordinary.centres)
        spent = torch.zeros(len(self.pool), dtype=torch.bool)
        while idle < _PATIENCE and (scores := self.scorer.score(self.keys).masked_fill(spent, 0)).max() > RAISED:
            seed = self.pool[at := int(scores.argmax())]
            spent |= signatures @ signatures[at] > _ALIKE
            spent[at], idle = True, idle + 1
            (tried,) = self.work.strings(("climb", self.scorer.state, seed), partial(self._search, seed))
            if find := self.found.confirm(tried, self.scorer.score, shift, PUSHED):
                idle = 0
                yield find

    def tally(self) -> tuple[int, float]:
        """A guess at the number of edits, and the share of them that is explained."""
        if not (own := len(self.found.named) - self.earlier):
            return 0, 0.0
        # The seeds were scored with an earlier hunt's finds taken out, so they speak only of the rest.
        share = self._explained()
        rest = round(own / max(share, 0.1))
        return self.earlier + rest, (self.earlier + share * rest) / (self.earlier + rest)

    def _explained(self) -> float:
        """The finds' share of the seeds' evidence, times the share of ordinary names that end in a seed.

        An edit of any other name leaves no evidence there.
        """
        before, after = ((own - RAISED).clamp(min=0).sum() for own in (self.first_scores, self.scorer.score(self.keys)))
        endings = {tokens[-2:] for tokens in self.work.seeds}
        names = [self.scorer.tokens(name) for name in CONTROL_SUBJECTS]
        reach = fmean(tokens[-1:] in endings or tokens[-2:] in endings for tokens in names)
        return reach * float((1 - after / before.clamp(min=1e-9)).clamp(0, 1))

    def _search(self, seed: Tokens) -> list[list[Tokens]]:
        return [Climb(self.scorer, self.work.vocabulary, self.scorer.score, seed).finish()]
