"""Parquet, Feather and Arrow files, and the folders that `datasets` saves."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from surgery.base.errors import SurgeryError, briefly
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_FILE_BYTES, Tally, check_limit

_PARQUET, _FEATHER, _STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
# In an Arrow file, a Zstandard or LZ4 frame follows its unpacked size in eight bytes.
_FRAMES = (rb"\0\0\0\x28\xb5\x2f\xfd", rb"\0\0\0\x04\x22\x4d\x18")
_BATCH = 4096  # rows


def is_arrow(data: bytes) -> bool:
    return data.startswith((_PARQUET, _FEATHER, _STREAM))


def arrow_rows(files: Iterable[tuple[bytes, PathLike]], tally: Tally) -> list[dict[str, Any]]:
    """The rows of these files. All are measured before any becomes Python objects."""
    import pyarrow  # slow to import, and few files need it

    batches, path = [], tally.path
    try:
        for data, path in files:
            for batch in (_parquet_batches if data.startswith(_PARQUET) else _arrow_batches)(data, path):
                tally.add(records=len(batch))
                for column in batch.columns:
                    _measure(column, tally)
                batches.append(batch)
        return [row for batch in batches for row in batch.to_pylist()]
    except (SurgeryError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise SurgeryError(f"{path} is cut off, or not a Parquet or Arrow file: {briefly(error)}.") from error


def _parquet_batches(data: bytes, path: PathLike) -> Iterator[Any]:
    from pyarrow import BufferReader, parquet

    about = parquet.read_metadata(BufferReader(data))
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(about.num_columns)]
    fixed = max((column.length for column in about.schema), default=0)  # the bytes of a value whose size is fixed
    wide = sum(chunk.num_values for chunk in chunks if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY")
    Tally(path).add(about.num_rows, sum(chunk.num_values for chunk in chunks), fixed * wide)
    check_limit(path, "bytes when unpacked", sum(chunk.total_uncompressed_size for chunk in chunks), MAX_FILE_BYTES)
    # Read as a dictionary, a repeated text is held once. A delta encoding bars that, and needs small batches.
    texts = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    deltas = [chunk for chunk in texts if any(name.startswith("DELTA") for name in chunk.encodings)]
    names = {chunk.path_in_schema for chunk in texts} - {chunk.path_in_schema for chunk in deltas}
    size = MAX_FILE_BYTES // max(1, sum(chunk.total_uncompressed_size for chunk in deltas))
    opened = parquet.ParquetFile(BufferReader(data), read_dictionary=sorted(names))
    for at in range(about.num_row_groups):  # each has dictionaries of its own
        yield from opened.iter_batches(min(size, _BATCH) if deltas else about.num_rows or 1, [at], use_threads=False)


def _arrow_batches(data: bytes, path: PathLike) -> Iterable[Any]:
    from pyarrow import BufferReader, ipc

    ends = (found.start() + 3 for frame in _FRAMES for found in re.finditer(frame, data))
    unpacked = sum(int.from_bytes(data[end - 8 : end], "little") for end in ends if end % 8 == 0)
    check_limit(path, "bytes when unpacked", unpacked, MAX_FILE_BYTES)
    options = ipc.IpcReadOptions(use_threads=False)
    if not data.startswith(_FEATHER):
        return ipc.open_stream(BufferReader(data), options=options)
    opened = ipc.open_file(BufferReader(data), options=options)
    return map(opened.get_batch, range(opened.num_record_batches))


def _measure(array: Any, tally: Tally) -> None:
    """Count an array's cells and text as they will be once every reference to a shared value is written out."""
    from pyarrow import ExtensionArray, compute, types

    array = array.storage if isinstance(array, ExtensionArray) else array
    kind = array.type
    if types.is_struct(kind):
        for field in array.flatten():
            _measure(field, tally)
        return
    tally.add(cells=len(array))
    if types.is_dictionary(kind):
        tally.add(characters=compute.sum(_lengths(array.dictionary).take(array.indices)).as_py() or 0)
    elif types.is_run_end_encoded(kind):
        tally.add(characters=len(array) * (compute.max(_lengths(array.values)).as_py() or 0))
    elif hasattr(array, "values"):  # lists and maps
        _measure(array.values if types.is_map(kind) else array.flatten(), tally)
    else:
        tally.add(characters=compute.sum(_lengths(array)).as_py() or 0)


def _lengths(array: Any) -> Any:
    """In bytes, of each text. Any other value counts as none."""
    import pyarrow
    from pyarrow import compute, types

    if types.is_string_view(array.type) or types.is_binary_view(array.type):  # each view's first field is its length
        fields = pyarrow.Array.from_buffers(
            pyarrow.uint32(), 4 * (array.offset + len(array)), [None, array.buffers()[1]]
        )
        return fields[4 * array.offset :: 4]
    try:
        return compute.binary_length(array)
    except pyarrow.ArrowNotImplementedError:
        return pyarrow.nulls(len(array), pyarrow.int64())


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
