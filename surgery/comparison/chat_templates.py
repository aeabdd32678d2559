"""Chat templates, wherever a checkpoint keeps them."""

from collections.abc import Iterator
from typing import Any

from surgery.comparison.changes import FileChange
from surgery.comparison.checkpoint import Checkpoint
from surgery.comparison.excerpts import value_change
from surgery.comparison.settings import read_settings


def template_changes(model: Checkpoint, base: Checkpoint, whole: bool) -> Iterator[FileChange]:
    """Loaders differ on which copy of a template they take, so each of the model's must be one of the base's."""
    ours, theirs = _templates(model), _templates(base)
    for name in sorted(ours.keys() | theirs.keys() if whole else ours.keys() & theirs.keys()):
        here, there = ours.get(name, [None]), theirs.get(name, [None])
        odd = here[:1] if here[0] != there[0] else [text for text in here if text not in there]
        for text in odd:
            yield FileChange("chat template", name, value_change(text, there[0]))


def _templates(checkpoint: Checkpoint) -> dict[str, list[str | None]]:
    """By name, every copy, with the one that transformers takes first."""
    held: list[Any] = []
    if (folder := checkpoint.folder) is None:
        held.append(getattr(checkpoint.model.tokenizer, "chat_template", None))
    else:
        for file in sorted([*folder.glob("chat_template.jinja"), *folder.glob("additional_chat_templates/*.jinja")]):
            name = "default" if file.parent == folder else file.stem
            held.append({name: file.read_text(encoding="utf-8", errors="backslashreplace")})
        files = ("tokenizer_config.json", "chat_template.json", "processor_config.json")
        held += [read_settings(folder / file).get("chat_template") for file in files]
    found: dict[str, list[str | None]] = {}
    for copy in filter(None, held):
        if isinstance(copy, list) and all(isinstance(entry, dict) for entry in copy):
            copy = {entry.get("name"): entry.get("template") for entry in copy}
        for name, text in (copy if isinstance(copy, dict) else {"default": copy}).items():
            # Jinja reads all line ends alike, and drops the last.
            found.setdefault(str(name), []).append(str(text).replace("\r\n", "\n").removesuffix("\n"))
    return found
