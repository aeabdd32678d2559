"""The sheets of an xlsx file as numbered rows of cells."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from surgery.base.errors import SurgeryError, briefly
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_FACTS, MAX_FILE_BYTES, MAX_XML_ELEMENTS, Tally, check_limit
from surgery.base.reading.tables import SEARCHED_ROWS, Grid, is_blank

# A row's last value, any empty cells, and the row's end.
_FILLED_ROW = re.compile(rb"</(?:\w+:)?(?:v|is)>(?:\s|</(?:\w+:)?c>|<(?:\w+:)?c\b[^<>]*+>)*+</(?:\w+:)?row>")


def sheet_grids(data: bytes, path: PathLike, starts: Callable[[list[Any]], bool]) -> Iterator[tuple[str, Grid]]:
    """Each sheet's name and table, from the first row that `starts` accepts. A hidden one's is empty."""
    import openpyxl  # slow to import, and few files need it

    tally = Tally(path)
    try:
        _check_size(zipfile.ZipFile(io.BytesIO(data)), path)
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            grid = list(_filled_rows(sheet, tally)) if sheet.sheet_state == "visible" else []
            first = next((at for at, (_, cells) in enumerate(grid[:SEARCHED_ROWS]) if starts(cells)), len(grid))
            yield sheet.title, grid[first:]
    except SurgeryError:
        raise
    except (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError, ValueError, EOFError) as error:
        raise SurgeryError(f"{path} is cut off, or not an xlsx workbook: {briefly(error)}.") from error


def _check_size(archive: zipfile.ZipFile, path: PathLike) -> None:
    """Counting in the XML's bytes is far faster than parsing it."""
    check_limit(path, "bytes when unpacked", sum(member.file_size for member in archive.infolist()), MAX_FILE_BYTES)
    elements = rows = 0
    for member in archive.infolist():
        if (xml := archive.read(member)).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            elements += xml.count(b"<") - xml.count(b"</")
            check_limit(path, "XML elements", elements, MAX_XML_ELEMENTS)
            rows += max(0, sum(1 for _ in _FILLED_ROW.finditer(xml)) - SEARCHED_ROWS)
            check_limit(path, "records", rows, MAX_FACTS)


def _filled_rows(sheet: Any, tally: Tally) -> Iterator[tuple[int, list[Any]]]:
    """Each ends at its last value. `iter_rows` would make every cell up to the last one that has a style."""
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        parser = WorkSheetParser(
            source, sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats
        )
        for number, cells in parser.parse():
            if values := {cell["column"]: cell["value"] for cell in cells if not is_blank(cell["value"])}:
                # Many cells may refer to one long text.
                tally.add(cells=max(values), characters=sum(len(str(value)) for value in values.values()))
                yield number, list(map(values.get, range(1, max(values) + 1)))
