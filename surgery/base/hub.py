"""Fetching a checkpoint from the Hugging Face hub. No torch, so that a failure is told at once."""

import glob
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from surgery.base.checkpoints import check_folder, is_pickled, weight_files
from surgery.base.errors import SurgeryError, briefly
from surgery.base.progress import is_watched

_SMALL_FILES = ["*.json", "*.txt", "*.model", "*.tiktoken", "*.py"]
_TEMPLATES = "*.jinja"  # also in additional_chat_templates/
# What transformers itself has cached of a model that it loaded. Offline, these are enough.
_ESSENTIAL = ["config.json", "generation_config.json", "tokenizer.json", "tokenizer_config.json", "chat_template.jinja"]
_ESSENTIAL += ["model.safetensors", "model.safetensors.index.json"]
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
_NO_ACCESS = (
    "You have no access to it: the Hugging Face hub, or a proxy before it, answered with HTTP {}. "
    "Check your token's permissions, and log in with `hf auth login`."
)


class Listed(NamedTuple):
    """A file in a repository's listing. It is the same as a local one if they share a hash."""

    size: int
    hashes: set[str]


def download(name: str, revision: str | None, allow_pickle: bool) -> Path:
    """The files of that one commit.

    Transformers never sees the hub name. Where a commit has no safetensors, it would take someone's conversion from an
    unmerged pull request, or ask for one.
    """
    in_subfolders = [f"*/{pattern}" for pattern in _SMALL_FILES]
    wanted = [*_SMALL_FILES, _TEMPLATES, "model.safetensors"]
    if not weight_files(folder := _fetch(name, revision, wanted, _ESSENTIAL, in_subfolders)):
        with suppress(Exception), _bars_if_watched():  # with no listing, the client gives any part that it has cached
            folder = _fetch_one_by_one(name, revision, wanted, in_subfolders)
    weights = weight_files(folder) or [folder / "pytorch_model.bin"]
    if is_pickled(weights) and not allow_pickle:
        if (folder / "config.json").exists():
            raise SurgeryError(
                f"{name} has no .safetensors weights at that revision. Pickled ones (.bin) can be hostile, and are "
                "read only with --allow-pickle (allow_pickle=True)."
            )
    elif lacking := [glob.escape(file.name) for file in weights if not file.exists()]:
        folder = _fetch(name, folder.name, lacking, lacking, [])  # a snapshot is named after its commit
    check_folder(folder, name, allow_pickle)
    return folder


def _fetch(name: str, revision: str | None, wanted: list[str], essential: list[str], unwanted: list[str]) -> Path:
    from huggingface_hub import snapshot_download

    try:
        with _bars_if_watched():
            return Path(snapshot_download(name, revision=revision, allow_patterns=wanted, ignore_patterns=unwanted))
    except Exception as error:  # the hub's client has many of its own
        if _kinds(error) & _UNREACHABLE:
            with suppress(Exception), _bars_if_watched():
                return _fetch_one_by_one(name, revision, wanted, unwanted)
            with suppress(Exception):  # behind a dead proxy, the client does not look into its cache by itself
                return Path(snapshot_download(name, revision=revision, allow_patterns=essential, local_files_only=True))
        raise SurgeryError(f"Cannot load the model {name}. {_cause(error)}") from error


def _fetch_one_by_one(name: str, revision: str | None, wanted: list[str], unwanted: list[str]) -> Path:
    """Some mirrors serve the files that transformers asks for, but neither a model's other files nor its tree."""
    from huggingface_hub import hf_hub_download, model_info
    from huggingface_hub.utils import filter_repo_objects

    folders, files = (
        set(),
        [entry.rfilename for entry in model_info(name, revision=revision, timeout=10).siblings or ()],
    )
    for file in filter_repo_objects(files, allow_patterns=wanted, ignore_patterns=unwanted):
        try:
            folders.add(Path(hf_hub_download(name, file, revision=revision)).parents[file.count("/")])
        except Exception as error:
            if _status(error) != 404:
                raise
    (folder,) = folders  # all of one commit
    return folder


def _status(error: BaseException) -> int | None:
    """The client reports most refusals as a file that its cache lacks, with the hub's answer as the cause."""
    answers = (getattr(link, "response", None) for link in (error, error.__cause__))
    return next((answer.status_code for answer in answers if answer is not None), None)


def _kinds(error: BaseException) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__}


def _cause(error: BaseException) -> str:
    if known := [cause for kind, cause in _CAUSES.items() if kind in _kinds(error)]:
        return known[0]
    if status := _status(error):
        return (_NO_ACCESS if status in (401, 403) else "The Hugging Face hub answered with HTTP {}.").format(status)
    return _OFFLINE if _kinds(error) & _UNREACHABLE else briefly(error)


def _origin(folder: Path) -> dict[str, Any] | None:
    """The hub's cache keeps a commit's files in models--OWNER--NAME/snapshots/COMMIT."""
    kind, *name = folder.parent.parent.name.split("--")
    if kind != "models" or not name or folder.parent.name != "snapshots":
        return None
    return {"repo_id": "/".join(name), "revision": folder.name}


def listing(folder: Path) -> dict[str, Listed] | None:
    """Every file of a snapshot's commit: none for another folder, and None if neither the hub nor its cache tells."""
    import huggingface_hub

    if not (origin := _origin(folder)):
        return {}
    with suppress(Exception):  # a commit's listing never changes, and newer clients keep it
        kept = huggingface_hub.get_cached_repo_tree(**origin, cache_dir=folder.parents[2])
        return {file.path: _listed(file) for file in kept}
    with suppress(Exception):
        files = huggingface_hub.model_info(**origin, files_metadata=True, timeout=10).siblings
        return {file.rfilename: _listed(file) for file in files}
    return None


def _listed(file: Any) -> Listed:
    return Listed(int(file.size), {file.blob_id, *([file.lfs.sha256] if file.lfs else [])})


def file_hashes(file: Path) -> set[str]:
    """What a listing may give for this file: its SHA-256, and git's hash of it or of its git-lfs pointer."""
    size = file.stat().st_size
    plain, blob = hashlib.sha256(), hashlib.sha1(b"blob %d\0" % size)
    with file.open("rb") as handle:
        while piece := handle.read(2**20):
            plain.update(piece)
            blob.update(piece)
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{plain.hexdigest()}\nsize {size}\n".encode()
    return {plain.hexdigest(), blob.hexdigest(), hashlib.sha1(b"blob %d\0%b" % (len(pointer), pointer)).hexdigest()}


def add_to_snapshot(folder: Path, file: str) -> None:
    """Download one more file of a snapshot's commit, if the hub gives it."""
    from huggingface_hub import hf_hub_download

    with suppress(Exception), _bars_if_watched():
        hf_hub_download(**_origin(folder) or {}, filename=file, cache_dir=folder.parents[2])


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
