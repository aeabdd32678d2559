"""Reversals: against the baseline's loop, and as the layers and the facts grow."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import surgery
from benchmarks import baselines
from benchmarks.common import TRAINED, Bench, Row, growth, share_of_peak, speed_up, time_ratio
from benchmarks.measuring import command, seconds
from surgery.model.network import Network
from surgery.reversal.gate_optimiser import GateOptimiser
from surgery.reversal.losses import losses_for
from surgery.reversal.settings import reverse_settings

_LAYERS = {"GPT-2": 3, "SmolLM2": 5}
_FACTS, _TIMED_FACTS, _EPOCHS = 50, 10, 500


def first_run(bench: Bench) -> Iterator[Row]:
    folder, given = _one_layer(bench, "SmolLM2"), ["--layers", 1, "--rank", 4] * bench.tiny
    with bench.empty_cache():
        loading = command("load", folder)[0]
        reverse = ["--subject", bench.facts[0].subject, "--out", bench.new_folder() / "out", *given]
        whole = command("reverse", folder, *reverse, must_pass=not bench.tiny)[0]  # A tiny model has random weights.
    work = "SmolLM2: `surgery reverse` of one fact, against only loading the model"
    yield time_ratio(work, loading.seconds, whole.seconds)


def second_call(bench: Bench) -> Iterator[Row]:
    cold, warm = _two_reversals(bench, Path(surgery.__file__).parents[1])
    yield time_ratio("GPT-2: a second reversal of one fact, against the first", cold, warm)
    if bench.against:
        other_cold, other_warm = _two_reversals(bench, bench.against)
        yield time_ratio("GPT-2: that first reversal, against another checkout's", other_cold, cold)
        yield time_ratio("GPT-2: that second reversal, against another checkout's", other_warm, warm)


def _two_reversals(bench: Bench, checkout: Path) -> list[float]:
    facts = [{"prompt": fact.prompt, "subject": fact.subject} for fact in bench.rephrases(2)]
    options = {"layers": [1], "rank": 4} if bench.tiny else {}
    script, folder = Path(__file__).with_name("two_reversals.py"), _one_layer(bench, "GPT-2", 20)
    with bench.empty_cache():
        line = [sys.executable, script, folder, json.dumps(facts), json.dumps(options)]
        printed = subprocess.check_output(line, env=os.environ | {"PYTHONPATH": str(checkout)}, text=True)
    return [float(time) for time in printed.split()]


def against_the_loop(bench: Bench) -> Iterator[Row]:
    for name in TRAINED:
        ours = bench.reversal(_one_layer(bench, name), _FACTS).seconds
        work = f"{name}: a default reversal of {_FACTS} facts with verdicts, against the baseline's {_EPOCHS} epochs"
        yield speed_up(work, _EPOCHS * _Epoch(bench, name).baseline(), ours)


def over_layers(bench: Bench) -> Iterator[Row]:
    one = bench.reversal(_one_layer(bench, "GPT-2"), _FACTS, layers=[3]).seconds
    five = bench.reversal(bench.edited("GPT-2", _FACTS, range(1, 6)), _FACTS, layers=range(1, 6)).seconds
    yield time_ratio(f"GPT-2: {_FACTS} facts over five layers, against one layer", one, five)
    folder = bench.edited("GPT-2", 12, range(2, 5))
    project, gates = (bench.reversal(folder, 6, layers=range(2, 5), method=way).seconds for way in ("project", "gates"))
    yield time_ratio("GPT-2: six facts over three MEMIT layers, against `project`", project, gates)


def over_facts(bench: Bench) -> Iterator[Row]:
    few, usual, many = (
        bench.reversal(_one_layer(bench, "GPT-2", max(count, _FACTS)), count, layers=[3]) for count in (5, _FACTS, 500)
    )
    yield growth("GPT-2: undoing 50 facts, against 5", few, usual)
    yield growth("GPT-2: undoing 500 facts, against 50", usual, many)


def over_edits(bench: Bench) -> Iterator[Row]:
    """The layers are not given."""
    few, many = (bench.edited("GPT-2", count, range(2, 5)) for count in (100, 1000))
    work = f"GPT-2: undoing {_FACTS} of 1,000 MEMIT edits, against {_FACTS} of 100"
    yield growth(work, bench.reversal(few, _FACTS), bench.reversal(many, _FACTS))
    costs = (bench.call(folder, _split, bench.rephrases(count)) for folder, count in ((few, 100), (many, 1000)))
    yield growth("GPT-2: a split of those 1,000, against the 100", *costs)


def _split(model: Any, facts: list[surgery.Fact]) -> None:
    surgery.split(model, facts, progress=False)


def epochs(bench: Bench) -> Iterator[Row]:
    epoch = _Epoch(bench, "SmolLM2")
    theirs = epoch.baseline()
    for size, name in ((5, "5 facts a step"), (None, "in one batch")):
        yield speed_up(f"SmolLM2: a gate epoch, {name}, against the baseline", theirs, ours := epoch.ours(size))
    yield share_of_peak("SmolLM2: a gate epoch in one batch", epoch.operations() / ours)


def _one_layer(bench: Bench, name: str, count: int = _FACTS) -> Path:
    return bench.edited(name, count, [_LAYERS[name]])


class _Epoch:
    """One epoch of the paper's loss on 50 rephrases. Its cost depends neither on the edits nor on the reference."""

    def __init__(self, bench: Bench, name: str) -> None:
        model, self.plain = bench.models(name)
        self.network = Network(model)
        self.module = surgery.GatedSVD(model, _LAYERS[name], min(128, self.network.d_model))
        self.prompts = [self.network.encoder.prompt(fact.prompt, fact.subject) for fact in bench.rephrases(_FACTS)]
        self.reference = torch.zeros(len(self.prompts), self.network.d_vocab)

    def baseline(self) -> float:
        sample = self.prompts[:: -(-len(self.prompts) // _TIMED_FACTS)]
        baselines.gate_epoch(self.plain, self.module, sample[:1], self.reference)  # a warm-up
        time = seconds(lambda: baselines.gate_epoch(self.plain, self.module, sample, self.reference))
        return time * len(self.prompts) / len(sample)

    def ours(self, batch_size: int | None) -> float:
        settings = reverse_settings("released", _FACTS, {"batch_size": batch_size})
        losses = losses_for(self.network, self.module, self.prompts, self.reference, settings)
        with self.network.coarse():  # as within `reverse`
            return seconds(GateOptimiser(losses, 0).epoch, 3)

    def operations(self) -> float:
        """The products that an epoch cannot avoid: forward and backward, above the layer, from the subject on."""
        above = sum(part.numel() for part in baselines.blocks(self.plain)[self.module.layer + 1 :].parameters())
        live = sum(len(prompt.ids) - prompt.last for prompt in self.prompts)
        return 4 * (live * above + len(self.prompts) * self.plain.lm_head.weight.numel())
