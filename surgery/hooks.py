"""Lists of (name, function) pairs for `run_with_hooks`, and the token batch that gives them their positions."""

from collections.abc import Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from surgery.base.errors import SurgeryError, check_number
from surgery.facts.fact import Fact, as_facts
from surgery.model.adapter import Adapter, Model
from surgery.model.passes.plain import Hook, key_hook_name

__all__ = ["TokenBatch", "key_capture", "subject_noise", "tokenize"]

Positions = int | Sequence[int] | Int[Tensor, " batch"]


@dataclass(frozen=True)
class TokenBatch:
    """Prompts for one pass.

    Attributes:
        tokens: Padded on the right.
        attention_mask: 1 at the real tokens.
        subject: The position of each subject's last token.
        last: The position of each prompt's last token.
    """

    tokens: Int[Tensor, "batch pos"]
    attention_mask: Int[Tensor, "batch pos"]
    subject: Int[Tensor, " batch"]
    last: Int[Tensor, " batch"]


def tokenize(model: Model, facts: Fact | Iterable[Fact], *, chat: bool | None = None) -> TokenBatch:
    """Tokenise prompts as the rest of the library does.

    Args:
        model: Whose tokenizer, device and choice of BOS are used.
        facts: Whose main prompts are tokenised.
        chat: Put the prompts through the chat template. By default as the model was loaded.

    Returns:
        The tokens, and the positions that the hooks need.

    Raises:
        SurgeryError: If a prompt does not fit the model, or holds a token that it has no embedding for.
    """
    adapter = Adapter(model, chat=chat)
    prompts = [adapter.encoder.prompt(fact.prompt, fact.subject) for fact in as_facts(facts)]
    width, device = max(len(prompt.ids) for prompt in prompts), adapter.weight(0).device
    padded = torch.tensor([prompt.ids + (-1,) * (width - len(prompt.ids)) for prompt in prompts], device=device)
    mask = (padded >= 0).long()
    subject = torch.tensor([prompt.last for prompt in prompts], device=device)
    pad = model.tokenizer.pad_token_id or 0  # one that was added later has no embedding
    return TokenBatch(padded.where(padded >= 0, pad if pad < adapter.d_vocab else 0), mask, subject, mask.sum(1) - 1)


def key_capture(
    store: MutableMapping[int, Tensor], layers: int | Iterable[int], positions: Positions | None = None
) -> list[Hook]:
    """Hooks that keep the MLP's hidden activations.

    Args:
        store: Gets each layer's keys: batch × d_mlp at `positions`, or else batch × pos × d_mlp.
        layers: Where to read.
        positions: One token of each row, such as a batch's `subject`.

    Returns:
        (name, function) pairs for `run_with_hooks`.
    """

    def make(layer: int) -> Hook:
        def capture(keys: Float[Tensor, "batch pos d_mlp"], hook: Any) -> None:
            store[layer] = (keys if positions is None else keys[index(positions, keys)]).detach().clone()

        return key_hook_name(layer), capture

    return [make(layer) for layer in _listed(layers)]


def subject_noise(
    layers: int | Iterable[int], positions: Positions, alpha: float, generator: torch.Generator | None = None
) -> list[Hook]:
    """Hooks that add fresh noise to a key on every pass.

    Args:
        layers: Where to add it.
        positions: One token of each row, such as a batch's `subject`.
        alpha: The noise's norm.
        generator: For noise that can be repeated.

    Returns:
        (name, function) pairs for `run_with_hooks`.

    Raises:
        SurgeryError: If `alpha` is negative.
    """
    check_number("alpha", alpha)

    def disturb(keys: Float[Tensor, "batch pos d_mlp"], hook: Any) -> Float[Tensor, "batch pos d_mlp"]:
        noise = sphere(len(keys), keys.shape[-1], generator) * alpha
        return keys.index_put(index(positions, keys), noise.to(keys), accumulate=True)

    return [(key_hook_name(layer), disturb) for layer in _listed(layers)]


def sphere(count: int, width: int, generator: torch.Generator | None) -> Float[Tensor, "count width"]:
    """Random unit vectors."""
    noise = torch.randn(
        count, width, generator=generator, device=generator.device if generator else None, dtype=torch.float32
    )
    return noise / noise.norm(dim=1, keepdim=True)


def index(positions: Positions, batch: Float[Tensor, "batch pos width"]) -> tuple[Tensor, Tensor]:
    rows, length = batch.shape[:2]
    at = torch.as_tensor(positions, device=batch.device).flatten()
    if len(at) not in (1, rows) or at.is_floating_point() or not ((at >= -length) & (at < length)).all():
        raise SurgeryError(f"positions must be one index under {length} for each of {rows} rows; got {at.tolist()}.")
    return torch.arange(rows, device=batch.device), at.expand(rows)


def _listed(layers: int | Iterable[int]) -> list[int]:
    return list(layers) if isinstance(layers, Iterable) else [layers]
