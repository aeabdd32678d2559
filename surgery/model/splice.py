"""Code of ours inside a model's forward pass, and telling whether anyone's is there."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Float
from torch import Tensor, nn

_LIBRARIES = ("transformers.", "transformer_lens.", "accelerate.")


def splice(
    model: Any, layer: int, extra: Callable[[Float[Tensor, "batch pos d_mlp"]], Float[Tensor, "batch pos d_model"]]
) -> Callable[[], None]:
    """Add `extra(keys)` to `W_out`'s output, ahead of any norm after it, until the returned function is called.

    The keys are those that `W_out` gets, after all of the user's hooks. `reset_hooks` leaves the splice in place.
    """
    mlp = model.blocks[layer].mlp
    bridged = hasattr(mlp, "original_component")
    # OPT has no module for its MLP, and flattens the batch on the way through it.
    owner = model.blocks[layer] if bridged and mlp.name is None else mlp
    seen: list[Tensor] = []
    watching: list[Any] = []

    def watch(_: Any, inputs: tuple[Any, ...], named: dict[str, Any]) -> None:
        shape = next(part for part in (*inputs, *named.values()) if isinstance(part, Tensor)).shape[:-1]
        # Registered anew for each call, so that it runs after hooks that were added in between.
        point = mlp.out.hook_in if bridged else mlp.hook_post
        watching.append(point.register_forward_hook(lambda _, __, keys: seen.append(keys.reshape(*shape, -1))))

    def added(output: Tensor) -> Tensor:
        return output + extra(seen.pop()).to(output).view_as(output) if seen else output

    def forget(*_: Any) -> None:
        watching.pop().remove()
        seen.clear()

    handles = [
        owner.register_forward_pre_hook(watch, with_kwargs=True),
        # A bridge's MLP holds its own output hooks, which must see the sum.
        mlp.out.hook_out.register_forward_pre_hook(lambda _, inputs: added(inputs[0]))
        if bridged
        else mlp.register_forward_hook(lambda _, __, output: added(output)),
        owner.register_forward_hook(forget, always_call=True),
    ]

    def remove() -> None:
        for handle in handles:
            handle.remove()

    return remove


def all_modules(model: Any) -> list[nn.Module]:
    """A bridge keeps the model that it wraps outside its own tree."""
    return [*model.modules(), *(model.original_model.modules() if hasattr(model, "original_model") else ())]


def has_hooks(model: Any) -> bool:
    """Whether the model carries TransformerLens hooks, or torch hooks that no library under it put there."""
    handles = [handle for point in model.hook_dict.values() for handle in (*point.fwd_hooks, *point.bwd_hooks)]
    # A bridge wires some hook points together with permanent hooks of its own.
    if any(not (handle.is_permanent and _from_library(getattr(handle, "user_hook", None))) for handle in handles):
        return True
    return any(
        not _from_library(hook)
        for module in all_modules(model)
        for hook in (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
    )


def _from_library(hook: Any) -> bool:
    return (getattr(getattr(hook, "func", hook), "__module__", None) or "").startswith(_LIBRARIES)
