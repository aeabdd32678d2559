"""A default reversal of 500 facts against one of 50, each in a process of its own."""

from collections.abc import Iterator
from pathlib import Path

import surgery
from benchmarks.common import LAYER, Bench, Row, apart, peak_bytes, seconds
from surgery.checkpoints.saving import source_folder
from surgery.keys.statistics import key_statistics
from surgery.model.adapter import Adapter


def run(bench: Bench) -> Iterator[Row]:
    bench.edit.save(patch := bench.folder / "edit.safetensors")
    with bench.edit.applied(bench.model):
        key_statistics(Adapter(bench.model), [LAYER], own_text=False)
    few, many = (apart(_reverse, source_folder(bench.model), patch, bench.rephrases(count)) for count in (50, 500))
    yield "500 facts against 50: time", f"{few[0]:.0f} s", f"{many[0]:.0f} s", f"{many[0] / few[0]:.1f}×", "at most 11×"
    sizes = (f"{size / 1e9:.2f} GB" for _, size in (few, many))
    yield "500 facts against 50: peak memory", *sizes, f"{many[1] / few[1]:.2f}×", "at most 1.5×"


def _reverse(source: Path, patch: Path, facts: list[surgery.Fact]) -> tuple[float, int]:
    model = surgery.load(source, device="cpu")
    surgery.Patch.load(patch).apply(model)
    return seconds(lambda: surgery.reverse(model, facts, LAYER, progress=False)), peak_bytes()
