"""What gates really do to the singular vectors."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Float
from torch import Tensor

from surgery import Gates, SurgeryError
from surgery.model import standard_torch

Changes = dict[tuple[int, str], Float[Tensor, "entry component"]]


def gates_of(source: Any) -> Mapping[int, Gates]:
    """From a reversal's result, a patch, a `GatedSVD`, gates by layer, or one layer's gates."""
    held = getattr(source, "gates", source)
    held = {getattr(source, "layer", 0): held} if isinstance(held, Gates) else held
    if not isinstance(held, Mapping) or not held or not all(isinstance(part, Gates) for part in held.values()):
        raise SurgeryError("There are no gates here. They come from reverse(..., method='gates') or from a GatedSVD.")
    return {layer: part.cpu() for layer, part in held.items()}


@standard_torch()
def effective_changes(source: Any) -> Changes:
    """What gates do to the singular vectors. A column's common scale, which renormalising cancels, counts as nothing.

    Args:
        source: A reversal's result, a patch, a `GatedSVD` or gates. A plain tensor is taken to be such a change
            already.

    Returns:
        By (layer, side), σ·(Ũ − U) or σ·(Ṽ − V).

    Raises:
        SurgeryError: If there are no gates.
    """
    if isinstance(source, Tensor):
        return {(0, "v"): source.detach().cpu().float().reshape(len(source), -1)}
    changes: Changes = {}
    for layer, gates in gates_of(source).items():
        (left, right), spectrum = gates.vectors(), gates.spectrum
        for side, change in (("u", left - spectrum.left), ("v", right - spectrum.right)):
            changes[layer, side] = change.masked_fill(change.abs() < 1e-6, 0) * spectrum.values  # less rounding
    return changes


def shapes(changes: Changes) -> list[Any]:
    """Changes can be compared entry by entry if these are equal."""
    return [(key, part.shape) for key, part in changes.items()]


def relative_gates(gates: Gates, side: str) -> Float[Tensor, "entry component"]:
    """The factor that each entry of a singular vector ends up with. 1 is no change."""
    raw, vectors = (gates.u, gates.spectrum.left) if side == "u" else (gates.v, gates.spectrum.right)
    return raw / (raw * vectors).norm(dim=0).clamp(min=1e-12) if gates.renormalise else raw
