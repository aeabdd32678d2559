"""Code of ours inside a model's forward pass, and telling whether anyone's is there."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Float
from torch import Tensor

_LIBRARIES = ("transformers.", "transformer_lens.", "accelerate.")


def splice(
    model: Any, layer: int, extra: Callable[[Float[Tensor, "batch pos d_mlp"]], Float[Tensor, "batch pos d_model"]]
) -> Callable[[], None]:
    """Add `extra(keys)` to an MLP's output until the returned function is called.

    The keys are those that `W_out` gets, after all of the user's hooks. `reset_hooks` leaves the splice in place.
    """
    mlp = model.blocks[layer].mlp
    if hasattr(mlp, "original_component"):
        linear = mlp.out.original_component
        return linear.register_forward_hook(lambda _, inputs, output: output + extra(inputs[0]).to(output)).remove
    seen: list[Tensor] = []
    watching: list[Any] = []

    def before(*_: Any) -> None:
        # Registered anew for each call, so that it runs after hooks that were added in between.
        watching.append(mlp.hook_post.register_forward_hook(lambda _, __, keys: seen.append(keys)))

    def after(_: Any, __: Any, output: Tensor | None) -> Tensor | None:
        watching.pop().remove()
        keys = seen.pop() if seen else None
        return None if output is None or keys is None else output + extra(keys).to(output)

    handles = [mlp.register_forward_pre_hook(before), mlp.register_forward_hook(after, always_call=True)]

    def remove() -> None:
        for handle in handles:
            handle.remove()

    return remove


def has_hooks(model: Any) -> bool:
    """Whether the model carries TransformerLens hooks, or torch hooks that no library under it put there."""
    if any(point.fwd_hooks or point.bwd_hooks for point in model.hook_dict.values()):
        return True
    roots = [model, *([model.original_model] if hasattr(model, "original_model") else [])]
    return any(
        not getattr(getattr(hook, "func", hook), "__module__", "").startswith(_LIBRARIES)
        for root in roots
        for module in root.modules()
        for hook in (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
    )
