"""What is rare in a key, with the neurons' main correlations taken out too."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from surgery.model.products import product

_COMPONENTS = 128
_RIDGE = 0.3  # of the mean variance


@dataclass(frozen=True)
class Whitening:
    """Close to C⁻¹(k − k̄), for a C that is a diagonal and a few components. So it needs no d_mlp² matrix."""

    centre: Float[Tensor, " d_mlp"]
    scales: Float[Tensor, " d_mlp"]
    components: Float[Tensor, "component d_mlp"]
    shrinkage: Float[Tensor, "d_mlp component"]

    @classmethod
    def of(cls, keys: Float[Tensor, "key d_mlp"]) -> "Whitening":
        sizes = keys.norm(dim=1, keepdim=True)
        keys = keys * (3 * sizes.median() / sizes).nan_to_num(1).clamp(max=1)  # an attention sink's is huge
        centre, spreads = keys.mean(0), keys.var(0, correction=0)
        scales = (spreads + _RIDGE * spreads.mean() + 1e-30).rsqrt()
        standard = (keys - centre) * scales
        count = min(_COMPONENTS, min(keys.shape) // 8)
        # A few rounds of subspace iteration, from the keys themselves, so that nothing is random.
        across, components = standard.T.contiguous(), standard[:: max(1, len(keys) // max(1, count))][:count]
        for _ in range(3):
            components = torch.linalg.qr(product(product(components, standard), across).T).Q.T.contiguous()
        seen = product(components, standard)
        variances, rotation = torch.linalg.eigh(seen @ seen.T)
        components, rest = rotation.T @ components, (standard.square().sum() - variances.sum()) / (len(across) - count)
        shrinkage = components.T * (1 - rest / variances.clamp(min=1e-30)).clamp(min=0)
        return cls(centre, scales, components.contiguous(), shrinkage.contiguous())

    def rare(self, keys: Float[Tensor, "row d_mlp"]) -> Float[Tensor, "row d_mlp"]:
        """As unit vectors."""
        return normalize(self.solve(keys - self.centre), dim=1, eps=1e-30)

    def solve(self, vectors: Float[Tensor, "row d_mlp"]) -> Float[Tensor, "row d_mlp"]:
        standard = vectors * self.scales
        return (standard - product(product(standard, self.components), self.shrinkage)) * self.scales
