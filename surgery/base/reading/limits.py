"""How large a user's file may be. Readers check before they expand anything, since a small file can stand for much."""

import io
from dataclasses import dataclass
from typing import IO

from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike

MAX_FILE_BYTES, MAX_CORPUS_BYTES = 1 << 28, 1 << 30
MAX_CHARACTERS, MAX_LIST_CHARACTERS = 200_000_000, 10_000_000
MAX_FACTS, MAX_LINES, MAX_COLUMNS, MAX_CELLS = 500_000, 2_000_000, 16_384, 10_000_000
MAX_XML_ELEMENTS = 5_000_000


class TooLarge(SurgeryError):
    """Refuses the whole file, where another error may refuse only one record."""


def check_limit(path: PathLike, what: str, count: int, limit: int) -> None:
    if count > limit:
        raise TooLarge(f"{path} is too large: it has more {what} than the limit of {limit:,}.")


@dataclass
class Tally:
    """What a file has expanded to so far."""

    path: PathLike
    records: int = 0
    cells: int = 0
    characters: int = 0

    def add(self, records: int = 0, cells: int = 0, characters: int = 0) -> None:
        self.records += records
        self.cells += cells
        self.characters += characters
        check_limit(self.path, "records", self.records, MAX_FACTS)
        check_limit(self.path, "cells", self.cells, MAX_CELLS)
        check_limit(self.path, "characters", self.characters, MAX_CHARACTERS)


def read_within(source: IO[bytes], path: PathLike, what: str, limit: int) -> bytes:
    """All of a stream, which may have no end."""
    content = io.BytesIO()
    while piece := source.read(1 << 20):
        check_limit(path, what, content.tell() + len(piece), limit)
        content.write(piece)
    return content.getvalue()
