"""All that the edited model tells of some candidate facts, each part read when it is first needed."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch

from surgery.detection.edit_sites import OUTSTANDING, RAISED, edited_layers, looks_edited
from surgery.detection.evidence import Evidence, EvidenceReader
from surgery.detection.gains import ChangeGains, WeightGains
from surgery.detection.pushed_answers import PushedAnswer, ablation, read_pushed, without
from surgery.facts.fact import Fact
from surgery.model.adapter import Adapter
from surgery.model.passes.interface import Shift
from surgery.weights.spectrum import Spectrum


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
        if changes is not None:
            layers = [layer for layer in self._searched if layers is None or layer in layers]
        self.layers = edited_layers(adapter, self.reader.centres, facts, self.evidence) if layers is None else layers

    @cached_property
    def reader(self) -> EvidenceReader:
        if self.changes is None:
            return EvidenceReader(self.adapter, WeightGains(self.adapter, self._searched))
        return EvidenceReader(self.adapter, ChangeGains({layer: self.changes[layer] for layer in self._searched}))

    @cached_property
    def evidence(self) -> Evidence:
        return self.reader(self.facts, self.progress)

    @cached_property
    def scores(self) -> list[float]:
        """Each subject's evidence in the layers; with none, the strongest anywhere."""
        return self.evidence.best_runs(self.layers or None)[0].tolist() if self._searched else [0.0] * len(self.facts)

    @cached_property
    def edited(self) -> list[bool]:
        if not self.layers:
            return [False] * len(self.facts)
        unsure = [at for at, score in enumerate(self.scores) if RAISED < score <= OUTSTANDING]
        pushes = {at: answer.push for at, answer in zip(unsure, self.pushed(unsure), strict=True)}
        return [
            looks_edited(score, pushes.get(at, 0), self.changes is not None) for at, score in enumerate(self.scores)
        ]

    def marked_elsewhere(self, facts: Sequence[Fact]) -> list[bool]:
        """Whether each subject stands out in another layer, in the model as it is now. A neighbour needs less."""
        others = [layer for layer in self._searched if layer not in self.layers]
        if not others:
            return [False] * len(facts)
        bars = [RAISED + 1 if {layer - 1, layer + 1} & {*self.layers} else OUTSTANDING for layer in others]
        return (self.reader(facts, among=others).gain[:, others] > torch.tensor(bars)).any(1).tolist()

    @property
    def without_edits(self) -> Shift:
        return ablation(self.adapter, self.reader.centres) if self.changes is None else without(self.changes)

    def pushed(self, numbers: Sequence[int]) -> list[PushedAnswer]:
        if missing := [at for at in numbers if at not in self._pushed]:
            read = read_pushed(self.adapter, [self.facts[at] for at in missing], self.layers, self.without_edits)
            self._pushed.update(zip(missing, read, strict=True))
        return [self._pushed[at] for at in numbers]
