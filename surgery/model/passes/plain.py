"""The plain pass: the whole model through `run_with_hooks`. It checks the fast one and honours a user's hooks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.model.passes.interface import Readout, Shift, Tail
from surgery.model.passes.packing import Addition, Decoder, at_marks
from surgery.model.passes.rerouting import Rerouted
from surgery.model.products import Coarseness
from surgery.model.splice import all_modules, splice
from surgery.model.tokens import Row

Hook = tuple[str, Callable[..., Any]]


def key_hook_name(layer: int) -> str:
    return f"blocks.{layer}.mlp.hook_post"


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Switch dropout off for a while."""
    training = [module for module in all_modules(model) if module.training]
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True


class PlainPasses:
    """One row at a time, so that a user's hook never meets padding or a neighbour."""

    def __init__(self, model: Any) -> None:
        self.model = model
        first = next(model.parameters())
        # Most processors emulate half-precision products, ten times slower.
        self.products = Rerouted(model, Coarseness()) if first.is_cpu and first.dtype.itemsize < 4 else nullcontext()

    def logits(
        self,
        ids: Sequence[int],
        hooks: Sequence[Hook] = (),
        extras: Mapping[int, Callable[[Tensor], Tensor]] | None = None,
    ) -> Tensor:
        """`extras` are added to their layers' MLP outputs."""
        tokens = torch.tensor([ids], device=next(self.model.parameters()).device)
        mask = torch.ones_like(tokens)  # or TransformerLens takes a leading end-of-text token for padding
        with evaluating(self.model), self.model.hooks(fwd_hooks=list(hooks)), ExitStack() as stack:
            for layer, extra in (extras or {}).items():
                stack.callback(splice(self.model, layer, extra))
            with self.products:
                return self.model(tokens, attention_mask=mask)[0].float()

    @torch.no_grad()
    def read(self, rows: Sequence[Row], layers: Sequence[int], shift: Shift | None) -> Readout:
        keys: dict[int, list[Tensor]] = {layer: [] for layer in layers}
        outputs: dict[int, list[Tensor]] = {layer: [] for layer in layers}

        def watch(layer: int, marks: list[int]) -> list[Hook]:
            def take_keys(post: Tensor, hook: Any) -> None:
                keys[layer].append(post[0, marks].float())

            def take_output(resid: Tensor, hook: Any) -> None:
                if len(keys[layer]) != len(outputs[layer]) + 1:
                    raise SurgeryError(f"The model is not supported: {key_hook_name(layer)} does not fire once a pass.")
                outputs[layer].append(resid[0, marks].float())

            return [(key_hook_name(layer), take_keys), (f"blocks.{layer}.hook_resid_post", take_output)]

        logits = []
        for row in rows:
            hooks = [hook for layer in layers for hook in watch(layer, list(row.marks))]
            extras = {layer: _extra(row, partial(shift, layer)) for layer in layers} if shift else None
            logits.append(self.logits(row.ids, hooks, extras)[list(row.reads)])
        return Readout(
            {layer: torch.cat(parts) for layer, parts in keys.items()},
            {layer: torch.cat(parts) for layer, parts in outputs.items()},
            torch.cat(logits),
        )

    def keys(self, rows: Sequence[Row], layers: Sequence[int]) -> dict[int, Float[Tensor, "mark d_mlp"]]:
        return self.read(rows, layers, None).keys

    def tail(self, rows: Sequence[Row], layer: int) -> Tail:
        def one(row: Row, added: Tensor) -> Tensor:
            return self.logits(row.ids, extras={layer: _extra(row, lambda _: added)})[list(row.reads)]

        def run(chosen: Sequence[int], added: Tensor) -> Tensor:
            parts = added.split([len(rows[at].marks) for at in chosen])
            return torch.cat([one(rows[at], part) for at, part in zip(chosen, parts, strict=True)])

        return run

    def traced_keys(self, rows: Sequence[Row], layers: Sequence[int]) -> tuple[Tensor, dict[int, Tensor]]:
        # A zero that is added to the embeddings has their gradient.
        lengths, device = [len(row.ids) for row in rows], next(self.model.parameters()).device
        added = torch.zeros(sum(lengths), self.model.cfg.d_model, device=device, requires_grad=True)
        keys: dict[int, list[Tensor]] = {layer: [] for layer in layers}

        def take(layer: int, row: Row, post: Tensor, hook: Any) -> None:
            keys[layer].append(post[0, list(row.marks)].float())

        for row, part in zip(rows, added.split(lengths), strict=True):
            hooks: list[Hook] = [(key_hook_name(layer), partial(take, layer, row)) for layer in layers]
            hooks.append(("blocks.0.hook_resid_pre", lambda resid, hook, part=part: resid + part.to(resid)))
            self.logits(row.ids, hooks)
        return added, {layer: torch.cat(parts) for layer, parts in keys.items()}

    def decoder(self, rows: int) -> Decoder:
        seen: list[Tensor] = []

        def step(new: Tensor, mask: Tensor) -> Tensor:
            seen.append(new)
            whole = zip(torch.cat(seen, 1), mask.bool(), strict=True)
            return torch.stack([self.logits(ids[real].tolist())[-1] for ids, real in whole])

        return step


def _extra(row: Row, added: Addition) -> Callable[[Tensor], Tensor]:
    return lambda keys: at_marks(list(row.marks), added)(keys[0])[None]
