"""Adding to `W_out`'s output inside a model's own pass, so that the model acts as if the weight had changed.

No hook point can do that alone. The addition must read the keys that `W_out` gets, after every forward hook and
before every backward one, and must come ahead of any norm after the MLP. So the MLP's `forward` is wrapped.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.errors import SurgeryError, warn
from surgery.model.hooking.running_pass import block_call, checkpointed_calls, refuse_checkpointing

Extra = Callable[[Float[Tensor, "batch pos d_mlp"]], Float[Tensor, "batch pos d_model"]]


@dataclass(eq=False)
class _Addition:
    """It acts in one `call` of its block, or else until it is removed. `owed` counts backward passes to come."""

    extra: Extra
    call: FrameType | None = None
    owed: int = 0


def splice(model: Any, layer: int, extra: Extra) -> Callable[[], None]:
    """Add `extra(keys)` in every pass, until the returned function is called. `reset_hooks` leaves it in place."""
    spliced, addition = _SplicedForward.of(model.blocks[layer]), _Addition(extra)
    spliced.additions.append(addition)

    def remove() -> None:
        spliced.keep([other for other in spliced.additions if other is not addition])
        if addition.owed > 0:
            warn(
                "Under gradient checkpointing, call backward() inside the `with` block. A backward pass after it "
                "repeats the layer without the change, and gives wrong gradients."
            )

    return remove


def splice_once(extra: Extra) -> None:
    """Add `extra(keys)` in the block that is running. If its pass is interrupted, no later one gets the addition."""
    if (call := block_call()) is None:
        raise SurgeryError(
            "These hooks must be called by a TransformerLens block, and not a compiled one. Use the model as it was "
            "before torch.compile."
        )
    spliced = _SplicedForward.of(call.f_locals["self"])
    spliced.additions.append(_Addition(extra, call))


def is_spliced(module: Any) -> bool:
    forward = vars(module).get("forward")
    return isinstance(forward, _SplicedForward) and any(addition.call is None for addition in forward.additions)


class _SplicedForward:
    """Stands in for the `forward` of a block's MLP while there are additions."""

    def __init__(self, owner: Any, mlp: Any) -> None:
        self.owner, self.mlp, self.additions = owner, mlp, list[_Addition]()
        self.__wrapped__, self.was_own = owner.forward, "forward" in vars(owner)  # accelerate wraps it too

    @classmethod
    def of(cls, block: Any) -> "_SplicedForward":
        # OPT has no module for its MLP.
        owner = block.original_component if getattr(block.mlp, "name", "") is None else block.mlp
        if not isinstance(vars(owner).get("forward"), cls):
            vars(owner)["forward"] = cls(owner, block.mlp)
        return vars(owner)["forward"]

    def keep(self, additions: list[_Addition]) -> None:
        self.additions = additions
        if not additions and vars(self.owner).get("forward") is self:
            del vars(self.owner)["forward"]
            vars(self.owner).update({"forward": self.__wrapped__} if self.was_own else {})

    def __getstate__(self) -> dict[str, Any]:
        """What an interrupted pass has left cannot be copied, and need not be."""
        return vars(self) | {"additions": [addition for addition in self.additions if addition.call is None]}

    @torch.compiler.disable
    def __call__(self, *inputs: Any, **named: Any) -> Any:
        call, repeats = block_call(), checkpointed_calls()
        active = [addition for addition in self.additions if addition.call in (None, call)]
        self.keep([addition for addition in self.additions if addition.call is None])
        for addition in active if repeats else ():
            if addition.call:
                refuse_checkpointing("Unlike a `with` block, a hook that changes an MLP's output")
            addition.owed += 1 if "checkpoint" in repeats else -1
        return self._run(active, inputs, named) if active else self.__wrapped__(*inputs, **named)

    def _run(self, additions: list[_Addition], inputs: tuple[Any, ...], named: dict[str, Any]) -> Any:
        # OPT flattens the batch on the way through its MLP.
        shape = next(part for part in (*inputs, *named.values()) if isinstance(part, Tensor)).shape[:-1]
        seen: list[Tensor] = []
        waiting = list(additions)

        def watched(keys: Tensor) -> Tensor:
            seen.append(keys.reshape(*shape, -1))
            return keys

        def added(output: Tensor) -> Tensor:
            if not (seen and waiting):
                return output
            total: Any = sum(addition.extra(seen[-1]).to(output.device) for addition in waiting)
            waiting.clear()
            return (output + total.reshape(output.shape)).to(output.dtype)

        with ExitStack() as stack:
            if bridged := hasattr(self.mlp, "original_component"):
                stack.enter_context(_around(self.mlp.out, "hook_in", after=watched))
                stack.enter_context(_around(self.mlp.out, "hook_out", before=added))
            else:
                stack.enter_context(_around(self.mlp, "hook_post", after=watched))
            output = self.__wrapped__(*inputs, **named)
        output = output if bridged else added(output)
        if waiting:
            raise SurgeryError("The model is not supported: its MLP does not show W_out's input at hook_post.")
        return output


@contextmanager
def _around(
    module: Any,
    name: str,
    before: Callable[[Tensor], Tensor] = lambda same: same,
    after: Callable[[Tensor], Tensor] = lambda same: same,
) -> Iterator[None]:
    """Run code around a hook point and all its hooks. An instance's attribute hides a submodule of that name."""
    point, own = getattr(module, name), vars(module)
    earlier = {name: own[name]} if name in own else {}
    try:
        own[name] = lambda activation: after(point(before(activation)))
        yield
    finally:
        own.pop(name, None)
        own.update(earlier)
