"""`surgery reverse` on one fact with an empty cache, against a process that only loads the model."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import surgery
from benchmarks.common import Bench, Row, seconds


def run(bench: Bench) -> Iterator[Row]:
    with bench.edit.applied(bench.model):
        surgery.save(bench.model, folder := bench.folder / "edited")
    loading = ["-c", f"import surgery; surgery.load({str(folder)!r})"]
    reversing: list[str | Path] = [
        "-m",
        "surgery.cli",
        "reverse",
        folder,
        "--subject",
        bench.facts[0].subject,
        "--force",
        "--out",
    ]

    def once(line: list[str | Path]) -> None:
        empty = os.environ | {"LENS_SURGERY_CACHE": tempfile.mkdtemp(dir=bench.folder)}
        subprocess.run([sys.executable, *line], check=True, capture_output=True, env=empty)

    load, whole = seconds(lambda: once([*loading]), 3), seconds(lambda: once([*reversing, bench.folder / "out"]), 3)
    work = "`surgery reverse`, one fact, against only loading"
    yield work, f"{load:.1f} s", f"{whole:.1f} s", f"{whole / load:.1f}×", "at most 2.5×"
