"""A change that is as large as an edit, and means nothing."""

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.weights import singular_values


def random_like(change: Float[Tensor, "d_model d_mlp"], generator: torch.Generator) -> Float[Tensor, "d_model d_mlp"]:
    """The same singular values, in random directions."""
    values = singular_values(change)
    values = values[values > 2e-3 * values[0]]  # the rest is rounding
    left, right = (torch.linalg.qr(torch.randn(side, len(values), generator=generator)).Q for side in change.shape)
    return (left * values @ right.T).to(change)
