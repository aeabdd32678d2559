"""Compressed files, as pandas writes them when a name ends in .gz, .bz2, .xz or .zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_FILE_BYTES, check_limit, read_within

_UNPACKED = "bytes when unpacked"
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}


def decompressed(data: bytes, path: PathLike) -> bytes:
    """The content of a compressed file or of an archive of one file. Anything else comes back as it is."""
    try:
        opened = next((opener(io.BytesIO(data)) for mark, opener in _OPENERS.items() if re.match(mark, data)), None)
        if opened is None and data.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if len(members := archive.infolist()) == 1:
                check_limit(path, _UNPACKED, members[0].file_size, MAX_FILE_BYTES)
                opened = archive.open(members[0])
        return data if opened is None else read_within(opened, path, _UNPACKED, MAX_FILE_BYTES)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise SurgeryError(f"{path} is compressed, and cut off or damaged: {error}.") from error
