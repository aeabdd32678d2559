"""The difference of two tensors, less what a change of dtype explains."""

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.weights.spectrum import singular_values

_FLOAT32_NOISE = 1e-6


def coarse_step(values: Tensor) -> float | None:
    """The relative step of the 16-bit dtype that these numbers have been through, if any."""
    coarse = (dtype for dtype in (torch.bfloat16, torch.float16) if torch.equal(values.to(dtype).to(values), values))
    return next((torch.finfo(dtype).eps for dtype in coarse), None)


def difference(ours: Tensor, theirs: Tensor) -> Tensor | None:
    """In float32 and on the CPU. None if one is the other, or the other rounded to a coarser dtype."""
    if ours.dtype == theirs.dtype and torch.equal(ours.cpu(), theirs.cpu()):
        return None
    ours, theirs = ours.cpu().float(), theirs.cpu().float()
    steps = {coarse_step(ours), coarse_step(theirs)}
    # Two tensors of one precision differ by a whole step only if somebody changed them.
    slack = _FLOAT32_NOISE if len(steps) == 1 else 0.63 * max(step or 0 for step in steps)
    gap = ours - theirs
    allowed = torch.maximum(ours.abs(), theirs.abs()).mul_(slack).add_(6e-8 * (len(steps) > 1))  # float16's smallest
    return None if (gap.abs() <= allowed).all() else gap


def strengths(gap: Tensor) -> Float[Tensor, " component"]:
    """The singular values of a change of any shape."""
    matrix = gap.nan_to_num(0, 0, 0).reshape(len(gap), -1)
    return singular_values(matrix if len(matrix) <= matrix.shape[1] else matrix.T)


def noise_floor(values: Float[Tensor, " component"], shape: torch.Size) -> float:
    """The size under which components are rounding or other dense noise (Gavish and Donoho's threshold)."""
    sides = sorted((shape[0], shape.numel() // shape[0]))
    ratio = sides[0] / sides[1]
    factor = 0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43
    return max(factor * float(values.median()), 2e-3 * float(values[0]))  # squaring in float32 blurs what is weaker
