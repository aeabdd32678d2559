"""A blind audit as a whole command, and the kind of pass that it spends most of its time in."""

import json
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks import baselines
from benchmarks.common import TRAINED, Bench, Row, alone, beside_weights, memory_ratio, share_of_peak, time_ratio
from benchmarks.measuring import Cost, command, seconds
from surgery.model import Network, Row as Tokens


def run(bench: Bench) -> Iterator[Row]:
    folder = bench.edited("GPT-2", 20, range(2, 5)).resolve()
    work, options = "GPT-2: `surgery audit` of 20 edits, with no base", ["--words", 500] if bench.tiny else []

    def audit(*options: object, checkout: Path | None = None) -> tuple[Cost, dict[str, Any]]:
        with bench.empty_cache():
            cost, output = command("audit", folder, "--json", *options, checkout=checkout, must_pass=False)
        return beside_weights(cost, folder), json.loads(output)

    def named(found: dict[str, Any]) -> str:
        ours = Counter(find["subject"].split()[-1].casefold() for find in found["facts"])
        return str((ours & Counter(fact.subject.split()[-1].casefold() for fact in bench.first(20))).total())

    cost, found = audit(*options)
    yield alone(work, cost)
    if bench.against:
        other_cost, other_found = audit(*options, checkout=bench.against)
        yield time_ratio("GPT-2: that audit, against another checkout's", other_cost.seconds, cost.seconds)
        yield "GPT-2: the edits whose last word the two audits name", named(other_found), named(found), ""
    tenth, _ = audit("--words", max(1, found["words"] // 10))
    yield memory_ratio("GPT-2: that audit's memory, against a tenth of the words", tenth.bytes, cost.bytes)


def sweep(bench: Bench) -> Iterator[Row]:
    """Words of one to three tokens after a shared beginning, through the lower two thirds of the layers."""
    drawn = torch.randperm(12_000, generator=torch.Generator().manual_seed(0)).view(-1, 3).tolist()
    words = [tuple(ids[: 1 + at % 3]) for at, ids in enumerate(drawn)]
    rows = [Tokens((1, 2, *word), (len(word) + 1,)) for word in words]
    for name in TRAINED:
        model, plain = bench.models(name)
        network = Network(model)
        depth = 2 * network.n_layers // 3
        with network.coarse():
            time = seconds(partial(network.keys, rows, range(depth)))
        weights = sum(part.numel() for part in baselines.blocks(plain)[:depth].parameters())
        weights -= network.weight(0).numel()  # the last output product is not needed
        yield share_of_peak(f"{name}: the keys of short words", 2 * weights * sum(map(len, words)) / time)
