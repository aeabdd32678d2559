"""Learned gates, with the singular vectors that they act on."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.weights.low_rank import LowRank
from surgery.weights.spectrum import Spectrum

START = 0.9


@dataclass(frozen=True)
class Gates:
    """One layer's gates, from 0 to 1. A side that has none holds ones.

    Attributes:
        u: On the left singular vectors, d_model × rank.
        v: On the right ones, d_mlp × rank.
        spectrum: Those vectors (`left`, `right`) and their singular `values`.
        renormalise: Whether the gated vectors are scaled back to norm 1.
    """

    u: Float[Tensor, "d_model rank"]
    v: Float[Tensor, "d_mlp rank"]
    spectrum: Spectrum
    renormalise: bool = True

    @property
    def rank(self) -> int:
        return self.u.shape[1]

    def vectors(self) -> tuple[Float[Tensor, "d_model rank"], Float[Tensor, "d_mlp rank"]]:
        """The gated singular vectors Ũ and Ṽ."""
        return self._gated(self.spectrum.left, self.u), self._gated(self.spectrum.right, self.v)

    def dominant(self) -> LowRank:
        """W′_dom."""
        left, right = self.vectors()
        return LowRank(left * self.spectrum.values, right)

    def change(self) -> LowRank:
        """W′_dom − W_dom."""
        return self.dominant() + -self.spectrum.matrix

    def cpu(self) -> "Gates":
        """A detached copy on the CPU."""
        parts = (self.spectrum.left, self.spectrum.values, self.spectrum.right)
        spectrum = Spectrum(*(part.detach().cpu() for part in parts))
        return Gates(self.u.detach().cpu(), self.v.detach().cpu(), spectrum, self.renormalise)

    def _gated(self, vectors: Tensor, gates: Tensor) -> Tensor:
        gated = vectors * gates
        if not self.renormalise:
            return gated
        # Singular vectors have norm 1, so that is the norm to go back to.
        return gated * torch.rsqrt((gated * gated).sum(0).clamp(min=1e-24))

    def __repr__(self) -> str:
        return f"Gates(u={tuple(self.u.shape)}, v={tuple(self.v.shape)}, renormalise={self.renormalise})"
