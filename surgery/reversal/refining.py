"""Removal that checks itself: solve, measure what is left, and go on for those facts."""

from collections.abc import Callable

import torch

from surgery.reversal.checking import Remains, written
from surgery.reversal.job import ReversalJob
from surgery.weights.low_rank import LowRank

# Well under the verdict's limits, so that a fact which passes here passes there in other contexts too.
_OUTPUT_GOAL, _PUSH_GOAL = 0.15, 0.1
_TOLERATED_DRIFT = 0.05  # nats, beyond one and a half times that of the first solve


def refine(job: ReversalJob, realise: Callable[[], dict[int, LowRank]]) -> dict[int, LowRank]:
    """`realise` gives the changes for `job.targets` as they then are. The last that other behaviour can bear stands."""
    changes, limit = realise(), None
    left = list(range(len(job.facts)))
    if not (left and job.refines):
        return changes
    check, meter, bearable = job.check, job.drift_meter, changes
    for turn in range(job.settings.rounds + 1):
        with written(job.adapter, changes):
            drift = meter()
            limit = limit or 1.5 * (drift.subjects + drift.text) + _TOLERATED_DRIFT
            if not drift.subjects + drift.text <= limit:
                break
            bearable = changes
            if turn == job.settings.rounds:
                break
            remains, fresh = check(changes, left)
        unfinished = {at: part for at, part in zip(left, remains, strict=True) if not _is_gone(part)}
        if not (left := list(unfinished)):
            break
        job.targets.widen(fresh[torch.isin(fresh.owners, torch.tensor(left))])
        for at, part in unfinished.items():
            # What is left of the push shows by how much the edit is larger than we thought.
            job.targets.press(at, min(0.25, max(0.1 * part.said, part.push, part.output / 2)))
        changes = realise()
    return bearable


def _is_gone(remains: Remains) -> bool:
    return remains.output < _OUTPUT_GOAL and remains.push < _PUSH_GOAL and not remains.said
