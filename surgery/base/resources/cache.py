"""The cache's limit, and the folders that let interrupted work resume."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from surgery.base.choices import NAMED_MODELS
from surgery.base.errors import SurgeryError, warn
from surgery.base.files import cache_folder
from surgery.base.ownership import CHECKPOINT_FILE, DRAFT, WORK_FILE
from surgery.base.resources.sizes import size_setting

LIMIT_VARIABLE, DEFAULT_LIMIT = "LENS_SURGERY_CACHE_LIMIT", 20e9
_LOCK = ".in-use"
_IN_USE = 24 * 3600  # seconds, for a draft or a model. A run reads its model's folder again when it saves.


@dataclass(frozen=True, order=True)
class _Entry:
    """A file or a folder, which is dropped as a whole."""

    used: float
    size: int
    path: Path


def mark_used(path: Path) -> None:
    """Access times are switched off on many disks, so the time of the last change stands for that of the last use."""
    if _is_cached(path):
        with suppress(OSError):
            os.utime(path)


def trim_cache(written: Path) -> None:
    """If the cache has grown by `written`, drop what was used longest ago until it is within its limit."""
    if not _is_cached(written):
        return
    try:
        limit = size_setting(LIMIT_VARIABLE)
    except SurgeryError as error:
        warn(f"{error} Nothing is dropped from the cache.")
        return
    with suppress(OSError):  # another process is trimming too, or the cache is read-only
        entries = sorted(_entries(cache_folder()))
        excess = sum(entry.size for entry in entries) - (DEFAULT_LIMIT if limit is None else limit)
        for entry in entries:
            if excess > 0 and _drop(entry):
                excess -= entry.size


@contextmanager
def work_folder(folder: Path, output: Path | None = None) -> Iterator[Path]:
    """Keeps the work so far. No trimming touches it meanwhile, and it is cleared if the block ends well.

    Two runs may share it, unless they are to write the same `output`.
    """
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=1)
    except Timeout:
        if output:
            raise SurgeryError(f"Another run is writing {output}. Wait for it, or choose another folder.") from None
    except (OSError, NotImplementedError):  # a disk that is read-only, or has no locks
        pass
    try:
        yield folder
        if lock.is_locked:
            _delete(work_files(folder))
    finally:
        if lock.is_locked:
            lock.release()
            _remove_if_empty(folder)


def work_files(folder: Path) -> list[Path]:
    """What we stored there. A user's own files and links are not among them."""
    files = [file for file in folder.glob("*") if file.is_file() and not file.is_symlink()]
    return [file for file in files if WORK_FILE.fullmatch(file.name) or DRAFT.fullmatch(file.name)]


def _is_cached(path: Path) -> bool:
    return path.resolve().is_relative_to(cache_folder().resolve())


def _entries(cache: Path) -> Iterator[_Entry]:
    for room in (room for room in cache.iterdir() if room.is_dir() and not room.is_symlink()):
        groups = {file: [file] for file in work_files(room) if WORK_FILE.fullmatch(file.name) or _is_stale(file)}
        for folder in (folder for folder in room.iterdir() if folder.is_dir() and not folder.is_symlink()):
            if room.name == "audits" and folder.suffix == ".resume":
                groups[folder] = work_files(folder)
            elif room.name == "models" and folder.name in NAMED_MODELS:
                files = list(folder.iterdir())
                groups[folder] = files if all(CHECKPOINT_FILE.fullmatch(file.name) for file in files) else []
        for path, files in groups.items():
            if files:
                used = max(part.stat().st_mtime for part in (path, *files))
                yield _Entry(used, sum(file.stat().st_size for file in files), path)


def _is_stale(draft: Path) -> bool:
    """Whether the run that began this file must have been killed."""
    return time.time() - draft.stat().st_mtime > _IN_USE


def _drop(entry: _Entry) -> bool:
    """False if it is in use."""
    if entry.path.suffix == ".resume":
        try:
            with FileLock(entry.path / _LOCK).acquire(timeout=0):
                _delete(work_files(entry.path))
        except Timeout:
            return False
    elif not entry.path.is_dir():
        _delete([entry.path])
    elif time.time() - entry.used < _IN_USE:
        return False
    else:
        _delete(list(entry.path.iterdir()))
    _remove_if_empty(entry.path)
    return True


def _delete(files: list[Path]) -> None:
    for file in files:
        file.unlink(missing_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        (folder / _LOCK).unlink(missing_ok=True)
        folder.rmdir()
