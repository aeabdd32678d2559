"""With no base, an injected answer is our guess. The words that a repair takes away can correct it."""

from collections.abc import Sequence
from dataclasses import replace

from surgery.evidence.evidence import Evidence, FactEvidence
from surgery.evidence.remains import BehaviourLeft
from surgery.model.network import Network
from surgery.scoring.answers import Answer, Reading, answer_within, read_answers, taken_by_repair
from surgery.verification.repairs import Repair


def with_undone(network: Network, row: FactEvidence, left: BehaviourLeft) -> FactEvidence:
    """For an edit whose prompts showed no answer at all."""
    if row.shows_answer or not row.edited:
        return row
    pairs = zip(row.answers, left.readings, strict=True)
    undone = [answer_within(network.encoder, old.prompt, old.edited, now, old.is_target) for old, now in pairs]
    return replace(row, answers=[new if new.is_held_up else old for old, new in zip(row.answers, undone, strict=True)])


def with_guesses_revised(
    repair: Repair, evidence: Evidence, rows: Sequence[FactEvidence], behaviours: Sequence[BehaviourLeft]
) -> Evidence | None:
    """None unless the repaired model still gives a guess, while other words of that text have fallen further."""
    standing = [
        answer
        for row, left in zip(rows, behaviours, strict=True)
        for answer, now in zip(row.answers, left.readings, strict=True)
        if row.edited and _is_standing_guess(answer, now)
    ]
    if not standing:
        return None
    with repair.applied() as repaired, repaired.coarse(False):
        readings = read_answers(repaired, [answer.whole for answer in standing])
        taken = [taken_by_repair(repaired.encoder, *pair) for pair in zip(standing, readings, strict=True)]
    better = {
        old.whole: new for old, new in zip(standing, taken, strict=True) if new.is_held_up and new.fall > old.fall
    }
    facts = [replace(row, answers=[better.get(old.whole, old) for old in row.answers]) for row in evidence.facts]
    return replace(evidence, facts=facts) if better else None


def _is_standing_guess(answer: Answer, now: Reading) -> bool:
    return answer.is_held_up and not answer.is_target and answer.gap(now) == 0
