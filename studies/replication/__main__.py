"""python -m studies.replication [CONFIG ...]: measure the cells that have no current record, and write the page."""

import sys
from pathlib import Path

from studies.records import RUNS, configs, update
from studies.replication.tables import write_page
from surgery import SurgeryError


def main(names: list[str]) -> None:
    for config in configs(Path(__file__).parent, names):
        update(config, RUNS / "replication" / config.stem)
    write_page()


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except SurgeryError as error:
        raise SystemExit(str(error)) from None
