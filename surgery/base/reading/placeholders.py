"""What a failed download leaves in a file's place."""

import re
from pathlib import Path

from surgery.base.errors import SurgeryError

_LFS_POINTER = rb"version https://git-lfs\."
_SIGNS = {
    _LFS_POINTER: "a git-lfs pointer, and not the file itself. Run `git lfs pull` in its folder",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|\?xml)": "an HTML page. Download the raw file in its place",
    rb"(\.\./)+blobs/[0-9a-f]{40}": "the text of a link into the hub's cache. Copy the folder again, with `cp -rL`",
}


def check_downloaded(file: Path, may_be_html: bool = False) -> None:
    """Refuse, with the cause, a file that only stands for the one that was meant."""
    if file.is_symlink() and not file.exists():
        raise SurgeryError(f"{file} is a link to {file.readlink()}, which does not exist.")
    if not file.is_file():
        return
    with file.open("rb") as handle:
        head = handle.read(200)
    for sign, cause in _SIGNS.items():
        if re.match(sign, head) and (sign == _LFS_POINTER or not may_be_html):
            raise SurgeryError(f"{file} is {cause}.")
