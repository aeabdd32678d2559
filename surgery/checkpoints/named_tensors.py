"""A model's weights by name, whether it is in memory or still on disk."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from torch import Tensor

from surgery.base.checkpoints import is_pickled, weight_files
from surgery.base.errors import SurgeryError
from surgery.checkpoints.from_hooked import export, output_name
from surgery.checkpoints.locating import located
from surgery.checkpoints.pickles import read_pickled
from surgery.model.adapter import Adapter
from surgery.model.architectures import module_paths
from surgery.model.unwrapping import unwrap

# Checkpoints of different ages disagree on these parts of a name.
_WRAPPERS = ("model", "transformer", "gpt_neox", "vision_model", "module")

Readers = Mapping[str, Callable[[], Tensor]]


def short_name(name: str) -> str:
    """
    >>> short_name("transformer.h.0.mlp.c_proj.weight") == short_name("h.0.mlp.c_proj.weight")
    True
    """
    parts = [part for part in name.split(".") if part not in _WRAPPERS]
    return "lm_head." + parts[-1] if {"lm_head", "embed_out"} & {*parts} else ".".join(parts)


def live_tensors(adapter: Adapter, native: bool = False) -> tuple[dict[str, Tensor], list[str]]:
    """The parameters, and the names of the layers' output matrices. The names are transformers', unless `native`.

    A bridge's tensors are its own. A HookedTransformer's are copies, unless `native`.
    """
    if adapter.bridged:
        plain, outputs = unwrap(adapter.model), [f"{out}.weight" for _, out in module_paths(adapter.model)]
    elif native:
        plain, outputs = adapter.model, [f"blocks.{layer}.mlp.W_out" for layer in range(adapter.n_layers)]
    else:
        plain = export(adapter)
        outputs = [output_name(plain, layer) for layer in range(adapter.n_layers)]
    return {name: part.detach() for name, part in plain.named_parameters(remove_duplicate=False)}, outputs


@contextmanager
def tensor_readers(
    source: Any, allow_pickle: bool = False, native: bool = False, revision: str | None = None
) -> Iterator[Readers]:
    """By short name, a function that reads that one tensor of a loaded model or a checkpoint."""
    if not isinstance(source, str | PathLike):
        yield {short_name(name): part.detach for name, part in live_tensors(Adapter(source), native)[0].items()}
        return
    with located(fspath(source), revision, allow_pickle) as folder, ExitStack() as stack:
        readers: dict[str, Callable[[], Tensor]] = {}
        for file in weight_files(folder):
            readers |= file_readers(file, stack)
        yield readers


def file_readers(file: Path, stack: ExitStack) -> dict[str, Callable[[], Tensor]]:
    """The file stays open until `stack` closes."""
    if is_pickled([file]):
        return {short_name(name): part.detach for name, part in read_pickled(file).items()}
    try:
        opened = stack.enter_context(safe_open(file, "pt"))
    except (OSError, SafetensorError) as error:
        raise SurgeryError(f"{file} is cut off, damaged or not safetensors: {error}.") from error
    return {short_name(name): partial(opened.get_tensor, name) for name in list(opened.keys())}
