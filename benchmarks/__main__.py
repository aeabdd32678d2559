"""python -m benchmarks [--facts FILE] [--write] [PART ...]"""

import argparse
import os
import platform
import tempfile
from pathlib import Path

import torch

from benchmarks import auditing, editing, first_run, large, matrix, reversing, scaling, wide_layer
from benchmarks.common import Bench

_USUAL, _ON_REQUEST = (first_run, editing, reversing, auditing, wide_layer), (scaling, matrix, large)
_PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PARTS = {part.__name__.rpartition(".")[2]: part.run for part in (*_USUAL, *_ON_REQUEST)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Run on a machine that does nothing else.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(PARTS)}. Default: the first five.")
    parser.add_argument("--facts", type=Path, help="CounterFact. Default: model-written facts of a similar length.")
    parser.add_argument("--write", action="store_true", help="Put the table into docs/performance.md.")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part called {', '.join(unknown)}")
    lines = ["| work | baseline | ours | ratio | target |", "|---|---|---|---|---|"]
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}\n", *lines, sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(given.facts, Path(folder))
        bench.model  # noqa: B018  (fetched into the user's cache, before the statistics get an empty one)
        for name in given.parts or list(PARTS)[: len(_USUAL)]:
            os.environ["LENS_SURGERY_CACHE"] = tempfile.mkdtemp(dir=folder)
            for row in PARTS[name](bench):
                lines.append(f"| {' | '.join(row)} |")
                print(lines[-1], flush=True)
    if given.write:
        _write(lines)


def _write(lines: list[str]) -> None:
    """The rows of parts that did not run stay."""
    before, opening, rest = _PAGE.read_text(encoding="utf-8").partition("<!-- benchmark -->\n")
    table, closing, after = rest.partition("<!-- end -->")
    rows = {line.split("|")[1]: line + "\n" for line in (*table.splitlines(), *lines)}
    _PAGE.write_text("".join([before, opening, *rows.values(), closing, after]), encoding="utf-8")


if __name__ == "__main__":
    main()
