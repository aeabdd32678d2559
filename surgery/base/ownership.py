"""Which files in a folder lens-surgery wrote. Only those are ever replaced or deleted."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

WORK_FILE = re.compile(r"[\w-]+-[0-9a-f]{24}\.safetensors")
DRAFT = re.compile(r"\..+\.[0-9a-f]{8}\.tmp")
STUDY_FILES = re.compile(
    r"study\.json|\.lock|results\.(csv|jsonl)|tables\.(md|tex)|(generations|failures|finds)\.jsonl"
    rf"|edits/[0-9a-f]{{24}}\.safetensors|cells/[0-9a-f]{{24}}\.json|work/([0-9a-f]{{24}}/)?{WORK_FILE.pattern}"
)
CHECKPOINT_FILE = re.compile(
    r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?|((generation|tokenizer|processor|preprocessor)_)?config\.json"
    r"|(tokenizer|vocab|special_tokens_map|added_tokens)\.json|merges\.txt|tokenizer\.model|chat_template\.(jinja|json)"
)
_LITTER = (".DS_Store", "Thumbs.db")  # what a file manager leaves behind
_IN_A_REPORT = b"""<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:;"""
_SAMPLES, _SAMPLE_BYTES = 1024, 4096


def files_in(folder: Path) -> Iterator[Path]:
    """All but real folders. A link to a folder is listed, and not followed."""
    for home, folders, names in os.walk(folder):
        yield from (Path(home, name) for name in names)
        yield from (Path(home, name) for name in folders if Path(home, name).is_symlink())


def stamps(folder: Path) -> dict[str, str]:
    """A checksum for each file, by which it is known again."""
    return {file.relative_to(folder).as_posix(): _stamp(file) for file in sorted(files_in(folder))}


def own_record(file: Path) -> dict[str, Any]:
    """The content of one of our JSON records, or nothing if the file is another's."""
    try:
        record = json.loads(file.read_bytes())
        return record if "lens-surgery" in record["versions"] else {}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def foreign_files(folder: Path, saved: Mapping[str, str]) -> list[str]:
    """The files that we did not write, or that changed since. `saved` has the stamps of what `save` wrote here."""
    run, study = own_record(folder / "run.json"), own_record(folder / "study.json")
    outer = own_record(folder.parent / "run.json") if folder.name == "model" else {}

    def is_ours(file: Path, name: str) -> bool:
        if file.is_symlink() or not file.is_file():
            return False
        if file.name in _LITTER or ((run or study) and DRAFT.fullmatch(file.name)):
            return True
        if name == "report.html" and (run or study):
            return _IN_A_REPORT in file.read_bytes()[:1000]
        return (
            bool(study and STUDY_FILES.fullmatch(name))
            or (name in saved and saved[name] == _stamp(file))
            or _is_of_run(file, name, run)
            or _is_of_run(file, f"model/{name}", outer)
        )

    named = {file.relative_to(folder).as_posix(): file for file in files_in(folder)}
    return sorted(name for name, file in named.items() if not is_ours(file, name))


def _is_of_run(file: Path, name: str, run: Mapping[str, Any]) -> bool:
    if not run or name == "run.json":
        return bool(run)
    if isinstance(listed := run.get("files"), dict):
        return name in listed and listed[name] == _stamp(file)
    if run.get("command") == "audit":
        return name == "audit.json"
    # Release 0.1.0 kept no list. It wrote a patch and a checkpoint, to which it copied the input's other files.
    if not name.startswith("model/"):
        return name == "patch.safetensors"
    name = name.removeprefix("model/")
    originals = [folder / name for folder in model_folders(str(run.get("model")))]
    return bool(CHECKPOINT_FILE.fullmatch(name)) or any(
        other.is_file() and not other.samefile(file) and _stamp(other) == _stamp(file) for other in originals
    )


def model_folders(name: str) -> list[Path]:
    """Where a path or a hub name leads on this machine."""
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        return [Path(name)] * os.path.exists(name)
    from huggingface_hub import constants

    return sorted(Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}").glob("snapshots/*"))


def _stamp(file: Path) -> str:
    """Of a file over 4 MB, only evenly spaced samples are read."""
    size = file.stat().st_size
    total = hashlib.sha256(str(size).encode())
    with file.open("rb") as handle:
        for start in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
            handle.seek(start)
            total.update(handle.read(_SAMPLE_BYTES))
    return total.hexdigest()[:16]
