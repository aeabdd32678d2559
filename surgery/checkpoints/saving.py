"""A model as a checkpoint that plain transformers loads."""

import copy
import shutil
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from surgery.base.checkpoints import is_pickled, weight_files
from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike, check_output, staged
from surgery.checkpoints.from_hooked import export
from surgery.checkpoints.loading import quiet
from surgery.model.adapter import Adapter, Model
from surgery.model.torch_state import standard_torch
from surgery.model.unwrapping import unwrap

_OTHER_WEIGHTS = (".bin", ".pt", ".pth", ".ckpt", ".pkl", ".h5", ".msgpack", ".ot", ".onnx", ".gguf", ".safetensors")


@standard_torch()
def save(model: Model, folder: PathLike, *, force: bool = False) -> None:
    """Write a checkpoint that plain transformers loads, as safetensors, whole or not at all.

    A model from a checkpoint keeps that checkpoint's shards, dtype and other files, and its untouched tensors' bits.

    Args:
        model: A HookedTransformer or a TransformerBridge.
        folder: Where to write.
        force: Replace an earlier checkpoint or run there. The model's source folder is never replaced.

    Returns:
        Nothing.

    Raises:
        SurgeryError: If the folder cannot be written, or the model has no form in transformers.
    """
    source = source_folder(model)
    check_output(folder, force, [source] if source else [])
    with staged(folder, folder=True) as draft:
        write_checkpoint(model, draft)


def source_folder(model: Model) -> Path | None:
    """The checkpoint on this machine that a bridge was loaded from."""
    name = getattr(getattr(getattr(model, "original_model", None), "config", None), "name_or_path", "")
    if not name:
        return None
    folder = Path(name)
    if not folder.is_dir():
        from huggingface_hub import try_to_load_from_cache

        try:
            cached = try_to_load_from_cache(name, "config.json")
        except ValueError:  # not a hub name either
            return None
        folder = Path(cached).parent if isinstance(cached, str) else folder
    return folder if (folder / "config.json").exists() else None


def write_checkpoint(model: Model, folder: Path) -> None:
    adapter = Adapter(model)
    folder.mkdir(exist_ok=True)
    plain = _unwrapped(adapter) if adapter.bridged else export(adapter)
    source = source_folder(model)
    if source is None or not _rewrite(plain, source, folder):
        with quiet():
            plain.save_pretrained(folder)
        if model.tokenizer is not None:
            _save_tokenizer(model, folder)


def _save_tokenizer(model: Model, folder: Path) -> None:
    """TransformerLens makes every tokenizer add BOS. The saved one does so only if the model's prompts do."""
    tokenizer = copy.deepcopy(model.tokenizer)
    if not model.cfg.default_prepend_bos:
        tokenizer.add_bos_token = False
    tokenizer.save_pretrained(folder)


def _unwrapped(adapter: Adapter) -> Any:
    if getattr(adapter.model, "_weights_processed", False):
        raise SurgeryError(
            "The bridge's weights were processed (compatibility mode), so transformers could not load them. "
            "Save the patch, which applies to the bridge's checkpoint, "
            "or work on a model from surgery.load."
        )
    return unwrap(adapter.model)


def _rewrite(plain: Any, source: Path, folder: Path) -> bool:
    """Copy the checkpoint, with the tensors that differ replaced. False if it does not hold this model's tensors."""
    shards = [file.name for file in weight_files(source)]
    if is_pickled(weight_files(source)):
        return False
    state, stored = plain.state_dict(), dict[str, tuple[int, ...]]()
    for shard in shards:
        with safe_open(source / shard, "pt") as file:
            stored |= {name: tuple(file.get_slice(name).get_shape()) for name in list(file.keys())}
    # Older checkpoints leave out the name of the model's body, or call the head something else.
    state |= {"embed_out.weight": plain.get_output_embeddings().weight}
    live = {name: state.get(name, state.get(f"{plain.base_model_prefix}.{name}")) for name in stored}
    live = {name: tensor for name, tensor in live.items() if tensor is not None and tensor.shape == stored[name]}
    if {part.data_ptr() for part in plain.parameters()} - {tensor.data_ptr() for tensor in live.values()}:
        return False
    for shard in shards:
        with safe_open(source / shard, "pt") as file:
            tensors, metadata = {name: file.get_tensor(name) for name in list(file.keys())}, file.metadata()
        changed = {name: _updated(name, old, live[name]) for name, old in tensors.items() if name in live}
        if all(new is tensors[name] for name, new in changed.items()):
            shutil.copyfile(source / shard, folder / shard)
        else:
            save_file(tensors | changed, folder / shard, metadata=metadata)
    for item in source.iterdir():
        stale = item.name.removesuffix(".index.json").endswith(_OTHER_WEIGHTS)
        if item.is_file() and (not stale or item.name == "model.safetensors.index.json"):
            shutil.copyfile(item, folder / item.name)
        elif item.name == "additional_chat_templates":
            shutil.copytree(item, folder / item.name)
    return True


def _updated(name: str, old: Tensor, now: Tensor) -> Tensor:
    now = now.detach().cpu()
    if torch.equal(old.to(now.dtype), now):
        return old
    new = now.to(old.dtype, copy=True).contiguous()
    if not new.isfinite().all():
        raise SurgeryError(f"{name} is not finite in the checkpoint's {old.dtype}.")
    return new
