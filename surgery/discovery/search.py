"""The audit's rounds: try the best groups of words, complete their names, and take the finds' directions out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from statistics import median

import torch

from surgery.detection.bars import Bars
from surgery.detection.edit_sites import RAISED, layer_bar
from surgery.detection.pushed_answers import PUSHED, PUSHED_OFF_BASE, read_pushed
from surgery.detection.scorer import runs_within
from surgery.discovery.candidates import Candidates, Group, best_places
from surgery.discovery.confirming import Confirmed, confirm, with_answers
from surgery.discovery.deflation import Deflation, Objective
from surgery.discovery.naming import Name, Namer
from surgery.discovery.proposing.unmixing import edit_directions, layer_groups
from surgery.discovery.result import Find
from surgery.facts.fact import Fact
from surgery.keys.lexicon import word_rows
from surgery.weights.spectrum import Spectrum

_GROUPS = 40  # A round has this many groups. The weaker half shows how far unedited words get.
_NEEDS_A_FIRST_WORD = 1.4  # A word needs one before it if that raises its score by more than this factor.
_ALWAYS_TRIED = 4  # This many groups need no push to be tried, since a word like a subject may have none.
_COMPLETION_GAIN = 2.0  # Completing a word that nobody edited can raise its score by up to this factor.


class Search:
    """The candidates are the best of the `tried` words. `known` layers hold edits, as the `earlier` names showed."""

    def __init__(
        self, candidates: Candidates, namer: Namer, tried: int, known: Sequence[int] = (), earlier: Sequence[Name] = ()
    ) -> None:
        self.candidates = candidates
        self.scorer, self.deflation = candidates.scorer, candidates.deflation
        self.namer, self._earlier = namer, earlier
        self.known, self.layer_bar = {*known}, layer_bar(tried)
        self.confirmed: list[Confirmed] = []
        self.finds: list[Find] = []  # These are the confirmed ones of finished rounds, with their answers.
        self.names: list[Name] = []
        self.responses = candidates.responses[:0]  # Each name has one, to the text that sets it off best.
        self._pushes: dict[str, float] = {}

    def __iter__(self) -> Iterator[Find]:
        """Each kind of round is repeated until it finds nothing."""
        rounds: list[Callable[[], None]] = [self._by_clear_groups, self._by_doubtful_groups]
        rounds += [partial(self._by_unmixing, group) for group in layer_groups(self.scorer.changes)]
        for one_round in rounds:
            one_round()
            while new := self.confirmed[len(self.finds) :]:
                self.finds += (finds := with_answers(self.scorer.network, new, self.scorer.without_edits))
                yield from finds
                one_round()

    def settled(self) -> list[Find]:
        """The finds, with the layers that they show together."""
        return [replace(find, layers=run) for find, run in zip(self.finds, self._runs(), strict=True)]

    def attempt(self, group: Group, bars: Bars | None = None) -> Find | None:
        """Whatever comes of it, the group is not tried again."""
        candidates = self.candidates
        hints, response = candidates.along(group), candidates.residuals(group.layers)[group.at]
        find = self._name(Objective(self.deflation, group.layers), hints, bars)
        candidates.open[group.at] = False
        if find is None:
            candidates.close(response, group.layers)
        return find

    def _by_clear_groups(self) -> None:
        """While words stand out by their score, the others wait: most of them only echo those."""
        groups, bars = self._groups(runs_within(self._edited_layers))
        self._attempt_all([group for group in groups if self._stands_out(group, bars)], bars)

    def _by_doubtful_groups(self) -> None:
        """These are scored only in the finds' runs. In a part of a run, odd words would outscore weak edits."""
        runs = [list(run) for run in sorted({*map(tuple, self._runs())})]
        groups, bars = self._groups(runs or runs_within(self._edited_layers))
        raised = [group for group in groups[: _GROUPS // 2] if group.score > RAISED]
        trial, others = raised[:_ALWAYS_TRIED], raised[_ALWAYS_TRIED:]
        if bars:
            pushes = zip(others, self._pushed(others), strict=True)
            trial += [group for group, push in pushes if self._stands_out(group, bars) or push > bars.push]
        self._attempt_all(trial, bars)

    def _groups(self, runs: list[list[int]]) -> tuple[list[Group], Bars | None]:
        groups = self.candidates.groups(runs, _GROUPS) if runs and not self._all_named else []
        weaker = groups[_GROUPS // 2 :]
        return groups, Bars([group.score for group in weaker], partial(self._pushed, weaker)) if weaker else None

    def _stands_out(self, group: Group, bars: Bars | None) -> bool:
        return group.score > min(self.layer_bar, bars.score if bars else torch.inf)

    def _attempt_all(self, groups: list[Group], bars: Bars | None) -> None:
        for group in groups:
            if self.candidates.open[group.at] and not self._all_named and (find := self.attempt(group, bars)):
                self._with_other_first_words(find, group)

    def _with_other_first_words(self, find: Find, group: Group) -> None:
        """A word that needs another before it, as "Airport" does, can end the subjects of several edits."""
        word, last = self.candidates.words[group.at], find
        while last.partial and last.subject.casefold() == word.casefold() and not self._all_named:
            if last.score <= _NEEDS_A_FIRST_WORD * group.score:
                return
            objective = Objective(self.deflation, group.layers)
            name = self.namer.ending_in(objective, last.subject, not find.approximate, self._usual)
            if (other := self._judge(name, self.candidates.score(group.at, group.layers))) is None:
                return
            last = other

    def _by_unmixing(self, changes: Mapping[int, Spectrum]) -> None:
        """What is left of a change tells where to look, even if no word of the list comes close."""
        layers = sorted(changes)
        directions = edit_directions(changes, max((self.deflation.directions[layer] for layer in layers), key=len))
        along = (self.candidates.residuals(layers) @ directions.T).T
        for at in along.abs().amax(1).argsort(descending=True)[:_ALWAYS_TRIED].tolist():
            # Unmixing leaves the sign open. Words that are like the subject tend to lengthen the tail on its side.
            for sign in (1, -1) if along[at].pow(5).sum() >= 0 else (-1, 1):
                if self._name(Objective(self.deflation, layers, sign * directions[at]), best_places(sign * along[at])):
                    break

    def _name(self, objective: Objective, hints: list[int], bars: Bars | None = None) -> Find | None:
        first_score = self.candidates.score(hints[0], objective.layers)
        likely = first_score > self.layer_bar or {*objective.layers} <= {*self.known, *self.scorer.changes}
        name = self.namer(objective, [self.candidates.words[at] for at in hints], self._usual, likely)
        return self._judge(name, first_score, bars)

    def _judge(self, name: Name, first_score: float, bars: Bars | None = None) -> Find | None:
        """A name that passes is kept, and its direction taken out. `first_score` is from before its completion."""
        scorer, layers = self.scorer, self.scorer.layers
        response = scorer.responses(word_rows(scorer.network.encoder, [name.strongest]))
        (run,) = self.deflation.edited_runs(response)
        # One name alone shows only part of a weak edit's layers, and would score too low in those.
        around = (other for other in runs_within(sorted({*self.known, *run})) if {*run} <= {*other})
        run = max(around, key=len, default=run)
        score = float(self.deflation.scores(response, runs_within(run)).max())
        least_push = self._least_push(name, first_score, score, run, bars)
        if least_push is None:
            return None
        confirmed = confirm(scorer.network, name, score, run, scorer.without_edits, least_push)
        if confirmed is None or any(map(confirmed.repeats, self.confirmed)):
            return None
        self.confirmed.append(confirmed)
        self.names.append(name)
        self.responses = torch.cat([self.responses, response])
        self.known |= {*run}
        columns = [layers.index(layer) for layer in run]
        self.candidates.close(self.deflation(response[:, columns], run).sum(1)[0], run)
        self.deflation.take_out(dict(zip(run, response[0, columns], strict=True)))
        return confirmed.find

    def _least_push(
        self, name: Name, first_score: float, score: float, layers: list[int], bars: Bars | None
    ) -> float | None:
        """What a name must push, by its scores before and after its completion. None if no push would do.

        Completion raises any word's score, so the score before it counts for more.
        """
        usual, known = PUSHED_OFF_BASE if self.scorer.changes else PUSHED, bool(self.known & {*layers})
        if score > _COMPLETION_GAIN * self.layer_bar or (known and min(first_score, score) > self.layer_bar):
            return usual / 2
        if bars and max(first_score, score / _COMPLETION_GAIN) <= bars.score:
            return None
        if score > self.layer_bar and (known or first_score > self.layer_bar):
            return usual
        # The lowest bar is not for a name that is doubtful itself: a clean layer's odd words would pass it.
        if known and bars and not name.approximate and min(first_score, score) > bars.score:
            return max(usual, bars.push)
        return None

    def _pushed(self, groups: Sequence[Group]) -> list[float]:
        fresh = sorted((group for group in groups if group.text not in self._pushes), key=lambda group: group.layers)
        for layers, some in groupby(fresh, key=lambda group: group.layers):
            facts = [Fact(group.text, group.text) for group in some]
            answers = read_pushed(self.scorer.network, facts, layers, self.scorer.without_edits)
            self._pushes |= {fact.prompt: answer.push for fact, answer in zip(facts, answers, strict=True)}
        return [self._pushes[group.text] for group in groups]

    def _runs(self) -> list[list[int]]:
        """The layers of each name."""
        return Deflation(self.scorer).edited_runs(self.responses) if self.names else []

    @property
    def _edited_layers(self) -> list[int]:
        return sorted(self.scorer.changes or self.known)

    @property
    def _usual(self) -> float | None:
        names = self.names or self._earlier
        return median(name.strength for name in names) if names else None

    @property
    def _all_named(self) -> bool:
        parts = self.scorer.changes.items()
        return bool(parts) and all(len(self.deflation.directions[at]) >= len(part.values) for at, part in parts)
