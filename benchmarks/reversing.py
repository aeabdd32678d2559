"""Gate epochs and whole reversals, on 50 rephrases."""

from collections.abc import Iterator
from typing import Any

import torch

import surgery
from benchmarks import baselines
from benchmarks.common import LAYER, Bench, Row, ratio, seconds
from surgery.model.adapter import Adapter
from surgery.model.products import product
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
            ours = seconds(GateOptimiser(losses, 0).epoch, 3)
            yield ratio(f"a gate epoch, {name}", theirs, ours, target)
        rate, peak = _operations(bench, work) / ours, _peak()
        yield (
            "the same, against the matrix-product peak",
            f"{peak / 1e9:.0f} GFLOPS",
            f"{rate / 1e9:.0f} GFLOPS",
            f"{rate / peak:.2f}",
            "0.5",
        )

        def whole(name: str, target: str, **options: Any) -> Row:
            found = []
            ours = seconds(lambda: found.extend(surgery.reverse(model, facts, progress=False, **options).layers))
            return ratio(f"{name} (layers {found})", 500 * theirs, ours, target, True)

        yield whole("a default reversal, nothing cached", "75×")
        yield whole("`project`, statistics cached", "500×", method="project")
        yield whole("the same, told the layer, with no report", "500×", method="project", layers=LAYER, report=False)


def _operations(bench: Bench, work: ReversalJob) -> float:
    """The products that an epoch cannot avoid: forward and backward, above the layer, from the subject on."""
    above = sum(part.numel() for part in bench.plain.model.layers[LAYER + 1 :].parameters())
    live = sum(len(prompt.ids) - prompt.last for prompt in work.prompts)
    return 4 * (live * above + len(work.prompts) * bench.plain.lm_head.weight.numel())


def _peak() -> float:
    square = torch.randn(2048, 2048)
    ways = (lambda: square @ square, lambda: product(square, square))
    return 2 * 2048**3 / min(seconds(way) for way in ways * 6)
