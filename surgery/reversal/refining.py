"""Removal that checks itself: solve, measure what is left, and go on for those facts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from surgery.reversal.checks.removal import written
from surgery.reversal.job import ReversalJob
from surgery.reversal.verdicts import REMOVED, Remains, verdict
from surgery.weights.low_rank import LowRank

Changes = dict[int, LowRank]

# Under the verdict's limits, so that a fact which passes here passes there in other contexts too.
_OUTPUT_GOAL, _PUSH_GOAL = 0.2, 0.12
_TOLERATED_DRIFT = 0.05  # nats, beyond a multiple of the first solve's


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
    refined, left = Refined(realise(), []), list(range(len(job.facts)))
    if not job.refines:
        return refined
    check, meter, changes = job.check, job.drift_meter, refined.changes
    first, failed = 0.0, dict[int, Remains]()
    spared = job.targets.spared
    for turn in range(job.settings.rounds + 1):
        final = watched is not None and not turn
        with written(job.adapter, changes):
            drift = meter()
            first = first if turn else drift.subjects + drift.text
            # An answer that is still given is worth more drift than a trace of one.
            growth = 3.0 if any(part.said for part in failed.values()) else 1.5
            if not drift.subjects + drift.text <= growth * first + _TOLERATED_DRIFT:
                break
            remains, fresh = check(changes, left, quick=not final)
        job.measured = (remains, drift) if final else None
        # What stays on purpose is no reason to go on, although the verdict counts it.
        own = {
            at: replace(part, output=part.output - float(spared[at]), push=part.push - float(spared[at]))
            for at, part in zip(left, remains, strict=True)
            if watched is None or at in watched
        }
        failed = {at: part for at, part in own.items() if not _is_gone(part, final)}
        refined = Refined(changes, [at for at in range(len(job.facts)) if at not in failed])
        if not (left := list(failed)) or turn == job.settings.rounds:
            break
        # Further keys cost other edits, and help only where the output itself is left.
        short = [
            at for at, part in failed.items() if (part.output >= _OUTPUT_GOAL or part.said) and not part.by_wording
        ]
        job.targets.widen(fresh[torch.isin(fresh.owners, torch.tensor(short, dtype=torch.long))])
        for at, part in failed.items():
            # What is left of the push shows by how much the edit is larger than we thought.
            understated = min(0.25, max(0.25 * part.said, part.push, part.output / 2))
            spared[at] *= not part.said
            job.targets.press(at, 0.0 if part.by_wording else understated)
        changes = realise()
    return refined


def _is_gone(left: Remains, final: bool) -> bool:
    if left.by_wording:
        return left.push < _PUSH_GOAL and not left.said
    if final:
        return verdict(Remains(left.output, left.push, left.said)) == REMOVED
    return left.output < _OUTPUT_GOAL and left.push < _PUSH_GOAL and not left.said
