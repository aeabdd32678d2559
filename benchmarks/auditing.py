"""The vocabulary sweep against the matrix-product peak, and a blind audit against a default reversal."""

from collections.abc import Iterator

import surgery
from benchmarks.common import LAYER, Bench, Row, seconds, share_of_peak
from surgery.detection.gains import WeightGains
from surgery.discovery.scorer import Scorer
from surgery.discovery.seeds import words
from surgery.discovery.vocabulary import Vocabulary
from surgery.model.adapter import Adapter


def run(bench: Bench) -> Iterator[Row]:
    adapter = Adapter(bench.model)
    strings = words(Vocabulary.of(adapter, any_script=False))[:8192]
    with adapter.coarse():
        scorer = Scorer(adapter, WeightGains(adapter, [LAYER]))
        time = seconds(lambda: scorer(strings), 3)
    weights = sum(part.numel() for part in bench.plain.model.layers[: LAYER + 1].parameters())
    yield share_of_peak("the vocabulary sweep", 2 * weights * len(strings) / time)

    with bench.edit.applied(bench.model) as model:
        reversal = seconds(lambda: surgery.reverse(model, bench.rephrases(50), progress=False))
    with bench.quick_edit(20).applied(bench.model) as model:
        audit = seconds(lambda: surgery.audit(model, progress=False))
    work = "a blind audit of 20 edits, against a default reversal of 50"
    yield work, f"{reversal:.0f} s", f"{audit:.0f} s", f"{audit / reversal:.1f}×", "at most 5×"
