"""The keys of subjects under many contexts, beside those of subjects that nobody edited."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from surgery.facts.fact import Fact
from surgery.keys.capture import subject_row
from surgery.keys.contexts import CONTROL_SUBJECTS, SUBJECT_CONTEXTS
from surgery.model.adapter import Adapter
from surgery.model.tokens import Encoder, Row

_BARE_SUBJECT_WEIGHT = 5.0  # most prompts begin with their subject, so that context counts for several


@dataclass(frozen=True)
class SubjectKeys:
    """Keys as the edited model has them. A fact's `shares` sum to about one."""

    keys: Mapping[int, Float[Tensor, "probe d_mlp"]]
    shares: Float[Tensor, " probe"]
    owners: Int[Tensor, " probe"]
    controls: Mapping[int, Float[Tensor, "control d_mlp"]]

    @classmethod
    def of(cls, adapter: Adapter, facts: Sequence[Fact], layers: Sequence[int]) -> "SubjectKeys":
        encoder = adapter.encoder
        weighed = [(at, row, share) for at, fact in enumerate(facts) for row, share in _rows(encoder, fact).items()]
        owners, rows, shares = zip(*weighed, strict=True)
        contexts = SUBJECT_CONTEXTS[1:3]
        controls = [subject_row(encoder, name, prefix=context) for context in contexts for name in CONTROL_SUBJECTS]
        keys = {layer: _capped(part) for layer, part in adapter.keys(rows, layers).items()}
        return cls(keys, torch.tensor(shares), torch.tensor(owners), adapter.keys(controls, layers))

    def centred(self, layer: int) -> Float[Tensor, "probe d_mlp"]:
        """Less the ordinary subject's key, whose output is no part of any edit."""
        return self.keys[layer] - self.controls[layer].mean(0)

    def by_fact(self, vectors: Float[Tensor, "probe width"]) -> Float[Tensor, "fact width"]:
        owners, shares = self.owners.to(vectors.device), self.shares.to(vectors)[:, None]
        sums = vectors.new_zeros(int(owners.max()) + 1, vectors.shape[1]).index_add(0, owners, vectors * shares)
        return sums / shares.new_zeros(len(sums), 1).index_add(0, owners, shares)


def _rows(encoder: Encoder, fact: Fact) -> dict[Row, float]:
    weights = {subject_row(encoder, fact.subject, text): 1.0 for text in fact.prompts}
    weights |= {subject_row(encoder, fact.subject, prefix=context): 1.0 for context in SUBJECT_CONTEXTS}
    if encoder.tokenizer.bos_token_id is not None:  # the editor may have chosen the other way
        weights[subject_row(replace(encoder, bos=not encoder.bos), fact.subject)] = 1.0
    weights[subject_row(encoder, fact.subject)] = _BARE_SUBJECT_WEIGHT
    return {row: weight / len(weights) for row, weight in weights.items()}


def _capped(keys: Float[Tensor, "probe d_mlp"]) -> Float[Tensor, "probe d_mlp"]:
    """A subject that is the very first token can have a huge key, which must not outweigh the others."""
    sizes = keys.norm(dim=1, keepdim=True)
    return keys * (3 * sizes.median() / sizes.clamp(min=1e-12)).clamp(max=1)
