"""Names that users type, checked without loading anything heavy."""

import re
from pathlib import Path

from surgery.base.errors import SurgeryError

DTYPES = ("float32", "bfloat16", "float16")
PRESETS = ("default", "paper", "released")
SIDES = ("both", "u", "v")


def check_model_name(name: str) -> None:
    """Refuse what can be neither a local checkpoint nor a hub name."""
    path = Path(name)
    if path.is_dir():
        if not (path / "config.json").exists():
            hint = f" Did you mean {path / 'model'}?" if (path / "model").is_dir() else ""
            raise SurgeryError(f"{name} has no config.json, so it is not a Hugging Face checkpoint.{hint}")
        if not any(path.glob("*.safetensors")):
            raise SurgeryError(f"{name} has no .safetensors weights. Pickled ones (.bin) are not read: convert them.")
    elif path.exists():
        if path.suffix.lower() != ".gguf":
            raise SurgeryError(f"{name} is a file, but not a .gguf file. Give the checkpoint's folder.")
    elif name.endswith(".gguf") or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise SurgeryError(f"The model {name} does not exist.")


def parse_layers(text: str) -> list[int]:
    """
    >>> parse_layers("2, 4-6")
    [2, 4, 5, 6]
    """
    layers: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})\s*(?:[-–]\s*(\d{1,4})\s*)?", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise SurgeryError(f"Layers are written as 5, 4-8 or 3,5,7; got {text!r}.")
        layers.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(layers)
