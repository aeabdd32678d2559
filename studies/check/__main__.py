"""python -m studies.check [--store] [CONFIG ...]"""

import argparse
import shutil
from pathlib import Path

from studies.check.comparing import advice, differences, to_raise
from studies.records import RUNS, configs, measure, store, stored
from studies.replication.tables import write_page
from studies.results.tables import write_tables
from surgery import SurgeryError


def check(chosen: list[Path], runs: Path, storing: bool) -> None:
    """Exits with a message if a figure differs. Values that moved are stored only under a new version."""
    measured = {}
    for config in chosen:
        for part in ("cells", "work"):  # only the edited models are kept from the last time
            shutil.rmtree(runs / config.stem / part, ignore_errors=True)
        measured[config] = measure(config, runs / config.stem)
    found = [difference for config in chosen for difference in differences(measured[config], stored(config))]
    if to_raise(found) or (found and not storing):
        raise SystemExit("\n".join(["The check failed.", *(f"  {one.text}" for one in found), advice(found)]))
    for config in chosen if storing else ():
        store(config, measured[config])
    count = sum(map(len, measured.values()))
    print(f"Stored the values of {count} cells." if storing else f"All {count} cells are within their tolerances.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.check")
    parser.add_argument("configs", nargs="*", help="gpt2, smollm2 or gemma3. By default all three.")
    parser.add_argument("--store", action="store_true", help="Store the new values, and mark the docs' older results.")
    given = parser.parse_args()
    check(configs(Path(__file__).parent, given.configs), RUNS / "check", given.store)
    if given.store:
        write_tables()
        write_page()


if __name__ == "__main__":
    try:
        main()
    except SurgeryError as error:
        raise SystemExit(str(error)) from None
