"""A module that stands in for an MLP's output matrix, with learnable gates on its singular vectors."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from surgery.base.choices import SIDES
from surgery.base.errors import SurgeryError, check_choice
from surgery.hooks import Positions, index
from surgery.model.adapter import Adapter, Model
from surgery.model.products import product
from surgery.model.splice import splice
from surgery.model.torch_state import standard_torch
from surgery.weights.gates import START, Gates
from surgery.weights.patch import Patch, make_patch
from surgery.weights.spectrum import Spectrum, decompose


class GatedSVD(nn.Module):
    """Stands in for one layer's `W_out`, with learnable gates on its top `rank` singular vectors.

    Its only parameters are the gates' logits, `q_u` and `q_v`. It never writes to the model: `patch` gives the change.

    Args:
        model: A HookedTransformer or a TransformerBridge.
        layer: Whose `W_out` it stands in for.
        rank: How many singular vectors get gates.
        sides: `"both"`, `"u"` or `"v"`.
        renormalise: Scale the gated vectors back to norm 1.
        positions: Confines the gates to one token of each row, and may be set at any time. None means every token.

    Raises:
        SurgeryError: For a layer or a rank that the model lacks.

    Example:
        >>> with surgery.GatedSVD(model, layer=5, rank=64) as gated:  # doctest: +SKIP
        ...     model("The Louvre is in", return_type="loss").backward()
        >>> patch = gated.patch()  # doctest: +SKIP
    """

    left: Float[Tensor, "d_model rank"]
    values: Float[Tensor, " rank"]
    right: Float[Tensor, "d_mlp rank"]

    @standard_torch()
    def __init__(
        self,
        model: Model,
        layer: int,
        rank: int,
        *,
        sides: str = "both",
        renormalise: bool = True,
        positions: Positions | None = None,
    ) -> None:
        super().__init__()
        check_choice("sides", sides, SIDES)
        self._adapter = Adapter(model)  # not a module, so the model's parameters stay out of ours
        (self.layer,) = self._adapter.layers(layer)
        self.renormalise, self.positions = renormalise, positions
        spectrum = decompose(self._adapter.weight(self.layer), rank)
        for name in ("left", "values", "right"):
            self.register_buffer(name, getattr(spectrum, name))
        start = math.log(START / (1 - START))
        self.q_u = None if sides == "v" else nn.Parameter(torch.full_like(spectrum.left, start).contiguous())
        self.q_v = None if sides == "u" else nn.Parameter(torch.full_like(spectrum.right, start).contiguous())
        self._remove: Callable[[], None] | None = None

    @property
    def gates(self) -> Gates:
        """The gates as they are now, differentiable."""
        u = torch.ones_like(self.left) if self.q_u is None else self.q_u.sigmoid()
        v = torch.ones_like(self.right) if self.q_v is None else self.q_v.sigmoid()
        return Gates(u, v, Spectrum(self.left, self.values, self.right), self.renormalise)

    def change(self, keys: Float[Tensor, "*token d_mlp"]) -> Float[Tensor, "*token d_model"]:
        """(W′_dom − W_dom)k in float32, for all `keys`."""
        gates, keys = self.gates, keys.to(self.right)
        return gates.dominant()(keys) - gates.spectrum.matrix(keys)

    def forward(self, keys: Float[Tensor, "*token d_mlp"]) -> Float[Tensor, "*token d_model"]:
        """What `keys @ W_out` would be, with the gates in."""
        weight = self._adapter.weight(self.layer)
        return product(keys.to(weight), weight) + self._extra(keys).to(weight)

    def _extra(self, keys: Float[Tensor, "*token d_mlp"]) -> Float[Tensor, "*token d_model"]:
        if self.positions is None:
            return self.change(keys)
        at = index(self.positions, keys)
        return self.left.new_zeros(*keys.shape[:-1], len(self.left)).index_put(at, self.change(keys[at]))

    @standard_torch()
    @torch.no_grad()
    def patch(self) -> Patch:
        """The gates as weights, which act at every token."""
        gates = self.gates
        return make_patch(self._adapter, {self.layer: gates.change()}, {self.layer: gates})

    def attach(self) -> Self:
        """Act in the model's passes from now on. Raises SurgeryError if it does already."""
        if self._remove:
            raise SurgeryError("This GatedSVD is already attached.")
        self._remove = splice(self._adapter.model, self.layer, self._extra)
        return self

    def detach(self) -> None:
        """Leave the model's passes again."""
        if self._remove:
            self._remove()
        self._remove = None

    def __enter__(self) -> Self:
        return self.attach()

    def __exit__(self, *_: Any) -> None:
        self.detach()

    def extra_repr(self) -> str:
        return f"layer={self.layer}, rank={len(self.values)}, attached={self._remove is not None}"
