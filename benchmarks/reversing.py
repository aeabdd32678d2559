"""Gate epochs and whole reversals, on 50 rephrases."""

from collections.abc import Iterator

import surgery
from benchmarks import baselines
from benchmarks.common import LAYER, Bench, Row, ratio, seconds, share_of_peak
from surgery.model.adapter import Adapter
from surgery.reversal.gate_optimiser import GateOptimiser, Losses
from surgery.reversal.job import ReversalJob
from surgery.reversal.settings import reverse_settings

_RANK = 128


def run(bench: Bench) -> Iterator[Row]:
    facts, plain = bench.rephrases(50), bench.plain
    with bench.edit.applied(bench.model) as model:
        adapter = Adapter(model)
        work = ReversalJob(adapter, facts, LAYER, _RANK, reverse_settings("released", 50, {}))
        module, reference = surgery.GatedSVD(model, LAYER, _RANK), work.reference_logits
        baselines.gate_epoch(plain, module, work.prompts[:5], reference)  # a warm-up
        theirs = seconds(lambda: baselines.gate_epoch(plain, module, work.prompts, reference))
        for size, name, target in ((5, "5 facts a step", "4×"), (None, "in one batch", "10×")):
            losses = Losses(
                adapter, module, work.prompts, reference, reverse_settings("released", 50, {"batch_size": size})
            )
            with adapter.coarse():  # as within `reverse`
                ours = seconds(GateOptimiser(losses, 0).epoch, 3)
            yield ratio(f"a gate epoch, {name}", theirs, ours, target)
        yield share_of_peak("the same", _operations(bench, work) / ours)
        ours = seconds(lambda: surgery.reverse(model, facts, progress=False))
        yield ratio(
            "a default reversal of 50 facts with verdicts, against 500 epochs", 500 * theirs, ours, "250×", True
        )


def _operations(bench: Bench, work: ReversalJob) -> float:
    """The products that an epoch cannot avoid: forward and backward, above the layer, from the subject on."""
    above = sum(part.numel() for part in bench.plain.model.layers[LAYER + 1 :].parameters())
    live = sum(len(prompt.ids) - prompt.last for prompt in work.prompts)
    return 4 * (live * above + len(work.prompts) * bench.plain.lm_head.weight.numel())
