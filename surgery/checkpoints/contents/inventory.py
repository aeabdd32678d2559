"""Every file of a checkpoint. For a snapshot of the hub, that includes those that were not downloaded."""

import filecmp
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from surgery.base.hub import Listed, add_to_snapshot, file_hashes

_LONGEST_TEXT = 2**20  # bytes


@dataclass(frozen=True)
class Inventory:
    """Files by their paths in the folder. `listed` is the hub's listing, and None if that could not be had."""

    folder: Path
    listed: dict[str, Listed] | None = field(default_factory=dict)

    def names(self) -> set[str]:
        """A link to a folder counts as a file, and so does a folder that cannot be read."""
        unreadable: list[OSError] = []
        paths = [
            Path(home, name)
            for home, folders, files in os.walk(self.folder, onerror=unreadable.append)
            for name in (*files, *(name for name in folders if Path(home, name).is_symlink()))
        ]
        paths += [Path(error.filename) for error in unreadable]
        return {path.relative_to(self.folder).as_posix() for path in paths} | set(self.listed or ())

    def size(self, name: str) -> int | None:
        """None for what is no plain file that can be read."""
        file = self.folder / name
        if os.path.lexists(file):
            return file.stat().st_size if file.is_file() and os.access(file, os.R_OK) else None
        return self.listed[name].size if self.listed and name in self.listed else None

    def same(self, name: str, other: "Inventory") -> bool:
        """Whether both hold the same bytes under that name. Nothing is downloaded."""
        if self.size(name) is None or self.size(name) != other.size(name):
            return False
        if (self.folder / name).exists() and (other.folder / name).exists():
            return filecmp.cmp(self.folder / name, other.folder / name, shallow=False)
        return bool(self._hashes(name) & other._hashes(name))

    def _hashes(self, name: str) -> set[str]:
        file = self.folder / name
        return file_hashes(file) if file.exists() or not self.listed else self.listed[name].hashes

    def fetch(self, name: str) -> bool:
        """Download a file that is only listed. Returns whether it is there now."""
        if name in (self.listed or ()) and not os.path.lexists(self.folder / name):
            add_to_snapshot(self.folder, name)
        return os.path.lexists(self.folder / name)

    def text(self, name: str) -> str | None:
        """None unless it is a short text."""
        if (size := self.size(name)) is not None and size <= _LONGEST_TEXT and self.fetch(name):
            with suppress(UnicodeError):
                return (self.folder / name).read_bytes().decode().replace("\r\n", "\n")
        return None
