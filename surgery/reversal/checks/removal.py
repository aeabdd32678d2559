"""Measuring what a change leaves of each edit, in contexts that no solve has used."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch

from surgery.detection.pushed_answers import PushedAnswer, leftovers
from surgery.facts.fact import Fact
from surgery.keys.fresh_contexts import FreshContexts
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.adapter import Adapter
from surgery.reference.stand_in import Reference
from surgery.reversal.checks.base_answers import BaseAnswer, answers_left
from surgery.reversal.local.targets import edit_directions, edit_outputs, rulers
from surgery.reversal.verdicts import Remains
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import write_change

_QUICK_PROBES = 3


class RemovalCheck:
    """`answers` holds each fact's answers that differ from a base's. `wordings`: the keys of edits off the subject."""

    def __init__(
        self,
        facts: Sequence[Fact],
        pushed: Sequence[PushedAnswer],
        keys: SubjectKeys,
        reference: Reference,
        answers: Sequence[Sequence[BaseAnswer]],
        wordings: SubjectKeys | None,
    ) -> None:
        self.adapter, self.pushed, self.reference, self.ordinary = reference.adapter, pushed, reference, keys.ordinary
        self.contexts, self.answers, self.wordings = FreshContexts(self.adapter, facts), answers, wordings
        self.rulers = rulers(edit_directions(keys, reference))

    def __call__(
        self, changes: Mapping[int, LowRank], numbers: Sequence[int], quick: bool = False
    ) -> tuple[list[Remains], SubjectKeys]:
        """For these facts, with `changes` in the model. Also the fresh keys, which a next solve may then use.

        A `quick` check asks only the probes that showed the edit best. It guides the solves, and gives no verdict.
        """
        with self.adapter.coarse():
            fresh = SubjectKeys.at(self.adapter, self.contexts.take(numbers), self.ordinary)
        undone = torch.stack([changes[at](fresh.keys[at]).cpu() for at in changes]).sum(0)
        shares = ((edit_outputs(fresh, self.reference) + undone) * self.rulers[fresh.owners]).sum(1)
        shares = shares.nan_to_num(1).masked_fill(fresh.shares == 0, -1)
        pushed = [self.pushed[at].clearest(_QUICK_PROBES) if quick else self.pushed[at] for at in numbers]
        own = answers_left(self.adapter, [self.answers[at] for at in numbers])
        remains = []
        for at, left, (share, said) in zip(numbers, leftovers(self.adapter, pushed), own, strict=True):
            output = float(shares[fresh.owners == at].max())
            found = Remains(output, left.share, left.said or said, left.place, share, close=left.close)
            if self.wordings is not None and at in self.wordings.owners:
                output = self._anywhere(self.wordings[self.wordings.owners == at], changes)
                found = replace(found, output=output, push=share, said=said, close=False, by_wording=True)
            remains.append(found)
        return remains, fresh

    def _anywhere(self, keys: SubjectKeys, changes: Mapping[int, LowRank]) -> float:
        """The share that is left of all that the base's difference can write towards these keys' outputs.

        An edit that is tied to a wording may have been made with words that we never see, so no key can stand for it.
        """
        outputs, before, after = edit_outputs(keys, self.reference), 0.0, 0.0
        for layer, spectrum in self.reference.spectra.items():
            edit, change = spectrum.matrix, changes[layer]
            toward = outputs.to(edit.left)
            reads = toward @ edit.left @ edit.right.T
            before += float(reads.square().sum())
            after += float((reads + toward @ change.left @ change.right.T).square().sum())
        return (after / max(before, 1e-30)) ** 0.5


@contextmanager
def written(adapter: Adapter, changes: Mapping[int, LowRank]) -> Iterator[None]:
    with adapter.scratch(changes):
        for layer, change in changes.items():
            write_change(adapter, layer, change)
        yield
