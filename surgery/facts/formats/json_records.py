"""JSON and JSON Lines, in every arrangement of a table, as a list of records."""

import json
import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_CELLS, MAX_FACTS, Tally, check_limit
from surgery.base.reading.tables import column_name
from surgery.facts.layouts import SUBJECT, Leftovers, has_subject, is_header
from surgery.facts.marks import audit_layers

MAX_NESTING = 64
_UP_TO_A_BRACKET = re.compile(r'(?:[^"\[\]{}]++|"(?:[^"\\\n]++|\\.)*+"?)*+(?:([\[{])|([\]}])|\Z)')


@dataclass(frozen=True)
class Record:
    place: str
    content: Any = None
    fault: str | None = None


def json_records(text: str, path: PathLike, left: Leftovers) -> list[Record]:
    check_json_size(text, path)
    decoder = json.JSONDecoder(object_pairs_hook=_Pairs.of, parse_float=_number, parse_int=str, strict=False)
    try:
        document = decoder.decode(text)
        left.layers = audit_layers(document, path)
        return _numbered(_rows(document, path), path)
    except json.JSONDecodeError as error:
        filled = ((at, line.strip()) for at, line in enumerate(text.split("\n"), 1) if line.strip())
        lines = list(islice(filled, MAX_FACTS + 1))
        whole = sum(line[0] == "{" and line[-1] == "}" for _, line in lines)
        if whole * 2 < len(lines) or len(lines) == 1 or lines[0][1][0] in "[/":
            documents = _in_turn(decoder, text, path, error)
            left.layers = sorted({layer for value in documents for layer in audit_layers(value, path)})
            return _numbered([row for value in documents for row in _rows(value, path)], path)
    Tally(path).add(len(lines))
    records = []
    for number, line in lines:
        try:
            records.append(_record(f"line {number}", decoder.decode(line)))
        except json.JSONDecodeError as error:
            records.append(Record(f"line {number}", fault=f"it is not valid JSON ({error.msg})"))
    return records


def _in_turn(decoder: json.JSONDecoder, text: str, path: PathLike, first: json.JSONDecodeError) -> list[Any]:
    """Documents one after another, as `datasets` writes a table of several batches."""
    values, at, filled = [], 0, re.compile(r"\S")
    try:
        while start := filled.search(text, at):
            value, at = decoder.raw_decode(text, start.start())
            values.append(value)
            check_limit(path, "records", len(values), MAX_FACTS)
    except json.JSONDecodeError as error:
        worst = max(error, first, key=lambda found: found.pos)
        raise SurgeryError(f"{path}, line {worst.lineno}: this is not valid JSON ({worst.msg}).") from None
    return values


def _numbered(rows: list[Any], path: PathLike) -> list[Record]:
    Tally(path).add(len(rows))
    return [_record(f"record {at}", row) for at, row in enumerate(rows, 1)]


def _record(place: str, row: Any) -> Record:
    return Record(place, row, f"it gives {key!r} twice" if (key := getattr(row, "repeated", None)) else None)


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


def check_json_size(text: str, path: PathLike) -> None:
    """Before parsing, which takes many times the text's memory. Commas and line feeds stand for the values."""
    check_limit(path, "cells", max(text.count(","), text.count("\n")), MAX_CELLS)
    items = [0]  # the lists and objects so far, within each that is open
    for found in _UP_TO_A_BRACKET.finditer(text):
        if found.lastindex == 2 and len(items) > 1:
            items.pop()
        elif found.lastindex == 1:
            items[-1] += 1
            check_limit(path, "records", items[-1] - 1, MAX_FACTS)  # one may be a header
            items.append(0)
            if len(items) > MAX_NESTING + 1:
                line = text.count("\n", 0, found.end()) + 1
                raise SurgeryError(f"{path}, line {line}: the JSON is nested deeper than the limit of {MAX_NESTING}.")


def _rows(value: Any, path: PathLike) -> list[Any]:
    if isinstance(value, dict):
        return _rows_of_object(value, path)
    if not isinstance(value, list):
        raise SurgeryError(f"{path} holds no list of records.")
    if value and all(isinstance(row, list) for row in value):
        if not is_header(value[0]):
            raise SurgeryError(f"{path} holds rows without column names. From pandas, write it with orient='records'.")
        return _under(value[0], value[1:], path)
    return value


def _under(names: list[Any], rows: list[Any], path: PathLike) -> list[Any]:
    if any(not isinstance(row, list) or len(row) != len(names) for row in rows):
        raise SurgeryError(f"{path}: a row does not have one item for each of the {len(names)} columns.")
    return [_Pairs.of(list(zip(map(str, names), row, strict=True))) for row in rows]


def _rows_of_object(value: dict[str, Any], path: PathLike) -> list[Any]:
    """From columns, from a list inside the object, from records by name, or from one record."""
    lists = {key: item for key, item in value.items() if isinstance(item, list)}
    tables = [key for key, item in lists.items() if item and all(isinstance(part, dict) for part in item)]
    if {"columns", "data"} <= lists.keys():  # pandas' "split"
        return _under(lists["columns"], lists["data"], path)
    if is_header(list(value)):
        subjects = next((item for key, item in value.items() if column_name(key) in SUBJECT), None)
        rewrites = value.get("requested_rewrite")
        index = subjects if subjects is not None else rewrites
        if isinstance(index, dict) and not is_header(list(index)) and "str" not in index:  # pandas' "columns"
            if repeated := getattr(index, "repeated", None):
                raise SurgeryError(f"{path}: the index {repeated!r} is there twice. Reset the index, and write again.")
            labels = dict.fromkeys(label for column in value.values() if isinstance(column, dict) for label in column)
            Tally(path).add(len(labels), len(labels) * len(value))
            return [
                {key: part.get(at) if isinstance(part, dict) else part for key, part in value.items()} for at in labels
            ]
        if is_header(list(lists)) and (subjects is not None or len(lists) == len(value) > 1):
            if len({len(item) for item in lists.values()}) > 1:
                raise SurgeryError(f"{path}: the lists {', '.join(lists)} differ in length.")
            count = len(next(iter(lists.values())))
            Tally(path).add(count, count * len(value))
            shared = {key: item for key, item in value.items() if key not in lists and not isinstance(item, dict)}
            return [shared | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        return [value]
    if "facts" in lists:
        if others := [key for key in tables if key != "facts" and is_header(list(lists[key][0]))]:
            warn(f"{path}: only the list 'facts' was read, and not {', '.join(others)}.")
        return lists["facts"]
    if has_subject(value) and not tables:
        return [value]
    if len(tables) > 1:
        raise SurgeryError(f"{path} holds several lists of records ({', '.join(tables)}). Keep one.")
    if tables:
        return lists[tables[0]]
    if repeated := getattr(value, "repeated", None):
        raise SurgeryError(f"{path}: the name {repeated!r} is given twice.")
    return list(value.values()) if all(isinstance(item, dict) for item in value.values()) else [value]
