"""Products on a CPU through oneDNN: in float32 up to twice as fast as torch's default, and in bfloat16 twice again."""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

_SMALL = 2**16  # weights; below this the call costs more than it saves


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
    """In the weight's precision."""
    rows = inputs.detach().reshape(-1, inputs.shape[-1])
    count = len(rows)
    # oneDNN keeps a kernel for every shape that it meets, so there are only eight heights to each doubling.
    if spare := -count % max(1, 2 ** count.bit_length() // 16):
        padded = rows.new_empty(count + spare, rows.shape[1], dtype=weight.dtype)
        padded[:count], padded[count:] = rows, 0
    else:
        padded = rows.to(weight.dtype).contiguous()
    output = torch.ops.mkldnn._linear_pointwise(padded, weight, None, "none", [], "")
    return output[:count].view(*inputs.shape[:-1], -1).detach()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, weight: Tensor) -> Tensor:
        context.weight = weight
        return _product(inputs, weight)

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Tensor, None]:  # type: ignore[override]
        return _product(gradient, context.weight.T), None


@dataclass
class Coarseness:
    """The switch for one model's bfloat16 products, and how many more weights may get a bfloat16 copy."""

    on: bool = False
    room: int = 3 * 2**28


class Multiplier:
    """`product` with one weight, in bfloat16 while the switch is on. It follows changes to the weight."""

    def __init__(self, weight: Float[Tensor, "out width"], coarseness: Coarseness) -> None:
        self.weight, self.coarseness = weight.detach(), coarseness
        self.packed: dict[bool, tuple[int, Tensor]] = {}  # by direction, with the weight's version

    def __call__(self, inputs: Float[Tensor, "*row width"]) -> Float[Tensor, "*row out"]:
        if not self.coarseness.on or not inputs.numel() or not self.weight.is_cpu or inputs.dtype != self.weight.dtype:
            return product(inputs, self.weight.to(inputs.dtype))
        return _CoarseProduct.apply(inputs, self) if inputs.requires_grad else self.coarse(inputs, False)

    def coarse(self, inputs: Tensor, backward: bool) -> Tensor:
        weight = self.weight.T if backward else self.weight
        if backward not in self.packed:
            if not _SMALL <= weight.numel() <= self.coarseness.room:
                return _product(inputs, weight)
            self.coarseness.room -= weight.numel()
        if backward not in self.packed or self.packed[backward][0] != weight._version:
            copy = torch.ops.mkldnn._reorder_linear_weight(weight.bfloat16().contiguous(), 256)
            self.packed[backward] = weight._version, copy
        return _onednn(inputs, self.packed[backward][1]).float()


class _CoarseProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, multiplier: Multiplier) -> Tensor:
        context.multiplier = multiplier
        return multiplier.coarse(inputs, False)

    @staticmethod
    def backward(context: Any, gradient: Any) -> tuple[Tensor, None]:  # type: ignore[override]
        return context.multiplier.coarse(gradient, True), None


class _FrozenLinear(nn.Linear):
    multiplier: Multiplier

    def forward(self, inputs: Tensor) -> Tensor:
        return self.multiplier(inputs) if self.bias is None else self.multiplier(inputs) + self.bias


def has_fast_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 itself. Elsewhere oneDNN emulates it, slowly."""
    asked = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return hasattr(torch.ops.mkldnn, "_reorder_linear_weight") and any(ask() for ask in asked)


def route_through_onednn(frozen: nn.Module) -> Coarseness:
    """Route a private copy's linear layers through `product`. Their weights get no gradients."""
    coarseness = Coarseness()
    for module in frozen.modules():
        if type(module) in (nn.Linear, Conv1D) and module.weight.is_cpu and module.weight.dtype == torch.float32:
            weight = module.weight.T if type(module) is Conv1D else module.weight
            module.__class__ = _FrozenLinear
            vars(module)["multiplier"] = Multiplier(weight, coarseness)
    return coarseness
