"""Float32 products on a CPU through oneDNN, which on recent AMD processors is twice as fast as torch's default."""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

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


@dataclass
class Coarseness:
    """The switch for one model's bfloat16 products, and how many more weights may get a bfloat16 copy."""

    on: bool = False
    room: int = 2**29


class _FrozenLinear(nn.Linear):
    coarseness: Coarseness
    packed: tuple[int, Tensor] | None = None  # with the version of the weights that it was made from

    def forward(self, inputs: Tensor) -> Tensor:
        packed = self._packed() if self.coarseness.on and inputs.numel() and not inputs.requires_grad else None
        output = product(inputs, self.weight) if packed is None else _onednn(inputs.bfloat16(), packed).float()
        return output if self.bias is None else output + self.bias

    def _packed(self) -> Tensor | None:
        if self.packed is None:
            if not _SMALL <= self.weight.numel() <= self.coarseness.room:
                return None
            self.coarseness.room -= self.weight.numel()
        if self.packed is None or self.packed[0] != self.weight._version:
            coarse = self.weight.detach().bfloat16()
            self.packed = self.weight._version, torch.ops.mkldnn._reorder_linear_weight(coarse, 256)
        return self.packed[1]


def has_fast_bfloat16() -> bool:
    """Whether the processor multiplies bfloat16 itself. Elsewhere oneDNN emulates it, slowly."""
    asked = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return hasattr(torch.ops.mkldnn, "_reorder_linear_weight") and any(ask() for ask in asked)


def route_through_onednn(frozen: nn.Module) -> Coarseness:
    """Route a private copy's linear layers through `product`. Their weights get no gradients."""
    coarseness = Coarseness()
    for module in frozen.modules():
        if type(module) is nn.Linear and module.weight.is_cpu and module.weight.dtype == torch.float32:
            module.__class__ = _FrozenLinear
            vars(module)["coarseness"] = coarseness
    return coarseness
