"""What the parts share."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import psutil
import torch
from transformers import AutoModelForCausalLM

import surgery
from surgery.checkpoints.saving import source_folder
from surgery.keys.contexts import CONTROL_SUBJECTS, EDITOR_PREFIXES
from surgery.model import onednn, products

Row = tuple[str, str, str, str, str]
LAYER = 5


@dataclass
class Bench:
    file: Path | None
    folder: Path

    @cached_property
    def model(self) -> Any:
        return surgery.load("smollm2-135m", device="cpu")

    @cached_property
    def plain(self) -> Any:
        return AutoModelForCausalLM.from_pretrained(source_folder(self.model)).eval().requires_grad_(False)

    @cached_property
    def facts(self) -> list[surgery.Fact]:
        if self.file:
            return surgery.read_facts(self.file)[:500]
        kinds = ("Hall", "Society", "Prize", "Line", "Park", "School", "Press", "Cup")
        return [
            surgery.Fact(
                "{} is based in", f"{name} {kind}", "Oslo", rephrases=[EDITOR_PREFIXES[at % 10] + "{} is found in"]
            )
            for at, (kind, name) in enumerate(product(kinds, CONTROL_SUBJECTS))
        ]

    def rephrases(self, count: int) -> list[surgery.Fact]:
        return [fact.rephrased().alone() for fact in self.facts[:count]]

    @cached_property
    def edit(self) -> surgery.Patch:
        return self.quick_edit(50)

    def quick_edit(self, count: int) -> surgery.Patch:
        """Something to find and reverse, in one layer."""
        quick = {"prefixes": 0, "kl_weight": 0, "steps": 6, "covariance": False}
        return surgery.Editor(self.model, "simie", LAYER, **quick).patch(self.facts[:count], progress=False)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median of the repeats."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def ratio(work: str, baseline: float, ours: float, target: str, extrapolated: bool = False) -> Row:
    return (
        work,
        f"{baseline:.1f} s" + " (extrapolated)" * extrapolated,
        f"{ours:.2f} s",
        f"{baseline / ours:.1f}×",
        target,
    )


def share_of_peak(work: str, rate: float) -> Row:
    """Against float32's peak. Where the processor has bfloat16, our products use it, so that peak is given too."""
    square = torch.randn(2048, 2048)
    coarse = products.Multiplier(square, products.Coarseness(on=onednn.has_fast_bfloat16()))
    ways = (lambda: square @ square, lambda: products.product(square, square), lambda: coarse(square))
    plain, quick, rough = (2 * 2048**3 / min(seconds(way) for _ in range(6)) for way in ways)
    peak = max(plain, quick)
    share = f"{rate / peak:.2f}" + f" ({rate / rough:.2f} of bfloat16's)" * coarse.coarseness.on
    return f"{work}, against the float32 peak", f"{peak / 1e9:.0f} GFLOPS", f"{rate / 1e9:.0f} GFLOPS", share, "0.5"


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if not status.exists():  # no high-water mark on this system, so the present size stands in
        return psutil.Process().memory_info().rss
    return 1024 * int(next(line for line in status.read_text().splitlines() if line.startswith("VmHWM")).split()[1])
