"""Float32 products on a CPU through oneDNN, which on recent AMD processors is twice as fast as torch's default."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

_SMALL = 2**16  # weights; below this the call costs more than it saves
_HUGE = 2**24  # above this, a bfloat16 copy costs too much memory


def product(inputs: Float[Tensor, "*row width"], weight: Float[Tensor, "out width"]) -> Float[Tensor, "*row out"]:
    """inputs · weightᵀ. Only the inputs get a gradient."""
    return _Product.apply(inputs, weight) if inputs.requires_grad else _product(inputs, weight.detach())


def _product(inputs: Tensor, weight: Tensor) -> Tensor:
    plain = {(part.device.type, part.dtype) for part in (inputs, weight)} != {("cpu", torch.float32)}
    # The operator is private to torch, so it may go.
    if plain or not inputs.numel() or weight.numel() < _SMALL or not hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        return inputs @ weight.T
    return _onednn(inputs, weight)


def _onednn(inputs: Tensor, weight: Tensor) -> Tensor:
    rows = inputs.detach().reshape(-1, inputs.shape[-1])
    # oneDNN keeps a kernel for every shape that it meets, so there are only eight heights to each doubling.
    spare = -len(rows) % max(1, 2 ** len(rows).bit_length() // 16)
    padded = pad(rows, (0, 0, 0, spare)) if spare else rows.contiguous()
    output = torch.ops.mkldnn._linear_pointwise(padded, weight, None, "none", [], "")
    return output[: len(rows)].reshape(*inputs.shape[:-1], -1).detach()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, weight: Tensor) -> Tensor:
        context.weight = weight
        return _product(inputs, weight)

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Tensor, None]:  # type: ignore[override]
        return _product(gradient, context.weight.T), None


class _FrozenLinear(nn.Linear):
    coarse = False
    packed: Tensor | None = None

    def forward(self, inputs: Tensor) -> Tensor:
        if self.coarse and not inputs.requires_grad and inputs.numel() and _SMALL <= self.weight.numel() <= _HUGE:
            if self.packed is None:
                self.packed = torch.ops.mkldnn._reorder_linear_weight(self.weight.detach().bfloat16(), 256)
            output = _onednn(inputs.bfloat16(), self.packed).float()
        else:
            output = product(inputs, self.weight)
        return output if self.bias is None else output + self.bias


def has_fast_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 itself. Elsewhere oneDNN emulates it, slowly."""
    asked = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return hasattr(torch.ops.mkldnn, "_reorder_linear_weight") and any(ask() for ask in asked)


@contextmanager
def in_bfloat16(frozen: nn.Module) -> Iterator[None]:
    """For a while, each routed layer multiplies by a bfloat16 copy of its weights, which it makes on first use."""
    layers = [module for module in frozen.modules() if isinstance(module, _FrozenLinear) and not module.coarse]
    try:
        for layer in layers:
            layer.coarse = True
        yield
    finally:
        for layer in layers:
            layer.coarse, layer.packed = False, None


def route_through_onednn(frozen: nn.Module) -> None:
    """Route a private copy's linear layers through `product`. Their weights get no gradients."""
    for module in frozen.modules():
        if type(module) is nn.Linear and module.weight.is_cpu and module.weight.dtype == torch.float32:
            module.__class__ = _FrozenLinear
