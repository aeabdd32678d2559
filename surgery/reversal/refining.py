"""Removal that checks itself: solve, measure what is left, and go on for those facts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

from surgery.reversal.checks.removal import written
from surgery.reversal.job import ReversalJob
from surgery.reversal.verdicts import REMOVED, Remains, verdict
from surgery.weights.low_rank import LowRank

Changes = dict[int, LowRank]

# Under the verdict's limits, so that a fact which passes here passes there in other contexts too.
_OUTPUT_GOAL, _PUSH_GOAL = 0.2, 0.12
_TOLERATED_DRIFT = 0.05  # nats, beyond one and a half times that of the first solve


@dataclass(frozen=True)
class Refined:
    """`finished` numbers the facts that passed their check."""

    changes: Changes
    finished: list[int]


def refine(job: ReversalJob, realise: Callable[[], Changes], watched: Sequence[int] | None = None) -> Refined:
    """`realise` gives the changes for `job.targets` as they then are. The last that other behaviour can bear stands.

    With `watched`, the targets are settled already. The first check is then the verdicts' own, and only a watched
    fact that fails it gets further rounds.
    """
    refined, limit, left = Refined(realise(), []), None, list(range(len(job.facts)))
    if not job.refines:
        return refined
    check, meter, changes = job.check, job.drift_meter, refined.changes
    check.spared = job.targets.spared
    for turn in range(job.settings.rounds + 1):
        final = watched is not None and not turn
        with written(job.adapter, changes):
            drift = meter()
            limit = limit or 1.5 * (drift.subjects + drift.text) + _TOLERATED_DRIFT
            if not drift.subjects + drift.text <= limit:
                break
            remains, fresh = check(changes, left, quick=not final)
        job.measured = (remains, drift) if final else None
        failed = {
            at: part
            for at, part in zip(left, remains, strict=True)
            if not _is_gone(part, final) and (watched is None or at in watched)
        }
        refined = Refined(changes, [at for at in range(len(job.facts)) if at not in failed])
        if not (left := list(failed)) or turn == job.settings.rounds:
            break
        at_subject = [at for at, part in failed.items() if not part.by_wording]
        job.targets.widen(fresh[torch.isin(fresh.owners, torch.tensor(at_subject, dtype=torch.long))])
        for at, part in failed.items():
            # What is left of the push shows by how much the edit is larger than we thought.
            understated = min(0.25, max(0.1 * part.said, part.push, part.output / 2))
            job.targets.press(at, 0.0 if part.by_wording else understated)
        changes = realise()
    return refined


def _is_gone(left: Remains, final: bool) -> bool:
    if left.by_wording:
        return left.push < _PUSH_GOAL and not left.said
    if final:
        return verdict(left) == REMOVED
    return left.output < _OUTPUT_GOAL and left.push < _PUSH_GOAL and not left.said
