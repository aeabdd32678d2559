"""A file of any supported format as a list of records, each with its place."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike
from surgery.base.tables import Grid, column_name, is_blank, sheet_grids, text_grid
from surgery.base.text import decode, read_bytes
from surgery.facts.layouts import is_header

MAX_NESTING = 64

_NO_HEADER = "has no header row with the columns 'subject' and 'prompt' in its first 50 rows."


@dataclass(frozen=True)
class Record:
    place: str
    content: Any = None
    fault: str | None = None


def read_records(path: PathLike, encoding: str | None) -> list[Record]:
    """The format is told from the content, since names often lie."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        sheets = dict(sheet_grids(data, path, is_header))
        if not any(sheets.values()):
            raise SurgeryError(f"{path} {_NO_HEADER}")
        if ignored := [name for name, grid in sheets.items() if not grid]:
            warn(f"{path}: sheets without the columns 'subject' and 'prompt' were left out: {', '.join(ignored)}.")
        return [record for name, grid in sheets.items() if grid for record in _table(grid, path, f"sheet {name}, ")]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise SurgeryError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    text = decode(data, path, encoding)
    if not text.strip():
        raise SurgeryError(f"{path} is empty.")
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text) or Path(path).suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return _json(text, path)
    if not (grid := text_grid(text, path, is_header)):
        raise SurgeryError(f"{path} {_NO_HEADER}")
    return list(_table(grid, path))


def _table(grid: Grid, path: PathLike, sheet: str = "") -> Iterator[Record]:
    names = [column_name(cell) for cell in grid[0][1]]
    width = max(at for at, name in enumerate(names) if name) + 1
    for at, name in enumerate(names):
        if name.startswith(("rephrase", "paraphrase")) and name in names[:at]:
            names[at] = f"rephrase_{1000 + at}"
        elif name and name in names[:at]:
            raise SurgeryError(f"{path}, {sheet}row {grid[0][0]}: the column {name!r} is there twice.")
    for number, cells in grid[1:]:
        place = f"{sheet}row {number}"
        if not sheet and not all(map(is_blank, cells[width:])):
            yield Record(place, fault="it has more cells than the header; put quotes round a cell with a delimiter")
        elif not is_header(cells):
            yield Record(place, {name: cell for name, cell in zip(names, cells, strict=False) if name})


def _json(text: str, path: PathLike) -> list[Record]:
    _check_nesting(text, path)
    decoder = json.JSONDecoder(object_pairs_hook=_Pairs.of, parse_float=_number, parse_int=str, strict=False)
    try:
        return _unwrap(decoder.decode(text), path)
    except json.JSONDecodeError as error:
        lines = [(at, line.strip()) for at, line in enumerate(text.split("\n"), 1) if line.strip()]
        if sum(line[0] == "{" and line[-1] == "}" for _, line in lines) * 2 < len(lines) or lines[0][1][0] == "[":
            raise SurgeryError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
    records = []
    for number, line in lines:
        try:
            records.append(Record(f"line {number}", decoder.decode(line)))
        except json.JSONDecodeError as error:
            records.append(Record(f"line {number}", fault=f"it is not valid JSON ({error.msg})"))
    return records


def _number(text: str) -> str:
    return text.removesuffix(".0")  # a year that went through a float column


class _Pairs(dict[str, Any]):
    """A JSON object that remembers a key given twice with different values."""

    repeated: str | None = None

    @classmethod
    def of(cls, pairs: list[tuple[str, Any]]) -> "_Pairs":
        made = cls(pairs)
        if len(made) < len(pairs):
            made.repeated = next((key for key, value in pairs if made[key] != value), None)
        return made


def _check_nesting(text: str, path: PathLike) -> None:
    depth = 0
    for found in re.finditer(r'"(?:[^"\\\n]++|\\.)*+"?|([\[{])|([\]}])', text):
        depth += (found.lastindex == 1) - (found.lastindex == 2)
        if depth > MAX_NESTING:
            line = text.count("\n", 0, found.start()) + 1
            raise SurgeryError(f"{path}, line {line}: the JSON is nested deeper than the limit of {MAX_NESTING}.")


def _unwrap(value: Any, path: PathLike) -> list[Record]:
    """Records from a list, from a list or a table of columns inside an object, or from one record."""
    if isinstance(value, dict):
        lists = {key: item for key, item in value.items() if isinstance(item, list)}
        tables = [key for key, item in lists.items() if item and all(isinstance(part, dict) for part in item)]
        if is_header(list(lists)):
            if len({len(item) for item in lists.values()}) > 1:
                raise SurgeryError(f"{path}: the lists {', '.join(lists)} differ in length.")
            value = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        elif "facts" in lists:
            value = lists["facts"]
        elif is_header(list(value)) or "requested_rewrite" in value:
            value = [value]
        elif len(tables) > 1:
            raise SurgeryError(f"{path} holds several lists of records ({', '.join(tables)}). Keep one.")
        elif tables:
            value = lists[tables[0]]
        else:
            value = list(value.values()) if all(isinstance(item, dict) for item in value.values()) else [value]
    if not isinstance(value, list):
        raise SurgeryError(f"{path} holds no list of records.")
    return [
        Record(f"record {at}", item, f"it gives {key!r} twice" if (key := getattr(item, "repeated", None)) else None)
        for at, item in enumerate(value, 1)
    ]
