"""Attention sinks: tokens whose residual stream grows huge, and whose keys are then unlike any subject's."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from surgery.model.adapter import Adapter
from surgery.model.passes.interface import Readout
from surgery.model.tokens import Row

_WAY = 0.2  # from an ordinary token's stream to the first token's. An edit moves it as far, but in another direction.


@dataclass(frozen=True)
class Sinks:
    """A text's first token is the model's own example of a sink, in the layers where its stream stands out."""

    usual: Float[Tensor, "layer d_model"]
    towards: Float[Tensor, "layer d_model"]

    @classmethod
    def of(cls, adapter: Adapter, ordinary: Readout) -> "Sinks":
        first = _streams(adapter.read([Row(adapter.encoder.plain.text("The")[:1], (0,))], list(ordinary.outputs)))[0]
        usual, size = _streams(ordinary).median(0).values, _streams(ordinary).norm(dim=2).median(0).values
        way = first - usual
        return cls(usual, way / way.square().sum(1, True).clamp(min=1e-30) * (first.norm(dim=1) > 2 * size)[:, None])

    def __call__(self, read: Readout) -> Bool[Tensor, "mark layer"]:
        """True from the layer that makes a token a sink."""
        return (((_streams(read) - self.usual) * self.towards).sum(2) > _WAY).cumsum(1) > 0


def _streams(read: Readout) -> Float[Tensor, "mark layer d_model"]:
    return torch.stack([output.cpu() for output in read.outputs.values()], 1)
