"""From whatever names a model to a folder on this machine."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from surgery.base.checkpoints import check_folder, check_model_name, weight_files
from surgery.base.choices import NAMED_MODELS
from surgery.base.errors import SurgeryError
from surgery.checkpoints.gguf_file import convert_gguf
from surgery.checkpoints.named_models import named_folder

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.tiktoken", "*.jinja", "*.py"]


@contextmanager
def located(name: str, revision: str | None = None, allow_pickle: bool = False) -> Iterator[Path]:
    """The checkpoint's folder. That of a GGUF file lasts only as long as the block."""
    check_model_name(name, allow_pickle)
    path = Path(name)
    if revision is not None and (path.exists() or name in NAMED_MODELS):
        raise SurgeryError(f"A revision belongs to a hub name, and {name} is not one.")
    if path.is_file():
        with tempfile.TemporaryDirectory() as scratch:
            convert_gguf(path, Path(scratch))
            yield Path(scratch)
    elif path.is_dir():
        yield path.resolve()
    else:
        yield named_folder(name) if name in NAMED_MODELS else _download(name, revision, allow_pickle)


def _download(name: str, revision: str | None, allow_pickle: bool) -> Path:
    """The files of that one commit.

    Transformers never sees the hub name. Where a commit has no safetensors, it would take someone's conversion from an
    unmerged pull request, or ask for one.
    """
    import huggingface_hub

    def fetch(patterns: list[str], commit: str | None) -> Path:
        return Path(
            huggingface_hub.snapshot_download(name, revision=commit, allow_patterns=patterns, ignore_patterns=["*/*"])
        )

    try:
        folder = fetch([*_SMALL_FILES, "model*.safetensors"], revision)
        if allow_pickle and not any(folder.glob("model*.safetensors")):
            folder = fetch(["pytorch_model*.bin"], folder.name)  # a snapshot is named after its commit
    except Exception as error:  # the hub's client has many of its own
        raise SurgeryError(f"Cannot load the model {name}: {' '.join(str(error).split())}") from error
    if not (allow_pickle or weight_files(folder)) and (folder / "config.json").exists():
        raise SurgeryError(
            f"{name} has no .safetensors weights at that revision. Pickled ones (.bin) can be hostile, and are read "
            "only with --allow-pickle (allow_pickle=True)."
        )
    check_folder(folder, name, allow_pickle)
    return folder
