"""Which files in a folder lens-surgery wrote. Only those are ever replaced or deleted."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from xxhash import xxh3_128, xxh3_128_hexdigest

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
_SAMPLES, _SAMPLE_BYTES, _SAMPLED_DIGITS = 1024, 4096, 16
_COPYING = 60  # seconds, within which the files of one copied folder may come in any order


def files_in(folder: Path) -> Iterator[Path]:
    """All but real folders. A link to a folder is listed, and not followed."""
    for home, folders, names in os.walk(folder):
        yield from (Path(home, name) for name in names)
        yield from (Path(home, name) for name in folders if Path(home, name).is_symlink())


def stamps(folder: Path) -> dict[str, str]:
    """A checksum for each file, by which it is known again."""
    return {file.relative_to(folder).as_posix(): _stamp(file) for file in sorted(files_in(folder))}


def has_stamp(file: Path, stamp: str, record: Path) -> bool:
    """Whether the file is as it was when `record` noted its stamp."""
    if not file.is_file():
        return False
    if len(str(stamp)) != _SAMPLED_DIGITS:
        return stamp == _stamp(file)
    # Earlier releases stamped only samples of a large file. For the rest of it, its date has to vouch.
    whole = file.stat().st_size <= _SAMPLES * _SAMPLE_BYTES
    return stamp == _sampled_stamp(file) and (whole or file.stat().st_mtime <= record.stat().st_mtime)


def record_stamp(record: Mapping[str, Any]) -> str:
    """The checksum that a record holds of the rest of itself."""
    rest = {key: value for key, value in record.items() if key != "checksum"}
    return xxh3_128_hexdigest(json.dumps(rest, sort_keys=True).encode())


def own_record(file: Path) -> dict[str, Any]:
    """The content of one of our JSON records, or nothing if the file is another's."""
    record = _json_object(file)
    return record if isinstance(record.get("versions"), dict) and "lens-surgery" in record["versions"] else {}


def _json_object(file: Path) -> dict[str, Any]:
    try:
        return value if isinstance(value := json.loads(file.read_bytes()), dict) else {}
    except (OSError, ValueError, RecursionError):
        return {}


def foreign_files(folder: Path, saved: Collection[str]) -> list[str]:
    """The files that we did not write, or that changed since. `saved` names those that are as `save` wrote them."""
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
            or name in saved
            or _is_of_run(file, name, run, folder / "run.json")
            or _is_of_run(file, f"model/{name}", outer, folder.parent / "run.json")
        )

    named = {file.relative_to(folder).as_posix(): file for file in files_in(folder)}
    return sorted(name for name, file in named.items() if not is_ours(file, name))


def _is_of_run(file: Path, name: str, run: Mapping[str, Any], record: Path) -> bool:
    if not run:
        return False
    if name == "run.json":
        return "checksum" not in run or run["checksum"] == record_stamp(run)
    if run.get("command") == "audit":  # whose run.json repeats all that audit.json says
        said = _json_object(file) if name == "audit.json" else {}
        return "facts" in said and all(key in run and run[key] == said[key] for key in said.keys() - {"version"})
    if isinstance(listed := run.get("files"), dict):
        return name in listed and has_stamp(file, listed[name], record)
    # Release 0.1.0 kept no list. It wrote a patch and a checkpoint, to which it copied the input's other files.
    if file.stat().st_mtime > record.stat().st_mtime + _COPYING:
        return False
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
    with file.open("rb") as handle:
        return hashlib.file_digest(handle, xxh3_128).hexdigest()  # type: ignore[arg-type]


def _sampled_stamp(file: Path) -> str:
    size = file.stat().st_size
    total = hashlib.sha256(str(size).encode())
    with file.open("rb") as handle:
        for start in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
            handle.seek(start)
            total.update(handle.read(_SAMPLE_BYTES))
    return total.hexdigest()[:_SAMPLED_DIGITS]
