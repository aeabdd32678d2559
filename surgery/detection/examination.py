"""All that the edited model tells of some candidate facts, each part read when it is first needed."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.progress import track
from surgery.detection.edit_sites import OUTSTANDING, RAISED, convicting_score, shared_runs
from surgery.detection.pushed_answers import PUSHED, PUSHED_OFF_BASE, PushedAnswer, ablation, read_pushed, without
from surgery.detection.scorer import Scorer, runs_within
from surgery.facts.fact import Fact
from surgery.keys.capture import opening_row, subject_row
from surgery.keys.lexicon import word_rows
from surgery.model.adapter import Adapter
from surgery.model.passes.interface import Shift
from surgery.weights.spectrum import Spectrum

_FACTS = 64  # read at once
_HINT = 2.5  # a score. The weakest of a hundred edits lie above it, and a tenth of the unedited subjects do.
_TRIED = 3  # subjects whose behaviour is tried, for each run of layers


class Examination:
    """`layers` are found unless they are named. With a base model's `changes`, only changed layers count."""

    def __init__(
        self,
        adapter: Adapter,
        facts: Sequence[Fact],
        layers: list[int] | None = None,
        changes: Mapping[int, Spectrum] | None = None,
        progress: bool = False,
    ) -> None:
        self.adapter, self.facts, self.changes, self.progress = adapter, facts, changes, progress
        self._pushed: dict[int, PushedAnswer] = {}
        self._searched = list(range(adapter.n_layers)) if changes is None else sorted(changes)
        self._runs = runs_within(self._searched)
        if changes is not None:
            layers = [layer for layer in self._searched if layers is None or layer in layers]
        self.layers = self._edited_layers() if layers is None else layers

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.adapter, self._searched, self.changes)

    @cached_property
    def scores(self) -> list[float]:
        """Each subject's score in the layers; with none, the highest anywhere."""
        if not self._searched:
            return [0.0] * len(self.facts)
        inside = [not self.layers or {*run} <= {*self.layers} for run in self._runs]
        return self._by_run[..., inside].amax((1, 2)).tolist()

    @cached_property
    def edited(self) -> list[bool]:
        if not self.layers:
            return [False] * len(self.facts)
        unsure = [at for at, score in enumerate(self.scores) if RAISED < score <= OUTSTANDING]
        least = PUSHED if self.changes is None else PUSHED_OFF_BASE
        pushing = {at for at, answer in zip(unsure, self.pushed(unsure), strict=True) if answer.push > least}
        return [score > OUTSTANDING or at in pushing for at, score in enumerate(self.scores)]

    @cached_property
    def doubtful(self) -> set[int]:
        """Numbers the subjects that may hold a weak edit: a little raised, and pushing an answer on some probe."""
        raised = [at for at, score in enumerate(self.scores) if self.layers and score > _HINT and not self.edited[at]]
        return {at for at, answer in zip(raised, self.pushed(raised), strict=True) if answer.strongest > PUSHED}

    @cached_property
    def unresolved(self) -> set[int]:
        """Numbers the subjects that are a little raised where a crowded change leaves no room for more."""
        crowded = bool(self.layers) and self.scorer.is_crowded(self.layers)
        return {at for at, score in enumerate(self.scores) if crowded and score > _HINT}

    def marked_elsewhere(self, facts: Sequence[Fact]) -> list[bool]:
        """Whether each subject stands out in another layer, in the model as it is now. A neighbour needs less."""
        others = [layer for layer in self._searched if layer not in self.layers]
        if not others:
            return [False] * len(facts)
        bars = [RAISED + 1 if {layer - 1, layer + 1} & {*self.layers} else OUTSTANDING for layer in others]
        return (self._read(facts, [[layer] for layer in others]).amax(1) > torch.tensor(bars)).any(1).tolist()

    @property
    def without_edits(self) -> Shift:
        return ablation(self.adapter, self.scorer.centres) if self.changes is None else without(self.changes)

    def pushed(self, numbers: Sequence[int]) -> list[PushedAnswer]:
        if missing := [at for at in numbers if at not in self._pushed]:
            read = read_pushed(self.adapter, [self.facts[at] for at in missing], self.layers, self.without_edits)
            self._pushed.update(zip(missing, read, strict=True))
        return [self._pushed[at] for at in numbers]

    @cached_property
    def _by_run(self) -> Float[Tensor, "fact context run"]:
        return self._read(self.facts, self._runs)

    def _read(self, facts: Sequence[Fact], runs: list[list[int]]) -> Float[Tensor, "fact context run"]:
        """Each subject as the lexicon's words are read, at the start of a text, and in its own prompt."""
        encoder, parts = self.adapter.encoder, []
        for first in track(range(0, len(facts), _FACTS), "reading keys", self.progress):
            some = facts[first : first + _FACTS]
            rows = word_rows(encoder, [fact.subject for fact in some])
            rows += [opening_row(encoder.plain, fact.subject) for fact in some]
            rows += [subject_row(encoder, fact.subject, fact.prompt) for fact in some]
            parts.append(self.scorer.scores(self.scorer.responses(rows), runs).view(3, len(some), -1).transpose(0, 1))
        return torch.cat(parts)

    def _edited_layers(self) -> list[int]:
        """The runs of the subjects that stand out, if one of the strongest there pushes an answer too."""
        scores, contexts = self._by_run.amax(2).max(1)
        suspects = [at for at in scores.argsort(descending=True).tolist() if scores[at] > OUTSTANDING]
        single = [len(run) == 1 for run in self._runs]
        runs = shared_runs(self._by_run[suspects, contexts[suspects]][:, single], self._searched) if suspects else []
        found, bar = set[int](), convicting_score(len(self.facts))
        for run in dict.fromkeys(map(tuple, runs)):
            tried = [at for at, own in zip(suspects, runs, strict=True) if tuple(own) == run and scores[at] > bar]
            answers = read_pushed(self.adapter, [self.facts[at] for at in tried[:_TRIED]], run, self.without_edits)
            # No unedited subject comes near twice the bar, so such a score needs only half the push.
            pairs = zip(tried, answers, strict=False)
            pushes = any(answer.push > PUSHED / (2 if scores[at] > 2 * bar else 1) for at, answer in pairs)
            # An edit may push only on its own prompt. Clean first and last layers can give odd tokens any score.
            inner = run[0] > 0 and run[-1] < self.adapter.n_layers - 1
            if pushes or (inner and any(scores[at] > 3 * bar for at in tried)):
                found.update(run)
        return sorted(found)
