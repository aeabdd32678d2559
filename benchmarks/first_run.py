"""`surgery reverse` on one fact with an empty cache, against a process that only loads the model."""

import subprocess
import sys
from collections.abc import Iterator

import surgery
from benchmarks.common import Bench, Row, seconds


def run(bench: Bench) -> Iterator[Row]:
    with bench.edit.applied(bench.model):
        surgery.save(bench.model, folder := bench.folder / "edited")
    reverse = [
        "-m",
        "surgery.cli",
        "reverse",
        folder,
        "--subject",
        bench.facts[0].subject,
        "--out",
        bench.folder / "out",
    ]
    load, whole = (
        seconds(lambda line=line: subprocess.run([sys.executable, *line], check=True, capture_output=True))
        for line in (["-c", f"import surgery; surgery.load({str(folder)!r})"], reverse)
    )
    work = "`surgery reverse`, one fact, against only loading"
    yield work, f"{load:.1f} s", f"{whole:.1f} s", f"{whole / load:.1f}×", "at most 2.5×"
