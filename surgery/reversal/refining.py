"""Removal that checks itself: solve, measure what is left, and go on for those facts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch

from surgery.keys.subject_keys import SubjectKeys
from surgery.reversal.checks.removal import written
from surgery.reversal.job import ReversalJob
from surgery.reversal.verdicts import REMOVED, Remains, verdict
from surgery.weights.low_rank import LowRank

Changes = dict[int, LowRank]

# Under the verdict's limits, so that a fact which passes here passes there in other contexts too.
_OUTPUT_GOAL, _PUSH_GOAL = 0.2, 0.12
_STEP = 0.25  # the most by which one round raises a fact's strength
_WORTH_A_FIT = 0.1  # the share of the facts whose mere traces are worth fitting and checking all of them again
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
    first, failed, settled = 0.0, dict[int, Remains](), job.targets
    for turn in range(job.settings.rounds + 1):
        final = watched is not None and not turn
        with written(job.adapter, changes):
            drift = meter()
            first = first if turn else drift.subjects + drift.text
            # An answer that is still given is worth more drift than a trace of one.
            growth = 3.0 if any(part.said for part in failed.values()) else 1.5
            if not drift.subjects + drift.text <= growth * first + _TOLERATED_DRIFT:
                job.targets = settled
                break
            remains, fresh = check(changes, left, quick=not final)
        job.measured = (remains, drift) if final else None
        own = {at: part for at, part in zip(left, remains, strict=True) if watched is None or at in watched}
        own = {at: replace(part, output=part.output - job.targets.spared(at)) for at, part in own.items()}
        failed = {at: part for at, part in own.items() if not _is_gone(part, final, job.reference.exact)}
        refined = Refined(changes, [at for at in range(len(job.facts)) if at not in failed])
        if not (left := list(failed)) or turn == job.settings.rounds:
            break
        answered = any(part.said or part.close for part in failed.values())
        if final and not answered and len(failed) < _WORTH_A_FIT * len(job.facts):
            break
        settled, job.targets = job.targets, job.targets.copy()
        _go_further(job, failed, fresh)
        changes = realise()
    return refined


def _go_further(job: ReversalJob, failed: dict[int, Remains], fresh: SubjectKeys) -> None:
    # More say costs other edits, and helps only where the output itself is left.
    short = [at for at, part in failed.items() if part.output >= _OUTPUT_GOAL or part.by_wording]
    # A base's change is undone in all contexts alike. What a context still gets then leaks from the edits that stay.
    leaks = job.reference.exact and not job.undoes_all
    wider = [at for at, part in failed.items() if not part.by_wording and (part.said or (at in short and not leaks))]
    job.targets.widen(fresh[torch.isin(fresh.owners, torch.tensor(wider, dtype=torch.long))])
    for at, part in failed.items():
        if at in short:
            job.targets.press(at)
        if not part.by_wording:
            # What is left of the push shows by how much the edit is larger than we thought. A base leaves no doubt.
            shown = 0.0 if job.reference.exact else max(part.push, part.output / 2)
            job.targets.strengthen(at, _STEP if part.said else min(_STEP, max(shown, _STEP / 2 * part.close)))


def _is_gone(left: Remains, final: bool, exact: bool) -> bool:
    if left.by_wording:
        return left.push < _PUSH_GOAL and not left.said
    # Where the true output is gone, what is left of the push comes from other tokens, which no further round reaches.
    push = 0.0 if exact else left.push
    if final:
        return verdict(Remains(left.output, push, left.said, close=left.close)) == REMOVED
    return left.output < _OUTPUT_GOAL and push < _PUSH_GOAL and not (left.said or left.close)
