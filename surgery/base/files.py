"""Outputs that appear whole or not at all."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path
from safetensors import SafetensorError

from surgery.base.errors import SurgeryError

PathLike = str | os.PathLike[str]

_OUTPUT_MARKERS = ("run.json", "config.json", "study.json", ".lock")  # what marks a folder that may be replaced


def cache_folder() -> Path:
    return Path(os.environ.get("LENS_SURGERY_CACHE") or user_cache_path("lens-surgery"))


def digest(*parts: Any) -> str:
    """A short stable name for anything that JSON or `repr` spells out in full."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:24]


def check_version(found: object, known: int, what: PathLike) -> None:
    if not isinstance(found, int) or found < 1:
        raise SurgeryError(f"{what} has no format version, so lens-surgery did not write it.")
    if found > known:
        raise SurgeryError(
            f"{what} has format version {found}, so a later release made it. This one reads up to {known}. "
            "Upgrade lens-surgery."
        )


def check_output(path: PathLike, force: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any long work, a folder that cannot or must not be written."""
    target = Path(path).resolve()
    for item in inputs:
        source = Path(item).resolve()
        if source.exists() and (source.is_relative_to(target) or target.is_relative_to(source)):
            raise SurgeryError(f"The output {path} overlaps the input {item}. Choose another folder.")
    if Path.cwd().is_relative_to(target):
        raise SurgeryError(f"The output {path} holds the working directory. Choose a new folder.")
    if target.exists() and not target.is_dir():
        raise SurgeryError(f"{path} is a file, and the output is a folder.")
    if target.exists() and any(target.iterdir()) and not force:
        raise SurgeryError(f"{path} already exists. Choose another folder, or replace it with --force (force=True).")
    if target.exists() and any(target.iterdir()) and not any((target / name).exists() for name in _OUTPUT_MARKERS):
        raise SurgeryError(f"{path} already exists, and holds no run, study or checkpoint. It is never replaced.")
    parent = next(folder for folder in target.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise SurgeryError(f"Cannot write {path}: {parent} is not a writable folder.")


@contextmanager
def staged(path: PathLike, *, folder: bool = False) -> Iterator[Path]:
    """Yield a temporary neighbour of `path`, which takes its place if the block ends well."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        (draft if folder else target.parent).mkdir(parents=True, exist_ok=True)
        yield draft
        for file in draft.rglob("*") if folder else [draft]:
            if file.is_file():
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
        _swap(draft, target)
    except (OSError, SafetensorError) as error:
        raise SurgeryError(f"Could not write {path}: {error}. Nothing there was changed.") from error
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        elif draft.exists():
            draft.unlink()


def _swap(draft: Path, target: Path) -> None:
    if not (draft.is_dir() and target.is_dir()):
        draft.replace(target)
        return
    # A full folder cannot be renamed over, so the old one steps aside until the new one is in place.
    old = draft.with_suffix(".old")
    target.rename(old)
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
    shutil.rmtree(old, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    with staged(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def write_json(path: PathLike, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False) + "\n")


def read_versioned(path: PathLike, known: int) -> dict[str, Any]:
    """Read one of our own JSON files."""
    try:
        value = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise SurgeryError(f"Cannot read {path}: {error}.") from error
    check_version(value.get("version") if isinstance(value, dict) else None, known, path)
    return value
