"""python -m benchmarks [OPTION ...] [PART ...]"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import torch

from analysis.study.machine import processor
from benchmarks import auditing, editing, half_precision, hooking, large, loras, matrix, products, reversing
from benchmarks.common import Bench
from benchmarks.page import heading, with_rows

_PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
_USUAL = {
    "first_run": reversing.first_run,
    "second_call": reversing.second_call,
    "editing": editing.run,
    "reversing": reversing.against_the_loop,
    "layers": reversing.over_layers,
    "facts": reversing.over_facts,
    "edits": reversing.over_edits,
    "hooks": hooking.run,
    "lora": loras.careful,
    "half": half_precision.run,
    "audit": auditing.run,
    "1b": large.whole_commands,
    "1b_base": large.with_a_named_base,
    "1b_lora": loras.large,
    "8b": large.one_wide_layer,
}
PARTS = _USUAL | {
    "epochs": reversing.epochs,
    "sweep": auditing.sweep,
    "matrix": matrix.run,
    "xl": large.gpt2_xl,
    "products": products.run,
}
_CPU_ONLY = {"epochs", "sweep", "matrix", "products"}


def main() -> None:
    parser = argparse.ArgumentParser(description="Run on a machine that does nothing else.")
    further = ", ".join(name for name in PARTS if name not in _USUAL)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Default: {', '.join(_USUAL)}. Further: {further}.")
    parser.add_argument("--facts", type=Path, help="CounterFact. Default: model-written facts of a similar length.")
    parser.add_argument("--keep", type=Path, help="A folder that keeps the edited checkpoints for the next run.")
    parser.add_argument("--device", type=torch.device, default="cpu", help="Such as cuda:1. Default: cpu.")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="Time that checkout beside this one.")
    parser.add_argument("--tiny", action="store_true", help="Tiny random models, only to see that the parts run.")
    parser.add_argument("--write", action="store_true", help="Put the table into docs/performance.md.")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part called {', '.join(unknown)}")
    if given.tiny and given.write:
        parser.error("the figures of --tiny mean nothing, so they are not written")
    threads = f"{torch.get_num_threads()} threads on {os.cpu_count()} cores"
    machine = f"{processor()} under torch {torch.__version__}, with {threads}"
    if given.device.type != "cpu":
        if unfit := _CPU_ONLY & set(given.parts):
            parser.error(f"{', '.join(sorted(unfit))} can measure only the processor")
        if given.device.type != "cuda" or (given.device.index or 0) >= torch.cuda.device_count():
            parser.error(f"{given.device} is neither the CPU nor a CUDA device of this machine")
        machine = f"{torch.cuda.get_device_name(given.device)} and {machine}"
    print(heading(machine))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(given.facts, given.keep or Path(folder), Path(folder), given.tiny, given.against, given.device)
        for name in given.parts or _USUAL:
            began, lines = time.perf_counter(), []
            for row in PARTS[name](bench):
                lines.append(f"| {' | '.join(row)} |")
                print(lines[-1], flush=True)
            print(f"({name} took {time.perf_counter() - began:.0f} s)", flush=True)
            if given.write:
                _PAGE.write_text(with_rows(_PAGE.read_text(encoding="utf-8"), machine, lines), encoding="utf-8")


if __name__ == "__main__":
    main()
