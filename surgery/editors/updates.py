"""The four update rules, as linear algebra in float64. Keys and values are columns."""

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.keys.statistics import KeyStatistics
from surgery.model.linalg import cholesky, cholesky_solve, eigh, precise
from surgery.weights.low_rank import LowRank

Keys = Float[Tensor, "d_mlp fact"]
Values = Float[Tensor, "d_model fact"]
Square = Float[Tensor, "d_mlp d_mlp"]


def rome_directions(keys: Keys, moment: Square | None, at: Keys | None = None) -> Keys:
    """u / (uᵀk) for each key, so that δ times its transpose adds δ at k, or else at that column of `at`."""
    exact = precise(keys)
    directions = exact if moment is None else solve(moment, exact)
    return (directions / (directions * (exact if at is None else precise(at))).sum(0)).to(keys)


def simie_update(deltas: Values, pulls: Keys, gram: Square, damping: float) -> LowRank:
    """Where SimIE's recurrence ends: Σ Δ_t K_t K_tᵀ (λI + Σ K_t K_tᵀ)⁻¹, given the pulls K_t K_tᵀ u_t."""
    system = precise(gram).clone()
    system.diagonal().add_(damping)
    return LowRank(deltas, solve(system, precise(pulls), overwrite=True).to(deltas))


def simie_directions(pulls: Keys, keys: Float[Tensor, "token d_mlp"], ends: list[int], damping: float) -> Keys:
    """P_t⁻¹ K_t K_tᵀ u_t for each step, where P_t = λI + Σ kkᵀ over the keys up to that step's end."""
    exact, columns = precise(keys), []
    system = exact @ exact.T
    system.diagonal().add_(damping)
    # By Woodbury's identity. The factor of a leading block is the leading block of the factor.
    factor = cholesky(system)
    for pull, end in zip(precise(pulls).T, ends, strict=True):
        inside = cholesky_solve((exact[:end] @ pull)[:, None], factor[:end, :end])[:, 0]
        columns.append((pull - exact[:end].T @ inside) / damping)
    return torch.stack(columns, 1).to(pulls)


def memit_update(residuals: Values, keys: Keys, moment: Square, weight: float) -> LowRank:
    exact = precise(keys)
    system = torch.addmm(moment, exact, exact.T, beta=weight)
    return LowRank(residuals.to(keys), solve(system, exact, overwrite=True).to(keys))


def alphaedit_update(
    residuals: Values, keys: Keys, earlier: Keys, basis: Float[Tensor, "d_mlp null"], l2: float
) -> LowRank:
    """[P(KKᵀ + M) + L2·I]⁻¹PK with P = basis·basisᵀ, solved inside the null space, where it is symmetric."""
    inside = precise(basis.T @ torch.cat([keys, earlier], 1))
    system = inside @ inside.T
    system.diagonal().add_(l2)
    return LowRank(residuals.to(keys), basis @ solve(system, inside[:, : keys.shape[1]], overwrite=True).to(keys))


def null_space(
    statistics: KeyStatistics, threshold: float | None, share: float, device: torch.device
) -> Float[Tensor, "d_mlp null"]:
    """C's eigenvectors under `threshold`, or else the weakest that hold `share` of its energy."""
    values, vectors = eigh(precise(statistics.moment.to(device)))
    # Capped, so that one huge direction from the first token does not count as nearly all the energy.
    energy = values.clamp(0, statistics.typical).cumsum(0)
    kept = values < threshold if threshold is not None else (energy <= share * energy[-1]) & (share > 0)
    if kept.all() or not kept.any():
        state, way = ("full: it protects nothing", "Lower") if kept.all() else ("empty: it allows no edit", "Raise")
        span = f"threshold (C's eigenvalues run from {values[0]:.3g} to {values[-1]:.3g})"
        raise SurgeryError(f"AlphaEdit's projector is {state}. {way} {'null_share' if threshold is None else span}.")
    return vectors[:, kept].float().to(device)


def solve(system: Square, right: Tensor, overwrite: bool = False) -> Tensor:
    """For a symmetric positive definite system."""
    try:
        factor = cholesky(system, overwrite)
    except torch.linalg.LinAlgError as error:
        raise SurgeryError("The update's system is singular or not finite. Raise weight, damping or l2.") from error
    return cholesky_solve(right, factor)
