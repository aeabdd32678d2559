"""The config and the generation settings, compared by what they mean."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from transformers import CONFIG_MAPPING

from surgery.base.errors import SurgeryError
from surgery.comparison.changes import FileChange
from surgery.comparison.checkpoint import Checkpoint
from surgery.comparison.excerpts import value_change

Settings = dict[str, Any]

# Stamps, and what only training or saving reads. Tying shows in the tensors, and the dtype is no change.
_NO_EFFECT = re.compile(
    r"_.*|(transformers|unsloth)_version|(torch_)?dtype|use_cache|output_(attentions|hidden_states)|return_dict"
    r"|gradient_checkpointing|initializer_range|.*(dropout|pdrop)|tie_word_embeddings"
)
_GENERATION_DEFAULTS = {"do_sample": False, "temperature": 1, "top_k": 50, "top_p": 1, "typical_p": 1, "num_beams": 1}
_GENERATION_DEFAULTS |= {"repetition_penalty": 1, "length_penalty": 1, "max_length": 20, "min_length": 0}
_GENERATION_DEFAULTS |= {"no_repeat_ngram_size": 0, "num_return_sequences": 1, "early_stopping": False}
_TOKEN_IDS = ("bos_token_id", "eos_token_id", "pad_token_id")
# What survives a conversion to GGUF.
_CARRIED = ("rope_theta", "rms_norm_eps", "max_position_embeddings", "num_attention_heads", "num_key_value_heads")


def read_settings(file: Path) -> Settings:
    """Empty if there is no such file."""
    if not file.exists():
        return {}
    try:
        held = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise SurgeryError(f"{file} is cut off, damaged or not JSON, so it cannot be compared: {error}.") from error
    return held if isinstance(held, dict) else {"content": held}


def setting_changes(part: str, ours: Settings, theirs: Settings, prefix: str = "") -> Iterator[FileChange]:
    """A setting that is null counts as one that is not there."""
    for key in sorted(ours.keys() | theirs.keys(), key=str):
        here, there = ours.get(key), theirs.get(key)
        if _NO_EFFECT.fullmatch(str(key)):
            continue
        if isinstance(here, dict) and isinstance(there, dict):
            yield from setting_changes(part, here, there, f"{prefix}{key}.")
        elif not _same(here, there):
            yield FileChange(part, f"{prefix}{key}", value_change(here, there))


def config_changes(model: Checkpoint, base: Checkpoint, whole: bool) -> Iterator[FileChange]:
    """Unless both have their `whole` files, only the settings that every form of a model keeps."""
    ours, theirs = _config(model), _config(base)
    if ("text_config" in ours) != ("text_config" in theirs):
        ours, theirs = _text_part(ours), _text_part(theirs)
    if not whole:
        ours, theirs = _carried(ours), _carried(theirs)
        ours, theirs = ({key: side[key] for key in ours.keys() & theirs.keys()} for side in (ours, theirs))
    yield from setting_changes("config", ours, theirs)


def generation_changes(model: Path, base: Path) -> Iterator[FileChange]:
    yield from setting_changes("generation settings", _generation(model), _generation(base))


def _same(here: Any, there: Any) -> bool:
    if isinstance(here, float) and isinstance(there, float):  # GGUF keeps them in float32
        return math.isclose(here, there, rel_tol=1e-6)
    return bool(here == there)


def _config(checkpoint: Checkpoint) -> Settings:
    """With transformers' defaults filled in, and older spellings renewed. The checkpoint's own code is not run."""
    if checkpoint.folder is None:
        inner = getattr(checkpoint.model, "original_model", None)
        return inner.config.to_dict() if inner else {}
    found = held = read_settings(checkpoint.folder / "config.json")
    with suppress(Exception):  # a model type that transformers lacks, or values that it refuses
        found = json.loads(json.dumps(CONFIG_MAPPING[held["model_type"]](**json.loads(json.dumps(held))).to_dict()))
    # Such a setting can name a kernel on the hub, which transformers would download and run.
    kernels = {key.lstrip("_"): value for key, value in held.items() if "_implementation" in key and "/" in str(value)}
    return found | kernels


def _text_part(config: Settings) -> Settings:
    """What a multimodal model shares with its text-only form."""
    text = config["text_config"] if isinstance(config.get("text_config"), dict) else config
    return {key: value for key, value in text.items() if key not in ("architectures", *_TOKEN_IDS)}


def _carried(config: Settings) -> Settings:
    text = _text_part(config)
    return {key: value for key, value in (text | (text.get("rope_parameters") or {})).items() if key in _CARRIED}


def _generation(folder: Path) -> Settings:
    """Without a file of its own, generation takes its settings from the config."""
    if (folder / "generation_config.json").exists():
        held = read_settings(folder / "generation_config.json")
    else:
        config = read_settings(folder / "config.json")
        held = {key: value for key, value in config.items() if key in (*_TOKEN_IDS, *_GENERATION_DEFAULTS)}
    if isinstance(ends := held.get("eos_token_id"), list):
        held["eos_token_id"] = ends[0] if len(ends) == 1 else sorted(ends, key=str)
    return {key: value for key, value in held.items() if value != _GENERATION_DEFAULTS.get(key)}
