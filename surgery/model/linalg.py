"""Linear algebra on a tensor's own device, and on the CPU where that device cannot do it.

Results come back on the device of the first argument.
"""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

Square = Float[Tensor, "size size"]


def precise(tensor: Tensor) -> Tensor:
    """In float64, and so on the CPU where the device has no such type. Bring a result back with `.to(tensor)`."""
    try:
        return tensor.double()
    except (TypeError, RuntimeError):
        return tensor.cpu().double()


def eigh(matrix: Square) -> tuple[Float[Tensor, " size"], Square]:
    """Eigenvalues in rising order, and eigenvectors as columns. Only the lower triangle is read."""
    return _anywhere(torch.linalg.eigh, matrix)


def eigvalsh(matrix: Square) -> Float[Tensor, " size"]:
    return _anywhere(torch.linalg.eigvalsh, matrix)


def svd(
    matrix: Float[Tensor, "row column"],
) -> tuple[Float[Tensor, "row rank"], Float[Tensor, " rank"], Float[Tensor, "rank column"]]:
    """U, S and Vᵀ of the thin decomposition."""
    return _anywhere(torch.linalg.svd, matrix, full_matrices=False)


def qr(matrix: Float[Tensor, "row column"]) -> tuple[Float[Tensor, "row rank"], Float[Tensor, "rank column"]]:
    return _anywhere(torch.linalg.qr, matrix)


def cholesky(matrix: Square, overwrite: bool = False) -> Square:
    """The lower factor of a symmetric matrix, or a LinAlgError. `overwrite` reuses the matrix's memory."""
    if not overwrite:
        return _anywhere(torch.linalg.cholesky, matrix)
    # LAPACK works in place only on columns, and a symmetric matrix is its own transpose.
    return _anywhere(lambda columns: torch.linalg.cholesky(columns, out=columns), matrix.T)


def solve_triangular(
    factor: Square, right: Float[Tensor, "size column"], *, upper: bool
) -> Float[Tensor, "size column"]:
    return _anywhere(torch.linalg.solve_triangular, factor, right, upper=upper)


def cholesky_solve(right: Float[Tensor, "size column"], factor: Square) -> Float[Tensor, "size column"]:
    """As torch's, which would copy the factor."""
    return solve_triangular(factor.T, solve_triangular(factor, right, upper=False), upper=True)


def _anywhere(operator: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    device = tensors[0].device
    try:
        return operator(*tensors, **options)
    except RuntimeError as error:  # a missing operator, a missing solver library, or too little memory
        if device.type == "cpu" or isinstance(error, torch.linalg.LinAlgError):
            raise
    result = operator(*(tensor.cpu() for tensor in tensors), **options)
    return result.to(device) if isinstance(result, Tensor) else tuple(part.to(device) for part in result)
