"""Which files of a checkpoint's folder hold its weights, and why a folder cannot be used. No torch."""

import json
import re
from pathlib import Path

from surgery.base.errors import SurgeryError

PICKLE_ADVICE = "If you accept that, add --allow-pickle (allow_pickle=True): only plain tensors are then read."


def check_model_name(name: str, allow_pickle: bool = False) -> None:
    """Refuse what can be neither a local checkpoint nor a hub name."""
    path = Path(name)
    if path.is_dir():
        check_folder(path, name, allow_pickle)
    elif path.exists():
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


def weight_files(folder: Path) -> list[Path]:
    """The safetensors files, or else the pickled ones."""
    for whole in ("model.safetensors", "pytorch_model.bin"):
        if (folder / whole).exists():
            return [folder / whole]
        if (index := folder / f"{whole}.index.json").exists():
            try:
                names = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise SurgeryError(f"{index} is damaged: {error}.") from error
            if any(not isinstance(name, str) or Path(name).name != name for name in names):
                raise SurgeryError(f"{index} names a shard outside its folder.")
            return [folder / name for name in names]
    return []


def is_pickled(files: list[Path]) -> bool:
    return any(file.suffix != ".safetensors" for file in files)
