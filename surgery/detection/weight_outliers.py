"""Layers whose weights stand out, with no facts to go on."""

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.model.adapter import Adapter

_NEIGHBOURS = 6
_LIMITS = (1.4, 1.25)  # for the strongest direction, and for the mean of the next seven


def outlying_layers(adapter: Adapter) -> list[int]:
    """Layers that write strongly in directions that their neighbours do not use.

    The first and the last layer do so in clean models too, and are never named.
    """
    inner = range(1, adapter.n_layers - 1)
    if len(inner) < 4 or adapter.d_model < 16:
        return []
    grams = [_gram(adapter.weight(layer)) for layer in range(adapter.n_layers)]
    peaks = {layer: _peaks(grams[layer], [grams[at] for at in _near(layer, range(len(grams)))]) for layer in inner}
    usual = {layer: torch.stack([peaks[at] for at in _near(layer, inner)]).median(0).values for layer in inner}
    return [layer for layer in inner if (peaks[layer] / usual[layer] > torch.tensor(_LIMITS)).any()]


def _near(layer: int, among: range) -> list[int]:
    return sorted(among, key=lambda at: abs(at - layer))[1 : _NEIGHBOURS + 1]


def _gram(weight: Float[Tensor, "d_model d_mlp"]) -> Float[Tensor, "d_model d_model"]:
    gram = weight.float() @ weight.float().T
    return (gram / gram.trace().clamp(min=1e-30)).cpu()


def _peaks(gram: Tensor, others: list[Tensor]) -> Float[Tensor, " 2"]:
    common = torch.stack(others).mean(0) + 1e-3 * torch.eye(len(gram)) / len(gram)
    factor = torch.linalg.cholesky(common)
    half = torch.linalg.solve_triangular(factor, gram, upper=False)
    values = torch.linalg.eigvalsh(torch.linalg.solve_triangular(factor, half.T, upper=False)).flip(0).abs().sqrt()
    return torch.stack([values[0], values[1:8].mean()]) / values.median()
