"""Fetching a checkpoint from the Hugging Face hub. No torch, so that a failure is told at once."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path

from surgery.base.checkpoints import check_folder, weight_files
from surgery.base.errors import SurgeryError, briefly
from surgery.base.progress import is_watched

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.tiktoken", "*.jinja", "*.py"]
# By the name of the error's class, since the hub's client and its HTTP library change them between releases.
_CAUSES = {
    "GatedRepoError": "It is gated. Accept its terms on the Hugging Face hub, and log in with `hf auth login`.",
    "RevisionNotFoundError": "The Hugging Face hub has no such revision of it.",
    "RepositoryNotFoundError": (
        "It is no folder here, and no model on the Hugging Face hub. For a private one, log in with `hf auth login`."
    ),
}
_UNREACHABLE = {"LocalEntryNotFoundError", "OfflineModeIsEnabled", "ConnectionError", "TransportError", "TimeoutError"}
_OFFLINE = (
    "It is not on this machine, and the Hugging Face hub cannot be reached. "
    "Check the network and HF_HUB_OFFLINE, or give a checkpoint's folder."
)


def download(name: str, revision: str | None, allow_pickle: bool) -> Path:
    """The files of that one commit.

    Transformers never sees the hub name. Where a commit has no safetensors, it would take someone's conversion from an
    unmerged pull request, or ask for one.
    """
    folder = _fetch(name, [*_SMALL_FILES, "model*.safetensors"], revision)
    if allow_pickle and not any(folder.glob("model*.safetensors")):
        folder = _fetch(name, ["pytorch_model*.bin"], folder.name)  # a snapshot is named after its commit
    if not (allow_pickle or weight_files(folder)) and (folder / "config.json").exists():
        raise SurgeryError(
            f"{name} has no .safetensors weights at that revision. Pickled ones (.bin) can be hostile, and are read "
            "only with --allow-pickle (allow_pickle=True)."
        )
    check_folder(folder, name, allow_pickle)
    return folder


def _fetch(name: str, patterns: list[str], revision: str | None) -> Path:
    from huggingface_hub import snapshot_download

    wanted = {"revision": revision, "allow_patterns": patterns, "ignore_patterns": ["*/*"]}
    try:
        with _bars_if_watched():
            return Path(snapshot_download(name, **wanted))
    except Exception as error:  # the hub's client has many of its own
        kinds = {kind.__name__ for kind in type(error).__mro__}
        if kinds & _UNREACHABLE:
            with suppress(Exception), _bars_if_watched():
                return _fetch_one_by_one(name, patterns, revision)
            with suppress(Exception):  # behind a dead proxy, the client does not look into its cache by itself
                return Path(snapshot_download(name, local_files_only=True, **wanted))
        other = _OFFLINE if kinds & _UNREACHABLE else briefly(error)
        cause = next((cause for kind, cause in _CAUSES.items() if kind in kinds), other)
        raise SurgeryError(f"Cannot load the model {name}. {cause}") from error


def _fetch_one_by_one(name: str, patterns: list[str], revision: str | None) -> Path:
    """Some mirrors serve the files that transformers asks for, but neither a model's other files nor its tree."""
    from huggingface_hub import hf_hub_download, model_info

    folders = set()
    for file in (entry.rfilename for entry in model_info(name, revision=revision, timeout=10).siblings or ()):
        if "/" not in file and any(fnmatch(file, pattern) for pattern in patterns):
            try:
                folders.add(Path(hf_hub_download(name, file, revision=revision)).parent)
            except Exception as error:
                if getattr(getattr(error.__cause__ or error, "response", None), "status_code", None) != 404:
                    raise
    (folder,) = folders  # all of one commit
    return folder


@contextmanager
def _bars_if_watched() -> Iterator[None]:
    from huggingface_hub import utils

    hide = not is_watched() and not utils.are_progress_bars_disabled()
    if hide:
        utils.disable_progress_bars()
    try:
        yield
    finally:
        if hide:
            utils.enable_progress_bars()
