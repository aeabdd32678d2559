"""Which weights a patch was made for, in a form that survives a change of dtype or of model class."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.model.adapter import Adapter
from surgery.weights.low_rank import LowRank

_PROBES = 12


@dataclass(frozen=True)
class Fingerprint:
    """Every MLP output matrix seen through fixed ±1 probes, and each changed one's product with its change."""

    shape: tuple[int, ...]
    sketches: Float[Tensor, "layer probe probe"]
    rounding: Float[Tensor, " layer"]
    along: Float[Tensor, " layer"]

    @classmethod
    def of(cls, adapter: Adapter, changes: Mapping[int, LowRank]) -> "Fingerprint":
        left, right = _probe_vectors(adapter.d_model, "left"), _probe_vectors(adapter.d_mlp, "right")
        sketches, rounding, along = [], [], []
        for layer in range(adapter.n_layers):
            weight = adapter.weight(layer).float()
            sketches.append(left.T @ (weight @ right.to(weight)).cpu())
            rounding.append(_rounding(weight[0]))
            change = changes[layer].to(weight.device) if layer in changes else None
            along.append(float((weight @ change.right * change.left).sum()) if change else 0.0)
        shape = (adapter.n_layers, adapter.d_model, adapter.d_mlp)
        return cls(shape, torch.stack(sketches), torch.tensor(rounding), torch.tensor(along))

    def matches(self, now: "Fingerprint", changes: Mapping[int, LowRank], applied: bool) -> bool:
        """Whether `now` is these weights, with the changes if `applied`."""
        left, right = _probe_vectors(self.shape[1], "left"), _probe_vectors(self.shape[2], "right")
        for layer, expected in enumerate(self.sketches):
            noise = max(self.rounding[layer], now.rounding[layer]) * max(expected.norm(), now.sketches[layer].norm())
            if layer in changes:
                change = changes[layer]
                expected = expected + applied * (left.T @ change.left) @ (change.right.T @ right)
                # A change far too small for the probes still shows along its own direction.
                size = ((change.left.T @ change.left) * (change.right.T @ change.right)).sum().clamp(min=0)
                blur = 4 * size.sqrt() * noise / (_PROBES * (self.shape[1] * self.shape[2]) ** 0.5)
                if abs(now.along[layer] - self.along[layer] - applied * size) > 0.25 * size + blur:
                    return False
            if not (now.sketches[layer] - expected).norm() <= noise:
                return False
        return True


def _probe_vectors(size: int, side: str) -> Float[Tensor, "size probe"]:
    # From a hash, because no library promises the same random numbers in later releases.
    noise = bytearray(hashlib.shake_256(side.encode()).digest(size * _PROBES))
    return torch.frombuffer(noise, dtype=torch.uint8).reshape(size, _PROBES).remainder(2).float() * 2 - 1


def _rounding(row: Tensor) -> float:
    """The relative step of the coarsest dtype that these numbers have been through."""
    coarse = (dtype for dtype in (torch.bfloat16, torch.float16) if torch.equal(row.to(dtype).float(), row))
    return next((torch.finfo(dtype).eps for dtype in coarse), 1e-4)
