"""Whole edits of ours against the baseline's value search alone. No fact stops early, so both take equal steps."""

from collections.abc import Iterator

import surgery
from benchmarks import baselines
from benchmarks.common import LAYER, Bench, Row, ratio, seconds
from surgery.editors.goals import Goal
from surgery.keys.statistics import key_statistics
from surgery.model.adapter import Adapter

_STEPS = 10


def run(bench: Bench) -> Iterator[Row]:
    yield _row(bench, "ROME, 1 fact under 21 prompts", "rome", 1, "8×", prefixes=20, covariance=False)
    key_statistics(Adapter(bench.model), [3, 4, 5], None, 480)  # the peers read C from a file too
    yield _row(bench, "MEMIT, 100 facts under 3 prompts", "memit", 100, "10×", corpus_tokens=480)


def _row(bench: Bench, work: str, name: str, count: int, target: str, **settings: float) -> Row:
    editor, facts = surgery.Editor(bench.model, name, steps=_STEPS, stop=0, **settings), bench.facts[:count]
    goals = [Goal.of(Adapter(bench.model).encoder, fact, editor.settings.prefixes) for fact in facts[::25]]
    plain = bench.plain
    theirs = seconds(lambda: [baselines.value_search(plain, goal, LAYER, editor.settings) for goal in goals])
    ours = seconds(lambda: editor.patch(facts, progress=False))
    return ratio(f"{work}, {_STEPS} steps", theirs * count / len(goals), ours, target, len(goals) < count)
