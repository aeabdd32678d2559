"""The files of a checkpoint that some common loader would read, beside the weights that we examine."""

import filecmp
import os
import re
from collections.abc import Iterator
from pathlib import Path

from surgery.base.checkpoints import weight_files
from surgery.base.errors import SurgeryError
from surgery.checkpoints.named_tensors import short_name
from surgery.checkpoints.saving import source_folder
from surgery.comparison.changes import FileChange
from surgery.comparison.chat_templates import template_changes
from surgery.comparison.checkpoint import Checkpoint
from surgery.comparison.excerpts import text_change
from surgery.comparison.settings import config_changes, generation_changes, read_settings, setting_changes
from surgery.comparison.tokenizer_files import tokenizer_changes
from surgery.model.adapter import Adapter
from surgery.model.unwrapping import held_tensors

# By path in the folder. The first that fits counts, and a file that fits none is read by no loader that we know.
_PARTS = (
    (None, r"(.*/)?(training_args|optimizer|scheduler|scaler|rng_state(_\d+)?)\.(bin|pt|pth)"),  # a trainer's state
    (None, r"(config|generation_config|tokenizer_config)\.json"),  # compared elsewhere
    ("adapter", r"(.*/)?(adapter_config\.json|adapter_model\.\w+|adapters\.(safetensors|npz))"),
    (
        "other weights",
        r".*\.(safetensors|bin|pt|pth|ckpt|pkl|pickle|h5|keras|msgpack|npz|ot|onnx|onnx_data|gguf|ggml|tflite|pte"
        r"|engine|nemo|pdparams|llamafile|mlmodel)",
    ),
    ("code", r".*\.(py|pyc|so|dll|dylib|sh)|requirements\.txt"),
    ("other settings", r"[^/]*config\.(json|ya?ml)|(params|tekken|modules)\.json|Modelfile|template|system|params"),
)
_UNEXAMINED = {
    "adapter": "a loader may apply this adapter to the weights, and we did not examine it",
    "other weights": "other loaders may read these weights, and we did not examine them",
}
_LONGEST_TEXT = 2**20  # bytes


def unexamined_files(adapter: Adapter) -> list[FileChange]:
    """The adapters and weights in the model's folder that the loaded model does not hold."""
    if (folder := source_folder(adapter.model)) is None:
        return []
    parts = _side_files(folder).items()
    found = [FileChange(part, name, _UNEXAMINED[part]) for name, part in parts if part in _UNEXAMINED]
    if adapter.bridged:
        model, held = Checkpoint.loaded(adapter), {short_name(name) for name in held_tensors(adapter.model)}
        unused = [entry for name, entry in model.tensors.items() if name not in held]
        names = dict.fromkeys(entry.name for entry in (*unused, *(entry for _, entry in model.shadowed)))
        found += [FileChange("other weights", name, _UNEXAMINED["other weights"]) for name in names]
    return found


def compare_files(model: Checkpoint, base: Checkpoint) -> list[FileChange]:
    whole = _has_files(model) and _has_files(base)
    found = [*config_changes(model, base, whole), *tokenizer_changes(model, base, whole)]
    found += template_changes(model, base, whole)
    if whole and model.folder and base.folder:
        found += generation_changes(model.folder, base.folder)
    if model.folder:
        found += _side_changes(model.folder, base.folder if whole else None)
    return found


def left_out(model: Checkpoint, base: Checkpoint) -> list[str]:
    """What `compare_files` could not see."""
    notes = []
    if lacking := [whose for whose, side in (("model", model), ("base", base)) if not _has_files(side)]:
        notes.append(
            f"The {' and the '.join(lacking)} came from no Hugging Face folder, so beside the weights we compared "
            "only the vocabulary, the chat template and the main settings, where both have them."
        )
    if model.commit:
        notes.append("Other weights and subfolders in the model's hub repository were not downloaded or compared.")
    return notes


def _has_files(checkpoint: Checkpoint) -> bool:
    return checkpoint.folder is not None and not checkpoint.converted


def _side_files(folder: Path) -> dict[str, str]:
    """The part that each file belongs to, by its path in the folder."""
    found, examined = {}, set(weight_files(folder))
    for home, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name not in (".git", ".cache", "__pycache__")]
        for file in {Path(home, name) for name in names} - examined:
            path = file.relative_to(folder).as_posix()
            if part := next((part for part, pattern in _PARTS if re.fullmatch(pattern, path, re.I | re.S)), None):
                found[path] = part
    return dict(sorted(found.items()))


def _side_changes(model: Path, base: Path | None) -> Iterator[FileChange]:
    ours, theirs = _side_files(model), _side_files(base) if base else {}
    for name, part in ours.items():
        other = base / name if base and (base / name).is_file() else None
        if other and (model / name).is_file() and filecmp.cmp(model / name, other, shallow=False):
            continue
        if part in _UNEXAMINED:
            yield FileChange(part, name, _UNEXAMINED[part])
        elif other:
            yield from _content_changes(part, name, model / name, other)
        elif base:
            yield FileChange(part, name, "the base has no such file")
    for name, part in theirs.items():
        # Leaving out a copy of the weights in another format changes nothing that is loaded.
        if name not in ours and part != "other weights":
            yield FileChange(part, name, "only the base has this file")


def _content_changes(part: str, name: str, ours: Path, theirs: Path) -> list[FileChange]:
    if not ours.is_file() or max(ours.stat().st_size, theirs.stat().st_size) > _LONGEST_TEXT:
        return [FileChange(part, name, "differs")]
    if name.endswith(".json"):
        try:
            return list(setting_changes(part, read_settings(ours), read_settings(theirs), f"{name}: "))
        except SurgeryError:
            return [FileChange(part, name, "differs, and is not JSON")]
    here, there = (file.read_text(encoding="utf-8", errors="backslashreplace") for file in (ours, theirs))
    return [FileChange(part, name, text_change(here, there))] * (here != there)
