"""CSV, TSV and xlsx files as numbered rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.base.reading.text import MAX_FILE_BYTES

Grid = list[tuple[int, list[Any]]]
"""The rows that are not empty, each with its number in the file."""

_DELIMITERS = ("\t", ",", ";", "|")
_SEARCHED = 50  # lines that may stand above the table


def column_name(cell: object) -> str:
    """
    >>> column_name(" Target  New ")
    'target_new'
    """
    return re.sub(r"[\W_]+", "_", str(cell or "").casefold()).strip("_")


def text_grid(text: str, path: PathLike, starts: Callable[[list[str]], bool]) -> Grid:
    """The table from the first row that `starts` accepts, which also settles the delimiter. Empty if none does."""
    lines = text.split("\n", _SEARCHED)
    for skipped, line in enumerate(lines[:_SEARCHED]):
        for delimiter in (mark for mark in _DELIMITERS if mark in line):
            # A few lines, because a quoted cell may hold a line break.
            sample = "\n".join(lines[skipped:])[:100_000]
            plain = [_unquoted(cell) for cell in line.split(delimiter)]
            if (delimiter == "\t" and starts(plain)) or starts(next(_reader(sample, delimiter, strict=False))):
                rows = _rows("\n".join(lines[skipped:]), delimiter, path, skipped)
                return [(number, cells) for number, cells in rows if any(cell.strip() for cell in cells)]
    return []


def _reader(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(text: str, delimiter: str, path: PathLike, skipped: int) -> Grid:
    if delimiter == "\t":
        # Most TSV files use quotes as plain text. Only line breaks in cells need a real parser.
        plain = [line.split("\t") for line in text.split("\n")]
        if '"' not in text or len({len(cells) for cells in plain if "".join(cells).strip()}) == 1:
            return [(skipped + at, [_unquoted(cell) for cell in cells]) for at, cells in enumerate(plain, 1)]
    rows: Grid = []
    padded = re.sub(rf'((?:^|(?<={re.escape(delimiter)})) *"(?:[^"]|"")*+") *', r"\1", text, flags=re.MULTILINE)
    try:
        for cells in _reader(padded, delimiter, strict=True):
            rows.append((skipped + len(rows) + 1, cells))
    except csv.Error as error:
        cause = f"a quote is not closed, or a cell is too long ({error})"
        raise SurgeryError(f"{path}, row {skipped + len(rows) + 1}: {cause}.") from None
    return rows


def _unquoted(cell: str) -> str:
    match = re.fullmatch(r'\s*"((?:[^"]|"")*+)"\s*', cell)
    return match[1].replace('""', '"') if match else cell


def sheet_grids(data: bytes, path: PathLike, starts: Callable[[list[Any]], bool]) -> Iterator[tuple[str, Grid]]:
    """Each sheet's name and table, from the first row that `starts` accepts. A hidden one's is empty."""
    import openpyxl  # slow to import, and few files need it

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_FILE_BYTES:
            raise SurgeryError(f"{path} unpacks to {unpacked:,} bytes; the limit is {MAX_FILE_BYTES:,}.")
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                yield sheet.title, []
                continue
            sheet.reset_dimensions()  # type: ignore[attr-defined]  # some programs write a size that is too small
            rows = enumerate(sheet.iter_rows(values_only=True), 1)
            grid = [(at, list(cells)) for at, cells in rows if any(not is_blank(cell) for cell in cells)]
            first = next((at for at, (_, cells) in enumerate(grid[:_SEARCHED]) if starts(cells)), len(grid))
            yield sheet.title, grid[first:]
    except SurgeryError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError, EOFError) as error:
        raise SurgeryError(f"{path} is cut off, or not an xlsx workbook: {error}.") from error


def is_blank(cell: object) -> bool:
    return cell is None or cell != cell or (isinstance(cell, str) and not cell.strip())
