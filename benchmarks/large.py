"""Random weights in the shapes of large models. The checkpoints take up to 13 GB of disk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import analysis
import surgery
from benchmarks.common import WHATEVER_IS_FOUND, Bench, Row, alone, beside_weights, memory_ratio, weights_size
from benchmarks.measuring import command
from surgery.model.network import Network
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import make_patch


def whole_commands(bench: Bench) -> Iterator[Row]:
    folder, shape = _edited(bench, "1b", 2, 3), "Llama-3.2-1B's shape in bfloat16"
    reverse = ["--subject", bench.facts[0].subject, "--layers", 3, "--out", bench.new_folder() / "out"]
    reverse += [part for name, value in WHATEVER_IS_FOUND.items() for part in ("--set", f"{name}={value}".lower())]
    audit = ["--base", bench.clean("1b"), "--words", 2000]
    with bench.empty_cache():
        cost = command("reverse", folder, *reverse, must_pass=False)[0]  # Random weights hold no fact to repair.
        yield alone(f"{shape}: `surgery reverse` of one fact in a given layer", beside_weights(cost, folder))
        cost = command("audit", folder, *audit, must_pass=False)[0]
        yield alone(f"{shape}: `surgery audit --base --words 2000`", beside_weights(cost, folder))


def with_a_named_base(bench: Bench) -> Iterator[Row]:
    folder, base = _edited(bench, "1b", 2, 3), bench.clean("1b")
    for name, work in (("trace_edit", _trace), ("verify", _verify)):
        cost = bench.call(folder, work, bench.facts[0], base)
        row = f"Llama-3.2-1B's shape in bfloat16: memory of `{name}` with a named base, against the weights"
        yield memory_ratio(row, weights_size(folder), cost.bytes)


def _trace(model: Any, fact: surgery.Fact, base: Path) -> None:
    analysis.trace_edit(model, base, fact, layers=[3])


def _verify(model: Any, fact: surgery.Fact, base: Path) -> None:
    """Random weights hold no fact to repair, so any patch will do."""
    network = Network(model)
    change = LowRank(*(torch.full((width, 1), 0.01) for width in network.weight(3).shape))
    surgery.verify(model, fact, make_patch(network, {3: change}), base=base, progress=False)


def one_wide_layer(bench: Bench) -> Iterator[Row]:
    folder, work = _edited(bench, "8b", 2, 0), "one layer of Llama-3-8B's size in bfloat16, 5 facts"
    how = WHATEVER_IS_FOUND | {"layers": [0], "corpus_tokens": 2048, "rounds": 0, "report": False}
    yield alone(f"{work}: `gates` at rank 512", bench.reversal(folder, 5, rank=512, **how))
    yield alone(f"{work}: with a base", bench.reversal(folder, 5, base=bench.clean("8b"), **how))


def gpt2_xl(bench: Bench) -> Iterator[Row]:
    how = WHATEVER_IS_FOUND | {"layers": [3 if bench.tiny else 17], "rank": 256, "corpus_tokens": 1024}
    yield alone("GPT2-XL's shape: 10 facts at rank 256", bench.reversal(bench.clean("xl"), 10, **how))


def _edited(bench: Bench, shape: str, count: int, layer: int) -> Path:
    return bench.edited(shape, count, [layer], "rome", covariance=False, steps=3)
