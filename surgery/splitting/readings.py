"""What each subject's edit writes in a layer, and the prior on how it reads: from the true change, or estimated."""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import one_hot

from surgery.keys.protected import WEIGHT_PER_NEURON
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.linalg import cholesky, cholesky_solve, precise, solve_triangular, svd
from surgery.model.products import product
from surgery.splitting.duals import Reading
from surgery.weights.gram import add_gram, mirrored
from surgery.weights.spectrum import Spectrum

Moment = Float[Tensor, "d_mlp d_mlp"]


def true_reading(keys: SubjectKeys, layer: int, moment: Moment, change: Spectrum) -> Reading:
    """An edit reads within the change's row space. If all edits are listed, that alone settles its direction.

    Otherwise the unlisted ones must be spared unseen. Their keys are nearly orthogonal to a listed one's under C⁻¹, and
    so are their outputs. The two guesses err apart, so the prior is their geometric mean.
    """
    means = keys.by_fact(keys.keys[layer])
    right, values = change.right.to(means), precise(change.values.to(means))
    factor = cholesky(precise(right.T @ moment @ right))
    basis = solve_triangular(factor, precise(right).T, upper=False)  # of the row space, orthonormal under C
    _, sizes, turn = svd(values[:, None] * factor)
    directions = turn @ basis
    spread = (directions.T @ (sizes[:, None] * directions @ precise(means).T)).to(means)
    return Reading(change.matrix(means), means, spread, torch.zeros_like(spread))


def estimated_reading(keys: SubjectKeys, layer: int, moment: Moment, weight: Tensor, strength: float) -> Reading:
    """An edit writes what the layer writes for its subject beyond an ordinary one. `moment` is overwritten.

    Its direction is the ridge regression, under C, of how much of that output each of the subject's contexts gets.
    """
    written = product(keys.centred(layer), weight)
    outputs, owners = keys.by_fact(written), keys.owners.to(written.device)
    amounts = (written * outputs[owners]).sum(1) / outputs.square().sum(1).clamp(min=1e-30)[owners]
    means, deviations = keys.split(keys.keys[layer])
    wanted = keys.split(one_hot(owners, keys.count) * amounts[:, None])[1]
    mirrored(add_gram(moment.mul_(WEIGHT_PER_NEURON * len(moment)), deviations.T))
    moment.diagonal().mul_(1 + 1e-5)  # covers float32's rounding
    factor = cholesky(moment, overwrite=True)
    spread, start = cholesky_solve(torch.cat([means.T, deviations.T @ wanted], 1), factor).chunk(2, 1)
    return Reading(strength * outputs, means, spread, start)
