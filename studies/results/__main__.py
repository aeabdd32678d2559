"""python -m studies.results [TABLE ...]: run the cells that are missing or stale. Several processes share the work."""

import sys
import time
import warnings

from filelock import FileLock, Timeout

from studies.results.cells import MEASURED, TABLES
from studies.results.edited_models import WORK


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TABLES):
        raise SystemExit(f"There is no table called {', '.join(unknown)}. The tables are: {', '.join(TABLES)}.")
    for folder in (MEASURED, locks := WORK / "locks"):
        folder.mkdir(parents=True, exist_ok=True)
    for cell in (cell for name in names or TABLES for cell in TABLES[name]):
        try:
            with FileLock(locks / cell.file.stem, timeout=0), warnings.catch_warnings(action="ignore"):
                if not cell.is_current:
                    began = time.monotonic()
                    cell.run()
                    print(*cell.given.values(), f"{time.monotonic() - began:.0f} s", flush=True)
        except Timeout:
            continue


if __name__ == "__main__":
    main(sys.argv[1:])
