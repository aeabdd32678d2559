"""Tokenizers, compared by what they hold rather than by how their files spell it."""

import filecmp
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer
from transformers import AutoTokenizer

from surgery.comparison.changes import FileChange
from surgery.comparison.checkpoint import Checkpoint
from surgery.comparison.excerpts import value_change
from surgery.comparison.settings import Settings, read_settings, setting_changes

_READ_DIRECTLY = ("tokenizer.json", "vocab.json", "merges.txt")
_VOCABULARIES = (*_READ_DIRECTLY, "vocab.txt")
_BINARY = ("*.model", "*.model.v*", "*.tiktoken")
_SETTINGS = ("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json")
_BEHAVIOUR = ("model_max_length", "padding_side", "truncation_side", "split_special_tokens")
_SHOWN = 3  # tokens


def tokenizer_changes(model: Checkpoint, base: Checkpoint, whole: bool) -> Iterator[FileChange]:
    """Unless both have their `whole` files, only the vocabulary: a conversion builds the rest anew."""
    folders = [side.folder for side in (model, base) if side.folder]
    if whole and _same_files(*folders):
        return
    ours, theirs = _loaded(model), _loaded(base)
    if ours is None or theirs is None:
        if whole:
            whose = "model" if ours is None else "base"
            yield FileChange("tokenizer", "files", f"they differ, and the {whose}'s are missing or cannot be read")
    elif whole:
        yield from dict.fromkeys(_whole_changes(ours, theirs, *folders))
    else:  # GGUF fills the vocabulary up to the embedding's length
        vocabularies = [side.get_vocab() for side in (ours, theirs)]
        shared = min(map(len, vocabularies))
        here, there = ({token: at for token, at in own.items() if at < shared} for own in vocabularies)
        yield from _changes({"vocabulary": here}, {"vocabulary": there})


def _whole_changes(ours: Any, theirs: Any, model: Path, base: Path) -> Iterator[FileChange]:
    here, there = _parts(ours.backend_tokenizer), _parts(theirs.backend_tokenizer)
    yield from _changes(here, there)
    yield from setting_changes("tokenizer", _behaviour(ours, model), _behaviour(theirs, base))
    # Transformers builds some parts anew, where other loaders take what the files say.
    for file in _READ_DIRECTLY:
        if not _same_file(model / file, base / file):
            stored = _stored(model / file).items()
            if odd := {key: value for key, value in stored if not _agrees(value, here.get(key), file)}:
                yield from _changes(odd, there | _stored(base / file), f"{file}: ")
    for file in _files(model, _BINARY):
        if not _same_file(model / file, base / file):
            yield FileChange("tokenizer", file, "differs" if (base / file).exists() else "the base has no such file")


def _files(folder: Path, patterns: tuple[str, ...]) -> list[str]:
    return sorted({file.name for pattern in patterns for file in folder.glob(pattern)})


def _same_file(ours: Path, theirs: Path) -> bool:
    return ours.is_file() and theirs.is_file() and filecmp.cmp(ours, theirs, shallow=False)


def _same_files(model: Path, base: Path) -> bool:
    names = {name for folder in (model, base) for name in _files(folder, (*_VOCABULARIES, *_BINARY, *_SETTINGS))}
    return all(_same_file(model / name, base / name) for name in names)


def _loaded(checkpoint: Checkpoint) -> Any:
    if checkpoint.folder is None:
        return checkpoint.model.tokenizer
    if not _files(checkpoint.folder, (*_VOCABULARIES, *_BINARY)):
        return None
    try:
        tokenizer = AutoTokenizer.from_pretrained(checkpoint.folder, trust_remote_code=False)
    except Exception:  # damaged files fail in any way
        return None
    return tokenizer if hasattr(tokenizer, "backend_tokenizer") else None


def _parts(core: Tokenizer) -> Settings:
    held = json.loads(core.to_str())
    model, vocabulary = held["model"], core.get_vocab()
    scores = model.pop("vocab", None)
    core.no_padding()
    core.no_truncation()
    word = core.encode("a", add_special_tokens=False)
    return {
        "vocabulary": vocabulary,
        "scores": scores if isinstance(scores, list) else None,
        "merges": [" ".join(pair) if isinstance(pair, list) else pair for pair in model.pop("merges", [])],
        "model": {key: value for key, value in model.items() if value},
        "added tokens": {token.pop("content"): token for token in held["added_tokens"]},
        "tokens around a text": core.post_process(word).tokens,
        **{part: _without_offsets(held[part]) for part in ("normalizer", "pre_tokenizer", "decoder")},
    }


def _without_offsets(part: Any) -> Any:
    """Whether offsets include spaces changes no token."""
    if isinstance(part, dict):
        return {key: _without_offsets(value) for key, value in part.items() if key != "trim_offsets"}
    return [_without_offsets(value) for value in part] if isinstance(part, list) else part


def _stored(file: Path) -> Settings:
    """The parts as a loader finds them that reads only this file."""
    if not file.is_file():
        return {}
    if file.name == "vocab.json":
        return {"vocabulary": read_settings(file)}
    if file.name == "merges.txt":
        lines = file.read_text(encoding="utf-8", errors="backslashreplace").split("\n")
        return {"merges": [line for line in lines if line and not line.startswith("#version")]}
    try:
        return _parts(Tokenizer.from_file(str(file)))
    except Exception as error:  # the library raises nothing narrower
        return {"error": str(error)}


def _agrees(stored: Any, loaded: Any, file: str) -> bool:
    if file == "vocab.json":  # which leaves the added tokens out
        return bool(stored) and all(loaded.get(token) == at for token, at in stored.items())
    return bool(stored == loaded)


def _behaviour(tokenizer: Any, folder: Path) -> Settings:
    held = read_settings(folder / "tokenizer_config.json")
    found = tokenizer.special_tokens_map | {name: getattr(tokenizer, name, None) for name in _BEHAVIOUR}
    return found | {"auto_map": held.get("auto_map"), "clean_up": bool(tokenizer.clean_up_tokenization_spaces)}


def _changes(ours: Settings, theirs: Settings, prefix: str = "") -> Iterator[FileChange]:
    for key, here in ours.items():
        if here == (there := theirs.get(key)):
            continue
        if key in ("vocabulary", "added tokens", "merges") and there is not None:
            detail = _entries_changed(*(_by_entry(side) for side in (here, there)))
        else:
            detail = value_change(here, there)
        yield FileChange("tokenizer", prefix + key, detail)


def _by_entry(table: Any) -> Settings:
    return table if isinstance(table, dict) else {entry: at for at, entry in enumerate(table)}


def _entries_changed(ours: Settings, theirs: Settings) -> str:
    groups = {
        "new": [entry for entry in ours if entry not in theirs],
        "gone": [entry for entry in theirs if entry not in ours],
        "changed": [entry for entry in ours if entry in theirs and ours[entry] != theirs[entry]],
    }
    return "; ".join(
        f"{len(found)} {word}: {', '.join(map(repr, sorted(found)[:_SHOWN]))}{', …' * (len(found) > _SHOWN)}"
        for word, found in groups.items()
        if found
    )
