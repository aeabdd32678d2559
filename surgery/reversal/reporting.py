"""Measuring a finished patch: each fact's verdict and answers, and the drift."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from statistics import fmean

from surgery.model.adapter import Adapter
from surgery.reversal.checking import written
from surgery.reversal.job import ReversalJob
from surgery.reversal.result import Outcome
from surgery.reversal.verdicts import NOT_EDITED, advice, verdict
from surgery.scoring.drift import Drift
from surgery.scoring.metrics import answers, kl_divergence, logits_in_parts
from surgery.weights.patch import Patch

_ANSWER_TOKENS = 4
_CLOSE = 0.1  # nats


def report_on(job: ReversalJob, method: str, patch: Patch) -> tuple[list[Outcome], Drift | None]:
    adapter, with_base = job.adapter, job.changes is not None
    starts = [adapter.encoder.text(fact.prompt) for fact in job.given]
    before = _answers(adapter, starts)
    untouched = advice(NOT_EDITED, method, False, with_base)
    lines = [
        Outcome(fact.subject, fact.prompt, text, text, advice=untouched)
        for fact, text in zip(job.given, before, strict=True)
    ]
    if not job.facts:
        return lines, None
    # All that describes the edited model is read before the patch goes in.
    check, meter, edited, far = job.check, job.drift_meter, job.examination.edited, list(_distances(job))
    with written(
        adapter, changes := {layer: part.to(adapter.weight(layer).device) for layer, part in patch.changes.items()}
    ):
        after, near, drift = _answers(adapter, starts), list(_distances(job)), meter()
        remains, spread = check(changes, range(len(job.facts)))[0], job.examination.marked_elsewhere(job.facts)
    lines = [replace(line, after=text) for line, text in zip(lines, after, strict=True)]
    free = job.refines and method in ("gates", "project") and bool(job.settings.fit_steps or method == "project")
    for at, left, elsewhere, pushed, was, now in zip(job.chosen, remains, spread, check.pushed, far, near, strict=True):
        word = verdict(left.output, left.push, left.said, elsewhere) if edited[at] else NOT_EDITED
        lines[at] = replace(
            lines[at],
            reference=adapter.encoder.decode([now[0][2]]),
            kl_before=fmean(kl for kl, _, _ in was),
            kl_after=fmean(kl for kl, _, _ in now),
            reached=all(token == wanted or kl < _CLOSE for kl, token, wanted in now),
            verdict=word,
            injected=adapter.encoder.decode(pushed.tokens[:1]).strip() if edited[at] else None,
            output_left=left.output,
            push_left=left.push,
            advice=advice(word, method, free, with_base, elsewhere),
        )
    return lines, drift


def _answers(adapter: Adapter, starts: list[tuple[int, ...]]) -> list[str]:
    with adapter.coarse(False):  # users will see the same words when they ask
        return answers(adapter, starts, _ANSWER_TOKENS)


def _distances(job: ReversalJob) -> Iterator[list[tuple[float, int, int]]]:
    """For each fact and prompt: the KL from the reference, the model's likeliest token and the reference's."""
    reference, found = job.reference_logits, list[tuple[float, int, int]]()
    for logits in logits_in_parts(job.adapter, [prompt.row() for prompt in job.prompts]):
        wanted = reference[len(found) : len(found) + len(logits)]
        kls = kl_divergence(wanted, logits).clamp(min=0).tolist()
        found += zip(kls, logits.argmax(1).tolist(), wanted.argmax(1).tolist(), strict=True)
    rest = iter(found)
    return (list(islice(rest, len(fact.prompts))) for fact in job.facts)
