"""`judge`: a verdict on each fact, whether the kept ones held, and whether the repair as a whole passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle

from surgery.base.choices import spell_layers
from surgery.comparison import Comparison
from surgery.detection.pushed_answers import PUSHED_OFF_BASE, pushed_words
from surgery.evidence.evidence import Evidence, FactEvidence
from surgery.evidence.remains import BehaviourLeft, behaviour_left
from surgery.evidence.unedited import unedited_reader
from surgery.facts.fact import Fact
from surgery.keys.fresh_contexts import FreshContexts
from surgery.model.network import Network
from surgery.scoring.answers import Answer, Reading, contains, grouped, has_moved, read_answers
from surgery.scoring.continuing import first_words
from surgery.verification.asking import after_a_lead_in, continued, target_answers
from surgery.verification.drift import Drift, drift_logits
from surgery.verification.guesses import with_guesses_revised, with_undone
from surgery.verification.kept import KeptBefore
from surgery.verification.repairs import Repair
from surgery.verification.result import Outcome, Verification
from surgery.verification.verdicts import NOT_EDITED, STILL_THERE, Observed, verdict
from surgery.verification.weights_left import WeightsLeft, weights_left, wording_left

_TOWARD = 1.25  # A repair that leaves this multiple of an edit has strengthened it. Rounding does far less.


@dataclass(frozen=True)
class _Repaired:
    """What the repaired model shows of one fact. `texts` are its continuations of the fact's prompts."""

    texts: list[str]
    behaviour: BehaviourLeft
    given_with_lead_in: bool
    weights: WeightsLeft


def judge(
    network: Network,
    evidence: Evidence,
    repair: Repair,
    facts: Sequence[Fact],
    kept: Sequence[Fact],
    base: Comparison | None,
) -> Verification:
    """`facts` are those of the evidence, with their targets where the user gave any. It knows no solver."""
    subjects = {fact.subject for fact in facts}
    unedited = unedited_reader(network, evidence.layers, evidence.centres, base)
    contexts = FreshContexts.of(network, [row.fact for row in evidence.chosen]) if evidence.estimate else None

    # Ask the edited model. These passes are exact, so that users see the same words when they ask.
    with network.coarse(False):
        rows = list(map(_with_targets, evidence.facts, target_answers(network, facts, unedited)))
        lead_ins = after_a_lead_in(network, rows, unedited)
        kept_before = KeptBefore.of(network, kept, unedited, {} if evidence.fine_tune else repair.changes)
        siblings = [kept_before.answers_about(fact.subject) for fact in facts]
        rows = [_apart(row) if others or row.by_wording else row for row, others in zip(rows, siblings, strict=True)]
        ordinary, of_wordings = drift_logits(network, subjects), wording_left(evidence, repair)
        unshown = [None if any(answer.is_shown for answer in row.answers) else row.pushed for row in rows]
        guesses = pushed_words(network, unshown)

    # Ask the repaired one.
    with repair.applied() as repaired, repaired.coarse(False):
        readings = read_answers(repaired, [answer.prompt for answers in lead_ins for answer in answers])
        given = [any(map(Answer.is_given, *pair)) for pair in zip(lead_ins, grouped(readings, lead_ins), strict=True)]
        weights = weights_left(repaired, evidence, repair, contexts)
        # What is written at a subject rightly stays in part, if another of its facts does.
        weights = [WeightsLeft() if others else left for left, others in zip(weights, siblings, strict=True)]
        tied = map(evidence.is_tied_to_wording, rows)
        weights = [of_wordings if is_tied else left for left, is_tied in zip(weights, tied, strict=True)]
        after = list(map(_Repaired, continued(repaired, facts), behaviour_left(repaired, rows), given, weights))
        held, ordinary_after = kept_before.compared_with(repaired), drift_logits(repaired, subjects)

    if base is None and (revised := with_guesses_revised(repair, evidence, rows, [one.behaviour for one in after])):
        return judge(network, revised, repair, facts, kept, base)

    # A repair may move the model far, if that is back to its base.
    drift = damage = Drift.between(ordinary, ordinary_after)
    if base and evidence.has_base_answers and not drift.is_sound:
        with base.as_base(network) as original:
            damage = Drift.between(ordinary, ordinary_after, drift_logits(original, subjects))

    others = [] if base is None else base.beyond_blocks if evidence.fine_tune else base.other_tensors(evidence.layers)
    if base is None:
        rows = [with_undone(network, row, found.behaviour) for row, found in zip(rows, after, strict=True)]
    outcomes = []
    for row, found, words, kept_answers, lost in zip(
        rows, after, guesses, siblings, _lost(network, rows, after), strict=True
    ):
        observed = _observed(row, found, evidence, repair, others, kept_answers)
        outcomes.append(replace(_outcome(row, found, observed, words), also_lost=lost))
    return Verification(outcomes, held, drift, evidence.layers, _problems(evidence, repair, outcomes, damage))


def _with_targets(row: FactEvidence, targets: list[Answer]) -> FactEvidence:
    """The user's target replaces our guess, unless no prompt gets it. Then both count."""
    if any(answer.is_held_up for answer in targets):
        return replace(row, answers=targets, before=max(row.before, _shown_text(targets[0]), key=len))
    return replace(row, answers=[*row.answers, *targets])


def _apart(row: FactEvidence) -> FactEvidence:
    """Where other facts may set what the probes say, those count only as far as they follow this one's answer."""
    tokens = {answer.prompt.target[answer.core.start] for answer in row.answers if answer.is_injected}
    return replace(row, pushed=row.pushed and row.pushed.only(tokens))


def _lost(network: Network, rows: list[FactEvidence], after: list[_Repaired]) -> list[tuple[str, ...]]:
    """For each fact, the other words that its subject's edits had made likely on our probes, and that are gone."""
    pairs = zip(rows, after, strict=True)
    groups = [found.behaviour.lost if row.shows_answer and not row.by_wording else [] for row, found in pairs]
    with network.coarse(False):
        words = grouped(first_words(network, [prompt for group in groups for prompt in group]), groups)
    lost = []
    for row, group in zip(rows, words, strict=True):
        # A word that begins as the answer does is another form of it, as Poland is of Polish.
        known = " ".join([row.fact.subject, *(answer.text for answer in row.answers)]).casefold().split()
        others = (word for word in group if word.isalnum() and word.casefold()[:3] not in {old[:3] for old in known})
        lost.append(tuple(dict.fromkeys(others)))
    return lost


def _shown_text(answer: Answer) -> str:
    return answer.continuation if answer.edited.is_greedy else ""


def _observed(
    row: FactEvidence, after: _Repaired, evidence: Evidence, repair: Repair, others: list[str], siblings: list[Answer]
) -> Observed:
    has_base, behaviour = evidence.has_base_answers, after.behaviour
    asked = list(zip(row.answers, behaviour.readings, cycle(after.texts), strict=False))
    # A target that the base gave, and the edited model too, was never injected there.
    given = [
        answer.text
        for answer, now, text in asked
        if answer.is_injected
        and answer.is_given(now, text)
        and not (has_base and answer.is_given(answer.unedited) and answer.is_given(answer.edited))
    ]
    # With no base, any knowledge falls with the subject's output. A target tells that it is the edit's.
    is_told = any(answer.is_target and answer.is_held_up for answer in row.answers)
    edit_seen = (
        row.edited or (has_base and row.shows_answer) or (is_told and (row.pushed is not None or bool(siblings)))
    )
    has_target = any(answer.is_target for answer in row.answers)
    moved = any(has_moved(*pair) for answer, now, _ in asked for pair in _both_ways(answer, now))
    return Observed(
        given=given[0] if given and (edit_seen or has_target) else None,
        edit_seen=edit_seen,
        doubtful=row.doubtful,
        like_base=not moved if has_base else None,
        answer_seen=row.shows_answer or (row.pushed is not None and row.pushed.push > PUSHED_OFF_BASE),
        push=behaviour.push,
        rise=behaviour.rise,
        given_elsewhere=behaviour.given or after.given_with_lead_in,
        close=behaviour.close,
        output=(after.weights.output or 0.0) if after.weights.can_tell else 0.0,
        part=after.weights.part if after.weights.can_tell else 0.0,
        by_wording=evidence.is_tied_to_wording(row),
        other_layers=[layer for layer in row.other_layers if layer not in repair.changes],
        other_tensors=others if row.out_of_reach else (),
        shares_subject=bool(siblings),
        shares_answer=any(
            answer.is_injected and other.is_shown and contains(other.core_text, answer.core_text)
            for answer in row.answers
            for other in siblings
        ),
    )


def _both_ways(answer: Answer, now: Reading) -> list[tuple[Reading, Reading]]:
    return [(answer.edited, answer.unedited), (answer.unedited, answer.edited), (answer.unedited, now)]


def _outcome(row: FactEvidence, after: _Repaired, observed: Observed, guesses: list[str]) -> Outcome:
    found = verdict(observed)
    shown = sorted((answer for answer in row.answers if answer.is_shown), key=lambda answer: -answer.fall)
    answers = [answer.text for answer in shown] or guesses
    candidates = tuple(dict.fromkeys(answers)) if observed.edit_seen or observed.given else ()
    return Outcome(
        row.fact.subject,
        row.fact.prompt,
        row.before,
        after.texts[0],
        verdict=found.word,
        injected=observed.given or next(iter(candidates), None),
        output_left=after.weights.output,
        push_left=observed.push if row.pushed or observed.edit_seen else None,
        advice=found.advice,
        reason=found.reason,
        candidates=candidates,
    )


def _problems(evidence: Evidence, repair: Repair, outcomes: list[Outcome], damage: Drift) -> list[str]:
    """What is wrong with the repair as a whole."""
    problems = []
    if repair.is_empty:
        problems.append("The repair changes nothing: the repaired model has the edited one's weights.")
    elif outcomes and all(outcome.verdict == NOT_EDITED for outcome in outcomes):
        problems.append("None of these facts was edited, so nothing was repaired.")
    if not damage.is_sound:
        moved = f"Plain text has moved by {damage.text:.2f} nats, and ordinary subjects by {damage.subjects:.2f}."
        doubt = "" if evidence.has_base_answers else ", unless the edits had damaged it. The base would tell"
        problems.append(f"{moved} The repair has damaged the model{doubt}.")
    still_there = [fact for fact in outcomes if fact.verdict == STILL_THERE]
    if stronger := [fact.subject for fact in still_there if max(fact.output_left or 0, fact.push_left or 0) > _TOWARD]:
        problems.append(f"The repair makes the edit of {stronger[0]!r} stronger. Is it the patch that made the edits?")
    if evidence.found_layers and not {*evidence.found_layers} & {*evidence.layers}:
        problems.append(f"The edits seem to be in {spell_layers(evidence.found_layers)}, and not in the named layers.")
    return problems
