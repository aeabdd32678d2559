"""The paper's losses, each summed over the prompts."""

from typing import TypeVar

from jaxtyping import Float
from torch import Tensor

from surgery.reversal.settings import ReverseSettings
from surgery.scoring.metrics import kl_divergence

Loss = TypeVar("Loss", float, Tensor)


def reference_loss(reference: Float[Tensor, "prompt vocab"], logits: Float[Tensor, "prompt vocab"]) -> Tensor:
    """L_ref: KL(reference ‖ reversed) on the next token."""
    return kl_divergence(reference.to(logits), logits).sum()


def interference_loss(
    change: Float[Tensor, "token d_model"], shares: Float[Tensor, " token"], output: Tensor | None
) -> Tensor:
    """L_int: ‖(W′_dom − W_dom)k‖² by each token's share of its prompt, relative to the `output` W′_dom k if given."""
    errors = change.square().sum(1)
    return (errors if output is None else errors / output.square().sum(1).clamp(min=1e-12)) @ shares


def total_loss(settings: ReverseSettings, reference: Loss, interference: Loss) -> Loss:
    return settings.lambda_ref * reference + settings.lambda_int * interference
