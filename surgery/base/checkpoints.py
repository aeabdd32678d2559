"""Which files of a checkpoint's folder hold its weights, and why a folder cannot be used. No torch."""

import json
import re
from pathlib import Path

from safetensors import SafetensorError, safe_open

from surgery.base.errors import SurgeryError, briefly
from surgery.base.reading.placeholders import check_downloaded

PICKLE_ADVICE = "If you accept that, add --allow-pickle (allow_pickle=True): only plain tensors are then read."

_SETTINGS = ("config", "generation_config", "tokenizer_config", "special_tokens_map", "added_tokens", "chat_template")
_VOCABULARIES = ("tokenizer.json", "vocab.json", "merges.txt")
WEIGHTS = (
    r".*\.(safetensors|bin|pt|pth|ckpt|pkl|pickle|h5|keras|msgpack|np[yz]|ot|onnx|onnx_data|gguf|ggml|tflite|pte|pb"
    r"|engine|nemo|pdparams|llamafile|mlmodel)(\.index\.json)?"
)
_SIDE_FILES = (
    r"(licen[cs]e|notice|copying)[\w.-]*|.*\.model(\.v\w+)?"
    r"|.*\.(jsonl?|jinja|txt|md|rst|ya?ml|toml|cff|csv|log|html|py|ipynb|sh|tiktoken|spm|bpe|vocab|codes)"
    r"|.*\.(png|jpe?g|gif|svg|webp|pdf)"
)
_LONGEST_NOTE = 2**20  # bytes


def check_model_name(name: str, allow_pickle: bool = False) -> None:
    """Refuse what can be neither a local checkpoint nor a hub name."""
    path = Path(name)
    if path.is_dir():
        check_folder(path, name, allow_pickle)
    elif path.exists() or path.is_symlink():
        check_downloaded(path)
        if path.suffix.lower() in (".pth", ".pt", ".bin"):
            raise SurgeryError(
                f"{name} is a file of weights with no config. Give the checkpoint's folder, or make the edited model "
                f"with: surgery apply BASE {name} --allow-pickle --out DIR"
            )
        if path.suffix.lower() != ".gguf":
            raise SurgeryError(f"{name} is a file, but not a .gguf file. Give the checkpoint's folder.")
    elif name.endswith(".gguf") or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise SurgeryError(f"The model {name} does not exist.")


def check_folder(folder: Path, name: str, allow_pickle: bool) -> None:
    files = weight_files(folder)
    for file in (*files, *(folder / f"{part}.json" for part in _SETTINGS), *(folder / part for part in _VOCABULARIES)):
        check_downloaded(file)
    if (folder / "adapter_config.json").exists() and not files:
        raise SurgeryError(
            f"{name} is a LoRA or other PEFT adapter, not a whole model. Merge it first: "
            "peft.AutoPeftModelForCausalLM.from_pretrained(ADAPTER).merge_and_unload().save_pretrained(FOLDER), "
            "and save the tokenizer there too."
        )
    if not (folder / "config.json").exists():
        hint = f" Did you mean {folder / 'model'}?" if (folder / "model").is_dir() else ""
        raise SurgeryError(f"{name} has no config.json, so it is not a Hugging Face checkpoint.{hint}")
    if not files:
        raise SurgeryError(f"{name} has no weights: neither model.safetensors nor pytorch_model.bin, nor their shards.")
    if is_pickled(files) and not allow_pickle:
        raise SurgeryError(f"{name} has no .safetensors weights. Pickled ones (.bin) can be hostile. {PICKLE_ADVICE}")
    for file in (*files, *(file for part in _SETTINGS if (file := folder / f"{part}.json").exists())):
        _check_whole(file, name)


def _check_whole(file: Path, name: str) -> None:
    """Transformers names no file in its errors, and passes over some damaged ones without a word."""
    if not file.is_file():
        raise SurgeryError(f"Cannot load the model {name}: its file {file.name} is missing.")
    try:
        if file.suffix == ".safetensors":
            with safe_open(file, "numpy"):
                pass
        elif file.suffix == ".json" and not isinstance(json.loads(file.read_text(encoding="utf-8")), dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError, SafetensorError) as error:
        raise SurgeryError(
            f"Cannot load the model {name}: its file {file.name} is cut off or damaged ({briefly(error)})."
        ) from error


def weight_files(folder: Path) -> list[Path]:
    """The safetensors files, or else the pickled ones."""
    for whole in ("model.safetensors", "pytorch_model.bin"):
        if (folder / whole).exists() or (folder / whole).is_symlink():
            return [folder / whole]
        if (index := folder / f"{whole}.index.json").exists():
            check_downloaded(index)
            try:
                listed = json.loads(index.read_bytes())
                names, _ = sorted(set(listed["weight_map"].values())), listed["metadata"]  # transformers needs both
            except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
                raise SurgeryError(f"{index} is damaged: {briefly(error)}.") from error
            if any(not isinstance(name, str) or Path(name).name != name for name in names):
                raise SurgeryError(f"{index} names a shard outside its folder.")
            return [folder / name for name in names]
    return []


def is_pickled(files: list[Path]) -> bool:
    return any(file.suffix != ".safetensors" for file in files)


def may_hold_weights(file: Path) -> bool:
    """True unless the file is of a kind that holds none. New formats of weights appear too often to list them all."""
    if re.fullmatch(WEIGHTS, file.name, re.I | re.S):
        return True
    if re.fullmatch(_SIDE_FILES, file.name, re.I | re.S):
        return False
    short_text = not file.suffix and file.is_file() and file.stat().st_size < _LONGEST_NOTE  # as Ollama's Modelfile is
    return not short_text or b"\0" in file.read_bytes()
