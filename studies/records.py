"""The committed records of a config: NAME.jsonl beside NAME.toml, with one of the runner's records on each line.

They carry the names that the config alone gives its cells, since a model that each clone makes can differ in its bits.
"""

import json
from collections.abc import Iterable
from pathlib import Path

from analysis.study.config import read_config
from analysis.study.folder import STUDY_FILE, Folder
from analysis.study.pinning import pinned
from analysis.study.records import Record
from analysis.study.runner import run_study
from studies.copies import COPIES, built
from surgery.base import json_text, write_text

ROOT = Path(__file__).parents[1]
RUNS = ROOT / "runs"
_QUOTES_THE_DATA = ("facts", "finds", "generations")


def configs(folder: Path, names: Iterable[str]) -> list[Path]:
    """The folder's configs with these names, or all of them."""
    known = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    if unknown := [name for name in names if name not in known]:
        raise SystemExit(f"There is no config called {unknown[0]}. The configs are: {', '.join(known)}.")
    return [known[name] for name in names or known]


def build_copies(config: Path) -> None:
    """Build the test models that the config names."""
    for name in COPIES:
        if f"runs/models/{name}" in config.read_text(encoding="utf-8"):
            built(name)


def stored(config: Path) -> list[Record]:
    file = config.with_suffix(".jsonl")
    return [json.loads(line) for line in file.read_text(encoding="utf-8").splitlines()] if file.exists() else []


def all_stored(folder: Path) -> list[Record]:
    return [record for config in configs(folder, ()) for record in stored(config)]


def store(config: Path, records: Iterable[Record]) -> None:
    kept = ({key: value for key, value in record.items() if key not in _QUOTES_THE_DATA} for record in records)
    write_text(config.with_suffix(".jsonl"), "".join(json_text(record) + "\n" for record in kept))


def measure(config: Path, out: Path) -> list[Record]:
    """Run the study, and give a record of each of its cells."""
    build_copies(config)
    if failed := len(run_study(config, out).failures):
        raise SystemExit(f"{failed} cells of {config.name} failed: see {out / 'failures.jsonl'}. Nothing was stored.")
    cells = read_config(config).cells
    return [record | {"name": cell.name} for cell, record in zip(cells, Folder(out).records(), strict=True)]


def update(config: Path, out: Path) -> None:
    """The committed records stand in for their cells, and are replaced only when the whole config is measured."""
    folder = Folder(out)
    folder.check([config])
    if not (out / STUDY_FILE).exists():
        folder.begin(config.stem, [])
    build_copies(config)
    cells, records = read_config(config).cells, {record["name"]: record for record in stored(config)}
    for cell, exact in zip(cells, pinned(cells), strict=True):
        if (record := records.get(cell.name)) and not folder.is_done(exact.name):
            folder.record(exact.name, {key: record[key] for key in record if key not in ("name", "labels")})
    store(config, measure(config, out))


def figure(record: Record, group: str, metric: str, prompts: str = "") -> Record | None:
    """The row that has this `value`, measured on `n` cases."""
    wanted = (group, prompts, metric)
    return next((row for row in record["rows"] if (row["group"], row["prompts"], row["metric"]) == wanted), None)
