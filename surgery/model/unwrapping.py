"""The plain transformers model inside a TransformerBridge."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from surgery.model.architectures import plain_name
from surgery.model.hooking.inspection import refuse_lora


def held_tensors(bridge: Any) -> dict[str, Tensor]:
    """Parameters and buffers under transformers' names."""
    inner = bridge.original_model
    held = [*inner.named_parameters(remove_duplicate=False), *inner.named_buffers(remove_duplicate=False)]
    return {plain_name(name): tensor for name, tensor in held}


def unwrap(bridge: Any) -> Any:
    """The model without the bridge's wrappers, sharing its weights' memory.

    The bridge swaps its model's modules for its own, which cost time on every call and cannot be saved.
    """
    inner = bridge.original_model
    refuse_lora(inner.modules(), "The model")
    config = copy.deepcopy(inner.config)
    capped = getattr(config.get_text_config(), "attn_logit_softcapping", None)  # which sdpa leaves out
    config._attn_implementation = "sdpa" if type(inner)._supports_sdpa and not capped else "eager"
    for part in (config, config.get_text_config()):
        part.output_attentions = False
    with torch.device("meta"), _Uninitialised():
        bare = type(inner)(config)
    tensors = held_tensors(bridge)
    for name, _ in list(bare.named_parameters(remove_duplicate=False)):
        owner, _, leaf = name.rpartition(".")
        setattr(bare.get_submodule(owner), leaf, nn.Parameter(tensors[name].detach(), requires_grad=False))
    for name, _ in list(bare.named_buffers(remove_duplicate=False)):
        owner, _, leaf = name.rpartition(".")
        setattr(bare.get_submodule(owner), leaf, tensors[name])
    if getattr(inner, "generation_config", None) is not None:
        bare.generation_config = copy.deepcopy(inner.generation_config)
    return bare.eval()


class _Uninitialised(TorchFunctionMode):
    """Skips the random draws for weights that are about to be replaced. On the meta device they are slow."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__module__", None) == nn.init.__name__:
            return args[0] if args else kwargs["tensor"]
        return func(*args, **kwargs or {})
