"""A model's linear layers on a CPU, sent through `products`. Their weights get no gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from surgery.model.products import Coarseness, Multiplier


class _FastLinear(nn.Module):
    def __init__(self, layer: Any, coarseness: Coarseness) -> None:
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias
        self.multiplier = Multiplier(layer.weight.T if isinstance(layer, Conv1D) else layer.weight, coarseness)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.multiplier(inputs, self.bias)


def reroute(private: nn.Module, coarseness: Coarseness) -> None:
    """Swap the slow modules of a private copy of a transformers model."""
    for parent in list(private.modules()):
        for name, child in parent.named_children():
            if type(child) in (nn.Linear, Conv1D) and child.weight.is_cpu:
                setattr(parent, name, _FastLinear(child, coarseness))
            elif type(child) is NewGELUActivation:  # the same function, in one operator and not eight
                setattr(parent, name, nn.GELU("tanh"))


def widen(private: nn.Module) -> None:
    """Make a rerouted half-precision copy compute in float32. Its matrices stay as they are stored."""
    for module in private.modules():
        if isinstance(module, nn.Embedding):
            module.register_forward_hook(lambda _, __, output: output.float())
        elif not isinstance(module, _FastLinear):
            for name, parameter in module.named_parameters(recurse=False):
                setattr(module, name, nn.Parameter(parameter.float(), requires_grad=False))
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, buffer.float() if buffer.is_floating_point() else buffer)


class Rerouted(TorchFunctionMode):
    """The same products within a `with` block, for a model whose modules are not ours to swap."""

    def __init__(self, model: nn.Module, coarseness: Coarseness) -> None:
        super().__init__()
        self.coarseness = coarseness
        self.matrices = {part.data_ptr() for part in model.parameters() if part.is_cpu and part.ndim == 2}
        self.multipliers: dict[tuple[Any, ...], Multiplier] = {}

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not kwargs:
            if func is Tensor.contiguous and args[0].is_cpu and args[0].data_ptr() in self.matrices:
                return args[0]  # a HookedTransformer copies each matrix before it multiplies
            if func is nn.functional.linear and args[1].is_cpu and args[1].ndim == 2:
                return self._product(*args)
            if func is torch.addmm and args[2].is_cpu and args[0].shape == args[2].shape[1:]:
                return self._product(args[1], args[2].T, args[0])
        return func(*args, **kwargs or {})

    def _product(self, inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if weight.data_ptr() not in self.matrices:  # made for this call
            return Multiplier(weight, self.coarseness)(inputs, bias)
        view = weight.data_ptr(), weight.shape, weight.stride()
        if view not in self.multipliers:
            self.multipliers[view] = Multiplier(weight, self.coarseness)
        return self.multipliers[view](inputs, bias)
