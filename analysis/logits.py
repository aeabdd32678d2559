"""Next-token logits on facts' main prompts."""

from collections.abc import Sequence

from jaxtyping import Float
from torch import Tensor

from surgery.facts.fact import Fact
from surgery.metrics import last_token
from surgery.model.adapter import Adapter


def next_logits(adapter: Adapter, facts: Sequence[Fact]) -> Float[Tensor, "fact vocab"]:
    return adapter.read([last_token(adapter.encoder.text(fact.prompt)) for fact in facts]).logits
