"""A file of any supported format as a list of records, each with its place."""

import re
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path

from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_FACTS, MAX_LIST_CHARACTERS, Tally, check_limit
from surgery.base.reading.packed import decompressed
from surgery.base.reading.tables import Grid, column_name, is_blank, text_grid
from surgery.base.reading.text import decode, read_bytes, unfenced
from surgery.base.reading.workbooks import sheet_grids
from surgery.facts.formats.arrow_files import arrow_rows, dataset_files, is_arrow
from surgery.facts.formats.json_records import Record, json_records
from surgery.facts.formats.name_lists import heads_names, names_on, separators, with_subject_column, without_header
from surgery.facts.layouts import PROMPT, SUBJECT, Leftovers, is_header

_NO_HEADER = "has no header row with the columns 'subject' and 'prompt' in its first 50 rows."
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"\x80[\x02-\x05]": "a pickle, which can run code",
    rb"\x89HDF": "an HDF5 file",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"SQLite format": "a database",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|table|html|!DOCTYPE|stata)": "XML, HTML or a Stata file",
}


def read_records(path: PathLike, encoding: str | None, left: Leftovers, bare: bool = False) -> Iterable[Record]:
    """The format is told from the content, since names often lie. With `bare`, a list of names will do."""
    starts = heads_names if bare else is_header
    if Path(path).is_dir() and (files := dataset_files(Path(path))):
        rows = arrow_rows(((read_bytes(file), file) for file in files), Tally(path))
        return [Record(f"row {at}", row) for at, row in enumerate(rows, 1)]
    data = decompressed(read_bytes(path), path)
    if is_arrow(data):
        return [Record(f"row {at}", row) for at, row in enumerate(arrow_rows([(data, path)], Tally(path)), 1)]
    if data.startswith(b"PK\x03\x04"):
        sheets = {name: with_subject_column(grid) if bare else grid for name, grid in sheet_grids(data, path, starts)}
        if not any(sheets.values()):
            raise SurgeryError(f"{path} {_NO_HEADER}")
        if ignored := [name for name, grid in sheets.items() if not grid]:
            warn(
                f"{path}: sheets that are hidden, or lack 'subject' and 'prompt', were left out: {', '.join(ignored)}."
            )
        return (record for name, grid in sheets.items() if grid for record in _table(grid, path, f"sheet {name}, "))
    if kind := next((kind for mark, kind in _UNREAD.items() if re.match(mark, data)), None):
        raise SurgeryError(f"{path} is {kind}. Save the facts as CSV, JSON, Parquet or plain xlsx.")
    text = unfenced(decode(data, path, encoding))
    if not text.strip():
        raise SurgeryError(f"{path} is empty.")
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]"])', text) or Path(path).suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return json_records(text, path, left)
    if not (grid := text_grid(text, path, starts)):
        if bare:
            return _listed_names(text, path)
        first = re.split(r"[,;\t|]", text.lstrip()[:1000].partition("\n")[0])
        raise SurgeryError(f"{path} {_NO_HEADER} {unknown_layout(first)}")
    return _table(_whole_numbers(with_subject_column(grid) if bare else grid), path)


def _listed_names(text: str, path: PathLike) -> list[Record]:
    check_limit(path, "characters in a plain list", len(text), MAX_LIST_CHARACTERS)
    lines = without_header(text.split("\n"))
    check_limit(path, "names", len(lines) + separators(text), MAX_FACTS)
    if len(cells := names_on(lines[0])) > 1 and any(column_name(cell) in PROMPT for cell in cells):
        raise SurgeryError(f"{path} is a table with no column of subjects. {unknown_layout(cells)}")
    # In a list with one name on most lines, a comma belongs to its name.
    commas = sum(len(names_on(line)) > 1 for line in lines) * 2 > len(lines)
    names = [name for line in lines for name in names_on(line, commas)]
    return [Record(f"name {at}", name) for at, name in enumerate(names, 1)]


def unknown_layout(seen: Iterable[object]) -> str:
    names = [str(name).strip()[:30] for name in seen]
    return (
        f"Its fields are: {', '.join(names[:20])}{' …' * (len(names) > 20)}. Wanted are a subject "
        f"({', '.join(SUBJECT)}) and a prompt ({', '.join(PROMPT)}): rename two, or add them."
    )


def _whole_numbers(grid: Grid) -> Grid:
    """Pandas writes a column of years that has a gap as 1978.0."""
    for at in range(len(grid[0][1])):
        column = [cells for _, cells in grid[1:] if len(cells) > at]
        filled = [cells for cells in column if cells[at].strip()]
        if len(filled) < len(column) and all(re.fullmatch(r"-?\d+\.0", cells[at]) for cells in filled):
            for cells in filled:
                cells[at] = cells[at].removesuffix(".0")
    return grid


def _table(grid: Grid, path: PathLike, sheet: str = "") -> Iterator[Record]:
    names = [column_name(cell) for cell in grid[0][1]]
    width = max(at for at, name in enumerate(names) if name) + 1
    Tally(path).add(cells=len(grid) * len(names))
    seen = set[str]()
    for at, name in enumerate(names):
        if name.startswith(("rephrase", "paraphrase")) and name in seen:
            names[at] = f"rephrase_{1000 + at}"
        elif name and name in seen:
            raise SurgeryError(f"{path}, {sheet}row {grid[0][0]}: the column {name!r} is there twice.")
        seen.add(name)
    # A repeated header, and the rule under one in Markdown, are no records.
    for number, cells in grid[1:]:
        place = f"{sheet}row {number}"
        if not sheet and not all(map(is_blank, cells[width:])):
            yield Record(place, fault="it has more cells than the header; put quotes round a cell with a delimiter")
        elif not is_header(cells) and not all(re.fullmatch(r"\s*(:?-{2,}:?)?\s*", str(cell)) for cell in cells):
            yield Record(
                place, {name or f"column {at + 1}": cell for at, (name, cell) in enumerate(zip_longest(names, cells))}
            )
