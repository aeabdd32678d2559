"""CSV and TSV files as numbered rows of cells."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from operator import itemgetter
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_CELLS, MAX_COLUMNS, MAX_FACTS, MAX_LINES, check_limit

Grid = list[tuple[int, list[Any]]]
"""The rows that are not empty, each with its number in the file."""

_DELIMITERS = ("\t", ",", ";", "|")
SEARCHED_ROWS = 50  # among which the table must begin
_LONGEST_NAME, _LONGEST_HEADER = 1000, 100_000  # characters that are looked at


def column_name(cell: object) -> str:
    """
    >>> column_name(" Target  New ")
    'target_new'
    """
    return re.sub(r"[\W_]+", "_", str(cell or "")[:_LONGEST_NAME].casefold()).strip("_")


def text_grid(text: str, path: PathLike, starts: Callable[[list[str]], bool]) -> Grid:
    """The table from the first row that `starts` accepts, which also settles the delimiter. Empty if none does."""
    check_limit(path, "lines", text.count("\n"), MAX_LINES)
    start = 0
    for skipped in range(SEARCHED_ROWS):
        sample = text[start : start + _LONGEST_HEADER]  # a few lines, because a quoted cell may hold a line break
        line = sample.partition("\n")[0]
        for delimiter in (mark for mark in _DELIMITERS if mark in line):
            plain = [_unquoted(cell) for cell in line.split(delimiter)]
            if (delimiter == "\t" and starts(plain)) or starts(next(_reader(sample, delimiter, strict=False))):
                return _grid(text[start:], delimiter, path, skipped)
        if not (start := text.find("\n", start) + 1):
            break
    return []


def _grid(text: str, delimiter: str, path: PathLike, skipped: int) -> Grid:
    check_limit(path, "cells", text.count(delimiter) + text.count("\n"), MAX_CELLS)
    filled = (row for row in _rows(text, delimiter, path, skipped) if "".join(row[1]).strip())
    if grid := list(islice(filled, MAX_FACTS + 2)):
        check_limit(path, "records", len(grid) - 1, MAX_FACTS)
        check_limit(path, "columns", len(grid[0][1]), MAX_COLUMNS)
        check_limit(path, "cells", len(grid) * len(grid[0][1]), MAX_CELLS)  # short rows are filled up later
    return grid


def _lines(text: str) -> Iterator[str]:
    """With their line feeds. A StringIO would copy the text, at four bytes to a letter."""
    return (found[0] for found in re.finditer(r".*\n|.+", text))


def _reader(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(text: str, delimiter: str, path: PathLike, skipped: int) -> Iterator[tuple[int, list[str]]]:
    # Most TSV files use quotes as plain text. Only line breaks in cells need a real parser.
    if delimiter == "\t" and ('"' not in text or len({line.count("\t") for line in _lines(text) if line.strip()}) == 1):
        for number, line in enumerate(_lines(text), skipped + 1):
            yield number, [_unquoted(cell) if '"' in cell else cell for cell in line.removesuffix("\n").split("\t")]
        return
    if '" ' in text:
        text = re.sub(rf'((?<![^\n{re.escape(delimiter)}]) *+"(?:[^"]++|"")*+") *', itemgetter(1), text)
    number = skipped
    try:
        for number, cells in enumerate(_reader(text, delimiter, strict=True), skipped + 1):
            yield number, cells
    except csv.Error as error:
        cause = f"a quote is not closed, or a cell is too long ({error})"
        raise SurgeryError(f"{path}, row {number + 1}: {cause}.") from None


def _unquoted(cell: str) -> str:
    match = re.fullmatch(r'\s*"((?:[^"]|"")*+)"\s*', cell)
    return match[1].replace('""', '"') if match else cell


def is_blank(cell: object) -> bool:
    return cell is None or cell != cell or (isinstance(cell, str) and not cell.strip())
