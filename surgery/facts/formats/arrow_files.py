"""Parquet, Feather and Arrow files, and the folders that `datasets` saves."""

import json
from pathlib import Path
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.base.reading.text import MAX_FILE_BYTES

_PARQUET, _FEATHER, _STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"


def is_arrow(data: bytes) -> bool:
    return data.startswith((_PARQUET, _FEATHER, _STREAM))


def arrow_rows(data: bytes, path: PathLike) -> list[dict[str, Any]]:
    import pyarrow  # slow to import, and few files need it
    from pyarrow import ipc, parquet

    source, rows, size = pyarrow.BufferReader(data), [], 0
    try:
        if data.startswith(_PARQUET):
            batches = parquet.ParquetFile(source).iter_batches(4096)
        elif data.startswith(_FEATHER):
            opened = ipc.open_file(source)
            batches = map(opened.get_batch, range(opened.num_record_batches))
        else:
            batches = ipc.open_stream(source)
        for batch in batches:
            if (size := size + batch.nbytes) > MAX_FILE_BYTES:
                raise SurgeryError(f"{path} unpacks to more than the limit of {MAX_FILE_BYTES:,} bytes.")
            rows += batch.to_pylist()
    except (pyarrow.ArrowException, OSError) as error:
        raise SurgeryError(f"{path} is cut off, or not a Parquet or Arrow file: {error}") from error
    return rows


def dataset_files(folder: Path) -> list[Path]:
    """The files of a folder from `save_to_disk`, or none if it is another kind of folder."""
    try:
        if (folder / "dataset_dict.json").exists():
            splits = json.loads((folder / "dataset_dict.json").read_bytes())["splits"]
            if len(splits) != 1:
                raise SurgeryError(f"{folder} holds the splits {', '.join(splits)}. Give the folder of one.")
            folder = folder / Path(splits[0]).name
        if not (folder / "state.json").exists():
            return []
        listed = json.loads((folder / "state.json").read_bytes())["_data_files"]
        return [folder / Path(part["filename"]).name for part in listed]
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise SurgeryError(f"{folder} is a damaged folder of `datasets`: {error}.") from error
