"""Versioned safetensors files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike, check_version, staged
from surgery.base.reading.placeholders import check_downloaded
from surgery.base.resources.cache import mark_used, trim_cache

_STORE_VERSION = 1


def write_tensors(path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], about: Any = None) -> None:
    """It replaces an earlier file of ours, and never another, such as a model's weights."""
    if Path(path).is_file():
        with Path(path).open("rb") as old:
            if (head := old.read(100)) and b'{"__metadata__":{"lens-surgery"' not in head:
                raise SurgeryError(f"{path} already exists, and is no {kind} of lens-surgery. It is never replaced.")
    _write(path, kind, version, tensors, about)


def _write(path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], about: Any = None) -> None:
    header = json.dumps({"kind": kind, "version": version, "about": about})
    separate = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    with staged(path) as draft:
        save_file(separate, draft, metadata={"lens-surgery": header})


def read_tensors(path: PathLike, kind: str, known: int) -> tuple[dict[str, Tensor], Any]:
    check_downloaded(Path(path))
    if not Path(path).is_file():
        raise SurgeryError(f"The {kind} {path} does not exist, or is not a file.")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("lens-surgery", "{}"))
            if not isinstance(header, dict) or header.get("kind") != kind:
                raise SurgeryError(f"{path} is not a lens-surgery {kind}.")
            check_version(header.get("version"), known, path)
            return {name: file.get_tensor(name).clone() for name in list(file.keys())}, header.get("about")
    except (OSError, SafetensorError, json.JSONDecodeError) as error:
        raise SurgeryError(f"The {kind} {path} is cut off, damaged or not safetensors: {error}.") from error


class Store:
    """Work that can be done again, kept under a digest of all that it depends on. With no folder it keeps nothing."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder)

    def get(self, name: str) -> dict[str, Tensor] | None:
        if self.folder is None or not (path := self.folder / f"{name}.safetensors").exists():
            return None
        mark_used(path)
        try:
            return read_tensors(path, "cache file", _STORE_VERSION)[0]
        except SurgeryError as error:
            warn(f"{error} Its content is computed again.")
            return None

    def put(self, name: str, tensors: Mapping[str, Tensor]) -> None:
        if self.folder is None:
            return
        try:
            _write(self.folder / f"{name}.safetensors", "cache file", _STORE_VERSION, tensors)
        except SurgeryError as error:
            warn(f"{error} The work goes on without a cache.")
            self.folder = None
        else:
            trim_cache(self.folder)
