"""A GGUF file as an ordinary float32 checkpoint."""

import copy
import io
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from surgery.base.progress import is_watched
from surgery.base.resources.memory import check_memory
from surgery.checkpoints.guards import quiet, reading


def convert_gguf(file: Path, folder: Path) -> None:
    check_memory(file.stat().st_size, f"Converting {file}", "Use a machine with more.")
    # Transformers draws a bar here that its own switch does not hide.
    hidden = nullcontext() if is_watched() else redirect_stderr(io.StringIO())
    with hidden, reading(file, "the GGUF file is cut off, damaged or of an unknown kind"):
        model = _read_model(file)
        tokenizer = AutoTokenizer.from_pretrained(file.parent, gguf_file=file.name)
    with quiet():
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)


def _read_model(file: Path) -> Any:
    loaded, report = AutoModelForCausalLM.from_pretrained(
        file.parent, gguf_file=file.name, dtype=torch.float32, output_loading_info=True
    )
    if report["missing_keys"]:  # transformers has filled them with random numbers
        raise ValueError(f"it lacks {min(report['missing_keys'])}")
    # That object still calls itself quantised and refuses to be saved, so its weights move to a fresh one.
    config = copy.deepcopy(loaded.config)
    if hasattr(config, "quantization_config"):
        del config.quantization_config
    return type(loaded).from_pretrained(None, config=config, state_dict=loaded.state_dict(), dtype=torch.float32)
