"""Taking a change apart into its edits, by independent component analysis."""

from collections.abc import Mapping

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from surgery.keys.whitening import Whitening
from surgery.weights.spectrum import Spectrum

_STEPS = 60
_READ = 0.2  # a cosine under which a key is not what the change reads


def layer_groups(change: Mapping[int, Spectrum]) -> list[list[int]]:
    """Layers that write mostly the same directions, as those of one MEMIT run do."""
    groups: list[list[int]] = []
    for layer in sorted(change):
        own, other = (change[at].left.cpu() for at in (layer, groups[-1][-1] if groups else layer))
        if not groups or (own.T @ other).square().sum() < 0.7 * max(own.shape[1], other.shape[1]):
            groups.append([])
        groups[-1].append(layer)
    return groups


def input_basis(
    change: Mapping[int, Spectrum], whitenings: Mapping[int, Whitening] | None = None
) -> Float[Tensor, "neuron edit"]:
    """An orthonormal basis of what one group reads, with all its layers' neurons in turn.

    An editor with statistics reads a key's rare part. One without reads it all, and `whitenings` make up for that.
    """
    layers, count = sorted(change), max(len(part.values) for part in change.values())
    outputs = torch.linalg.svd(torch.cat([change[at].left.cpu() for at in layers], 1), full_matrices=False).U
    parts = []
    for at in layers:
        inputs = _whitened(change[at].right, whitenings[at]) if whitenings else change[at].right
        read = (inputs * change[at].values).cpu() @ (change[at].left.cpu().T @ outputs[:, :count])
        parts.append(read / read.norm().clamp(min=1e-30))
    return torch.linalg.qr(torch.cat(parts)).Q


def unmix(basis: Float[Tensor, "neuron edit"]) -> Float[Tensor, "neuron edit"]:
    """The rotation with the sparsest columns. Each key has a few neurons of its own, and a mix has all of them."""
    rotation = torch.eye(basis.shape[1])
    for _ in range(_STEPS):
        columns = basis @ rotation
        left, _, right = torch.linalg.svd(basis.T @ (columns * columns.abs()))
        rotation = left @ right
    return basis @ rotation


def without_reading(basis: Float[Tensor, "neuron edit"], read: Float[Tensor, "key edit"]) -> Tensor:
    """The part of the basis that reads none of some keys, given what the whole of it reads of them."""
    _, sizes, directions = torch.linalg.svd(read)
    return basis @ directions[int((sizes > _READ).sum()) :].T


def _whitened(keys: Float[Tensor, "d_mlp rank"], whitening: Whitening) -> Float[Tensor, "d_mlp rank"]:
    rare, common = whitening.solve(keys.T.contiguous()).T, normalize(whitening.solve(whitening.centre[None]))[0]
    return rare - torch.outer(common, common @ rare)
