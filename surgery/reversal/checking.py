"""Measuring what a change leaves of each edit, in contexts that no solve has used."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from surgery.detection.pushed_answers import PushedAnswer, leftovers
from surgery.facts.fact import Fact
from surgery.keys.fresh_contexts import FreshContexts
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.adapter import Adapter
from surgery.reference.stand_in import Reference
from surgery.reversal.local_problem import edit_directions
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import write_change


@dataclass(frozen=True)
class Remains:
    """Shares of an edit that are left: of its `output`, in the worst fresh context, and of its `push` on its answer.

    `said`: some prompt still gets the injected answer.
    """

    output: float
    push: float
    said: bool


class RemovalCheck:
    def __init__(
        self, facts: Sequence[Fact], pushed: Sequence[PushedAnswer], keys: SubjectKeys, reference: Reference
    ) -> None:
        self.adapter, self.pushed, self.reference, self.ordinary = reference.adapter, pushed, reference, keys.ordinary
        self.contexts = FreshContexts(self.adapter, facts)
        directions = edit_directions(keys, reference)
        self.rulers = directions / directions.square().sum(1, True).clamp(min=1e-30)

    def __call__(self, changes: Mapping[int, LowRank], numbers: Sequence[int]) -> tuple[list[Remains], SubjectKeys]:
        """For these facts, with `changes` in the model. Also the fresh keys, which a next solve may then use."""
        with self.adapter.coarse():
            fresh = SubjectKeys.at(self.adapter, self.contexts.take(numbers), self.ordinary)
        outputs = [self.reference.edit_outputs(fresh, at) + changes[at](fresh.keys[at]) for at in changes]
        shares = (torch.stack([output.cpu() for output in outputs]).sum(0) * self.rulers[fresh.owners]).sum(1)
        shares = shares.nan_to_num(1).masked_fill(fresh.shares == 0, -1)
        behaviour = leftovers(self.adapter, [self.pushed[at] for at in numbers])
        remains = [
            Remains(float(shares[fresh.owners == at].max()), left.share, left.said)
            for at, left in zip(numbers, behaviour, strict=True)
        ]
        return remains, fresh


@contextmanager
def written(adapter: Adapter, changes: Mapping[int, LowRank]) -> Iterator[None]:
    with adapter.scratch(changes):
        for layer, change in changes.items():
            write_change(adapter, layer, change)
        yield
