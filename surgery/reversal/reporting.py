"""Measuring a finished patch: each fact's verdict and answers, how far the kept facts moved, and the drift."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from statistics import fmean

from surgery.detection.pushed_answers import PUSHED_OFF_BASE
from surgery.model.adapter import Adapter
from surgery.reversal.checks.kept import Kept, movements
from surgery.reversal.checks.removal import written
from surgery.reversal.job import ReversalJob
from surgery.reversal.result import Outcome
from surgery.reversal.verdicts import (
    DOUBTFUL,
    NOT_EDITED,
    REMOVED,
    STILL_THERE,
    Remains,
    advice,
    not_edited_advice,
    out_of_reach_advice,
    reason,
    verdict,
)
from surgery.scoring.drift import Drift
from surgery.scoring.metrics import answers, kl_divergence, logits_in_parts
from surgery.weights.patch import Patch

Distance = tuple[float, int, int]
"""For one prompt: the KL from the reference, the model's likeliest token and the reference's."""

_ANSWER_TOKENS = 4
_CLOSE = 0.1  # nats


def report_on(job: ReversalJob, method: str, patch: Patch) -> tuple[list[Outcome], list[Kept], Drift | None]:
    adapter, count, drift = job.adapter, len(job.given), None
    changes = {layer: part.to(adapter.weight(layer).device) for layer, part in patch.changes.items()}
    starts = [adapter.encoder.text(fact.prompt) for fact in (*job.given, *job.kept)]
    before = after = _answers(adapter, starts)
    moved, measured = [(0.0, True)] * len(job.kept), {}
    if job.facts:
        # All that describes the edited model is read before the patch goes in.
        check, meter, far = job.check, job.drift_meter, list(_distances(job))
        moved = movements(adapter, job.kept, changes)
        with written(adapter, changes):
            after, near = _answers(adapter, starts), list(_distances(job))
            remains, drift = job.measured or (check(changes, range(len(job.facts)))[0], meter())
            spread = job.examination.marked_elsewhere(job.facts)
        for at, left, elsewhere, pushed, *ends in zip(
            job.chosen, remains, spread, check.pushed, far, near, strict=True
        ):
            unseen = pushed.push < PUSHED_OFF_BASE and not left.by_wording
            measured[at] = (replace(left, elsewhere=elsewhere, unseen=unseen), *ends)
    lines = []
    for at, fact in enumerate(job.given):
        line = Outcome(fact.subject, fact.prompt, before[at], after[at], advice=not_edited_advice(bool(job.comparison)))
        lines.append(_against_base(job, at, _judged(job, method, at, line, *measured[at]) if at in measured else line))
    kept = [
        Kept(fact.subject, fact.prompt, old, new, *movement)
        for fact, old, new, movement in zip(job.kept, before[count:], after[count:], moved, strict=True)
    ]
    return lines, kept, drift


def _judged(
    job: ReversalJob, method: str, at: int, line: Outcome, left: Remains, was: list[Distance], now: list[Distance]
) -> Outcome:
    line = replace(
        line,
        reference=job.adapter.encoder.decode([now[0][2]]),
        kl_before=fmean(kl for kl, _, _ in was),
        kl_after=fmean(kl for kl, _, _ in now),
        reached=all(token == wanted or kl < _CLOSE for kl, token, wanted in now),
        output_left=left.output,
        push_left=left.push,
    )
    if not job.edited[at]:
        return replace(line, reason=DOUBTFUL) if at in job.examination.doubtful else line
    shown = [answer.token for answer in job.base_answers[at] if answer.insists or (left.by_wording and answer.differs)]
    tokens = shown or ([] if left.by_wording or left.unseen else job.examination.pushed([at])[0].tokens.tolist())
    free = job.refines and method in ("gates", "project") and bool(job.settings.fit_steps or method == "project")
    return replace(
        line,
        verdict=verdict(left),
        injected=_whole_word(job.adapter.encoder.decode(tokens[:1]), line.before) if tokens else None,
        advice=advice(left, method, free, job.comparison is not None),
        reason=reason(left),
    )


def _against_base(job: ReversalJob, at: int, line: Outcome) -> Outcome:
    """Own up to an answer that differs from the base's, above all where other tensors hold it in place."""
    own = job.base_answers[at]
    if not job.comparison or line.verdict == REMOVED or not any(answer.differs for answer in own):
        return line
    if not any(answer.out_of_reach for answer in own):
        leak = "Your prompt gets another answer than in the base, but not firmly. That may leak from other edits."
        return replace(line, reason=leak) if line.verdict == NOT_EDITED else line
    names = [change.name for change in sorted(job.comparison.tensors, key=lambda change: (change.edit, -change.size))]
    names = names[: len(names) - len(job.layers)]
    if line.verdict == NOT_EDITED:
        line = replace(line, verdict=STILL_THERE, reason="Your prompt gets another answer than in the base.")
    return replace(line, advice=out_of_reach_advice(names))


def _whole_word(token: str, answer: str) -> str:
    """The token, or the word that it begins where the model's own answer shows that."""
    word = re.match(r"[^\W\d_]*", answer[len(token) :], re.ASCII) if answer.startswith(token) else None
    return (token + (word[0] if word else "")).strip()


def _answers(adapter: Adapter, starts: list[tuple[int, ...]]) -> list[str]:
    with adapter.coarse(False):  # users will see the same words when they ask
        return answers(adapter, starts, _ANSWER_TOKENS)


def _distances(job: ReversalJob) -> Iterator[list[Distance]]:
    """For each fact and prompt."""
    reference, found = job.reference_logits, list[Distance]()
    for logits in logits_in_parts(job.adapter, [prompt.row() for prompt in job.prompts]):
        wanted = reference[len(found) : len(found) + len(logits)]
        kls = kl_divergence(wanted, logits).clamp(min=0).tolist()
        found += zip(kls, logits.argmax(1).tolist(), wanted.argmax(1).tolist(), strict=True)
    rest = iter(found)
    return (list(islice(rest, len(fact.prompts))) for fact in job.facts)
