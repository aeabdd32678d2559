"""python -m studies.results [TABLE ...]: run the cells that are not stored yet. Several processes share the work."""

import sys
import time
import warnings

from filelock import FileLock, Timeout

from studies.results.cells import TABLES
from surgery.base import write_json


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TABLES):
        raise SystemExit(f"There is no table called {', '.join(unknown)}. The tables are: {', '.join(TABLES)}.")
    for cell in (cell for name in names or TABLES for cell in TABLES[name]):
        cell.file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(f"{cell.file}.lock", timeout=0), warnings.catch_warnings(action="ignore"):
                if not cell.file.exists():
                    began = time.monotonic()
                    write_json(cell.file, {"version": 1, **cell.measure(**cell.given)})
                    print(*cell.given.values(), f"{time.monotonic() - began:.0f} s", flush=True)
        except Timeout:
            continue


if __name__ == "__main__":
    main(sys.argv[1:])
