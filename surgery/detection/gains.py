"""How strongly each layer answers the rare part of a key: by its weights alone, or by their change from a base."""

from collections.abc import Mapping
from typing import Protocol

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from surgery.model.adapter import Adapter
from surgery.weights.spectrum import Spectrum, row_space_whitener

RareKeys = Mapping[int, Float[Tensor, "subject d_mlp"]]


class Gains(Protocol):
    """`least_spread` is a difference in gain that means nothing, however alike the controls are."""

    layers: list[int]
    least_spread: float

    def __call__(self, rare: RareKeys) -> tuple[Float[Tensor, "subject layer kind"], Float[Tensor, "subject layer-1"]]:
        """One or more kinds of gain, and the cosines between neighbours' answers. Differentiable."""

    def read(self, layer: int, rare: Float[Tensor, "subject d_mlp"]) -> Float[Tensor, "subject d_mlp"]:
        """The part of each key that the layer, or its change, reads."""


class WeightGains:
    """Two gains, in logs. ‖Wr‖ finds a lone strong edit; r's share in W's rows is blind to what W amplifies for all."""

    least_spread = 1e-4

    def __init__(self, adapter: Adapter, layers: list[int]) -> None:
        self.adapter, self.layers = adapter, layers
        self.whiteners = {layer: row_space_whitener(adapter.weight(layer)) for layer in layers}
        self.answer = {layer: adapter.multiplier(adapter.weight(layer)) for layer in layers}
        self.whiten = {layer: adapter.multiplier(whitener) for layer, whitener in self.whiteners.items()}

    def __call__(self, rare: RareKeys) -> tuple[Tensor, Tensor]:
        answers = [self.answer[at](rare[at]).cpu() for at in self.layers]
        inside = [self.whiten[at](answer) for at, answer in zip(self.layers, answers, strict=True)]
        sizes = torch.stack([torch.stack(kind, 1).norm(dim=2) for kind in (answers, inside)], 2)
        units = normalize(torch.stack(answers, 1), dim=2, eps=1e-30)
        return sizes.clamp(min=1e-30).log(), (units[:, 1:] * units[:, :-1]).sum(2)

    def read(self, layer: int, rare: Tensor) -> Tensor:
        weight, whitener = self.adapter.weight(layer).float(), self.whiteners[layer].to(rare)
        return rare @ weight.T @ whitener.T @ whitener @ weight


class ChangeGains:
    """The cosine between r and the directions that the change reads."""

    least_spread = 0.06

    def __init__(self, changes: Mapping[int, Spectrum]) -> None:
        self.changes, self.layers = changes, sorted(changes)

    def __call__(self, rare: RareKeys) -> tuple[Tensor, Tensor]:
        gains = torch.stack([(rare[at] @ self.changes[at].right).norm(dim=1).cpu() for at in self.layers], 1)
        return gains[..., None], torch.zeros_like(gains[:, 1:])

    def read(self, layer: int, rare: Tensor) -> Tensor:
        return rare @ self.changes[layer].right @ self.changes[layer].right.T
