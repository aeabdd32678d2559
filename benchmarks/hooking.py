"""What hooks cost: in a pass, in a detection, and in the analyses that are built from them."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import torch

import analysis
import surgery
from benchmarks.common import Bench, Row
from benchmarks.measuring import seconds

_FACTS = 20


def run(bench: Bench) -> Iterator[Row]:
    model, facts = surgery.load(bench.edited("GPT-2", _FACTS, [3]), device="cpu"), bench.first(_FACTS)
    with warnings.catch_warnings(action="ignore", category=surgery.SurgeryWarning):
        edits = surgery.split(model, facts, bench.clean("GPT-2"), progress=False)
    fact = next(fact for fact in facts if edits[fact])
    edit, tokens = edits[fact], surgery.hooks.tokenize(model, fact).tokens

    with torch.no_grad():
        hooks = edit.hooks(0.0)
        plain, hooked = _in_turns(lambda: model(tokens), lambda: model.run_with_hooks(tokens, fwd_hooks=hooks), 41)
        yield _ratio(f"a pass of {tokens.shape[1]} tokens with an edit's hooks, against a plain one", plain, hooked)
        for work, analyse in (("a trace of the MLPs", analysis.trace_edit), ("an attribution", analysis.attribute)):
            time = seconds(lambda analyse=analyse: analyse(model, edit, fact), 3)
            yield _ratio(f"{work}, against a pass of its prompt", plain, time)

    scores: list[list[float]] = []

    def detect(hooks: list[Any]) -> None:
        with model.hooks(fwd_hooks=hooks), warnings.catch_warnings(action="ignore", category=surgery.SurgeryWarning):
            scores.append([found.score for found in surgery.detect(model, facts, progress=False).facts])

    times = []
    for own in ([], [("blocks.0.hook_resid_post", _read)]):
        with bench.empty_cache():
            times.append([seconds(partial(detect, own)) for _ in range(2)])
    gap = max(abs(theirs / ours - 1) for ours, theirs in zip(scores[0], scores[-1], strict=True))
    for call, alone, watched in zip(("first", "second"), *times, strict=True):
        work = f"a {call} `detect` of {len(facts)} facts with a hook that only reads, against none"
        name, other, ours, ratio = _ratio(work, alone, watched)
        yield name, other, ours, f"{ratio}, scores within {gap:.1%}"


def _read(resid: torch.Tensor, hook: Any) -> None:
    resid.norm()


def _in_turns(first: Callable[[], Any], second: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """Medians. They alternate, so that a busy spell of the machine slows both."""
    times = [(seconds(first), seconds(second)) for _ in range(repeats)]
    return median(time for time, _ in times), median(time for _, time in times)


def _ratio(work: str, other: float, ours: float) -> Row:
    return f"GPT-2: {work}", f"{other:.3g} s", f"{ours:.3g} s", f"{ours / other:.2f}×"
