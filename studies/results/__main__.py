"""python -m studies.results [CONFIG ...]: measure the cells that have no current record, and write the tables."""

import sys
from pathlib import Path

from studies.records import RUNS, configs, update
from studies.results.tables import write_tables
from surgery import SurgeryError


def main(names: list[str]) -> None:
    for config in configs(Path(__file__).parent, names):
        if config.stem == "derived":
            from studies.results.derived_models import make_derived_models

            make_derived_models(RUNS / "results" / "models")
        update(config, RUNS / "results" / config.stem)
        write_tables()


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except SurgeryError as error:
        raise SystemExit(str(error)) from None
