"""One face for a HookedTransformer and a TransformerBridge."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from numbers import Integral
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.model.architectures import Family, find_family, recognise
from surgery.model.bridge_blocks import BridgedBlocks
from surgery.model.fast_pass import FastPasses
from surgery.model.hooked_blocks import HookedBlocks
from surgery.model.packing import Blocks, split
from surgery.model.passes import Passes, Readout, Shift
from surgery.model.plain_pass import PlainPasses
from surgery.model.splice import has_hooks
from surgery.model.tokens import Encoder, Row

Model = Any
"""A HookedTransformer or a TransformerBridge. TransformerLens 4 lacks the first, so no import can name both."""


class Adapter:
    """Weights, tokens and passes of one model. It lives for one call, since the user may hook or move the model."""

    def __init__(self, model: Model, fast: bool = True) -> None:
        kinds = {kind.__name__ for kind in type(model).__mro__}
        if not kinds & {"HookedTransformer", "TransformerBridge"}:
            raise SurgeryError(
                f"Expected a HookedTransformer or a TransformerBridge (see surgery.load); got {type(model).__name__}."
            )
        self.model, self.bridged, self._want_fast = model, "TransformerBridge" in kinds, fast
        self.family = self._family()
        self.n_layers: int = model.cfg.n_layers
        first = self.weight(0)
        self.d_model, self.d_mlp = first.shape
        self.dtype = first.dtype
        self.known_as = recognise(self.family, self.n_layers, self.d_model, self.d_mlp)
        # Tokens in a batch. On a CPU, more only makes packed attention dearer.
        self.budget = 160 if first.device.type == "cpu" else 1024
        if any(parameter.is_meta for parameter in model.parameters()):
            raise SurgeryError("Part of the model is offloaded. Use a device_map that keeps every weight in memory.")
        if not self.dtype.is_floating_point or self.dtype.itemsize < 2:
            raise SurgeryError(f"The model is quantised ({self.dtype}). Load it in float32, bfloat16 or float16.")

    def _family(self) -> Family | None:
        if self.bridged:
            return find_family(self.model.original_model.config.model_type)
        config = self.model.cfg
        family = find_family(config.original_architecture) if config.original_architecture else None
        for flag in ("attn_only", "num_experts", "use_normalization_before_and_after", "load_in_4bit"):
            if getattr(config, flag, None):
                raise SurgeryError(f"The model {config.model_name} is not supported, because it sets {flag}.")
        return family

    def weight(self, layer: int) -> Float[Tensor, "d_model d_mlp"]:
        """A live view of the MLP's output matrix: writing to it changes the model."""
        if not self.bridged:
            return self.model.blocks[layer].mlp.W_out.detach().T
        assert self.family
        stored = self.model.blocks[layer].mlp.out.original_component.weight.detach()
        return stored.T if self.family.stores_transposed else stored

    @contextmanager
    def scratch(self, layers: Iterable[int]) -> Iterator[None]:
        """Put these layers' weights back, bit for bit, however the block ends."""
        kept = {layer: self.weight(layer).clone() for layer in layers}
        try:
            yield
        finally:
            for layer, weight in kept.items():
                self.weight(layer).copy_(weight)

    def layers(self, layers: int | Iterable[int]) -> list[int]:
        """Check a `layers` argument, and sort it."""
        listed: list[Any] = list(layers) if isinstance(layers, Iterable) else [layers]
        if not listed or any(not isinstance(at, Integral) or not 0 <= int(at) < self.n_layers for at in listed):
            raise SurgeryError(f"layers must be whole numbers from 0 to {self.n_layers - 1}; got {layers!r}.")
        return sorted({int(layer) for layer in listed})

    @cached_property
    def encoder(self) -> Encoder:
        tokenizer = self.model.tokenizer
        if tokenizer is None or not getattr(tokenizer, "is_fast", False):
            raise SurgeryError("The model needs a fast tokenizer, whose character offsets locate the subject.")
        bos = bool(self.model.cfg.default_prepend_bos) and tokenizer.bos_token_id is not None
        return Encoder(tokenizer, bos, self.model.cfg.n_ctx)

    @cached_property
    def hooked(self) -> bool:
        """Whether the user has hooks on the model."""
        return has_hooks(self.model)

    @cached_property
    def blocks(self) -> Blocks | None:
        """The blocks for the fast pass, if they reproduce the model on a probe."""
        blocks = BridgedBlocks(self.model, self.family) if self.bridged and self.family else HookedBlocks(self.model)
        probe = [Row((3, 1, 4, 2), (3,), (3,))]
        plain = PlainPasses(self.model).read(probe, [0], None)
        if plain.keys[0].shape[1] != self.d_mlp:
            raise SurgeryError(f"The model is not supported: its hook_post is not {self.d_mlp} wide, as W_out is.")
        fast = FastPasses(blocks, self.n_layers, self.budget).read(probe, [], None)
        return blocks if same_logits(fast.logits, plain.logits, self.dtype) else None

    @cached_property
    def passes(self) -> Passes:
        if self._want_fast and not self.hooked and self.blocks:
            return FastPasses(self.blocks, self.n_layers, self.budget)
        return PlainPasses(self.model)

    def read(self, rows: Sequence[Row], layers: Sequence[int] = (), shift: Shift | None = None) -> Readout:
        """Run any number of rows without gradients. Rows with no reads stop at their last mark and layer."""
        rows = [row if row.reads else Row(row.ids[: row.marks[-1] + 1], row.marks) for row in rows]
        runs = split([len(row.ids) for row in rows], 2 * self.budget)
        parts = [self.passes.read(rows[run.start : run.stop], layers, shift) for run in runs]
        return Readout(
            {layer: torch.cat([part.keys[layer] for part in parts]) for layer in layers},
            {layer: torch.cat([part.outputs[layer] for part in parts]) for layer in layers},
            torch.cat([part.logits for part in parts]),
        )

    def keys(self, rows: Sequence[Row], layers: Sequence[int]) -> dict[int, Float[Tensor, "mark d_mlp"]]:
        return self.read([Row(row.ids, row.marks) for row in rows], layers).keys

    def identity(self) -> str:
        """A checksum of every weight, to name what is cached for this model."""
        total = hashlib.sha256(repr((self.bridged, self.encoder.bos, self.dtype)).encode())
        for parameter in self.model.parameters():
            bits = parameter.detach().view(torch.int16 if parameter.element_size() == 2 else torch.int32)
            # Integer sums wrap around exactly, so they do not depend on threads or devices.
            total.update(torch.atleast_1d(bits).sum(-1, dtype=bits.dtype).cpu().numpy().tobytes())
        return total.hexdigest()[:24]


def same_logits(first: Tensor, second: Tensor, dtype: torch.dtype) -> bool:
    """Whether two passes agree up to rounding, and up to the constant that softmax ignores."""
    first, second = (logits.float().cpu() - logits.float().cpu().mean(-1, keepdim=True) for logits in (first, second))
    return bool((first - second).norm() <= (1e-3 if dtype.itemsize >= 4 else 0.1) * second.norm())
