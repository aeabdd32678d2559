"""What the keys of subjects that nobody edited look like, in the model in hand."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.keys.contexts import CONTROL_SUBJECTS, UNUSUAL_SUBJECTS
from surgery.keys.sinks import Sinks
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

CONTROLS = (*CONTROL_SUBJECTS, *UNUSUAL_SUBJECTS)


@dataclass(frozen=True)
class OrdinaryKeys:
    """The control subjects' keys in one context, by layer."""

    keys: dict[int, Float[Tensor, "control d_mlp"]]
    centres: dict[int, Float[Tensor, " d_mlp"]]
    damping: dict[int, Float[Tensor, " d_mlp"]]
    sinks: Sinks

    @classmethod
    def of(cls, adapter: Adapter, rows: Sequence[Row], layers: Sequence[int]) -> "OrdinaryKeys":
        read = adapter.read(rows, layers)
        sinks = Sinks.of(adapter, read)
        usable = ~sinks(read)[:, -1]
        usable |= usable.sum() < len(usable) / 2  # if most are sinks, that is what is ordinary here
        keys = {layer: part[usable.to(part.device)] for layer, part in read.keys.items()}
        spreads = {layer: part.var(0) for layer, part in keys.items()}
        damping = {layer: 1 / (spread + spread.mean() + 1e-30) for layer, spread in spreads.items()}
        return cls(keys, {layer: part.mean(0) for layer, part in keys.items()}, damping, sinks)

    def rare(self, layer: int, keys: Float[Tensor, "row d_mlp"]) -> Float[Tensor, "row d_mlp"]:
        """Unit vectors along what is rare in each key. Editors write there, to spare what all subjects share."""
        return torch.nn.functional.normalize((keys - self.centres[layer]) * self.damping[layer], dim=1, eps=1e-30)
