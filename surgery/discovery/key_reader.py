"""The keys of token strings, and any measure of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.keys.capture import subject_row
from surgery.keys.contexts import WITHIN_TEXT
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

Tokens = tuple[int, ...]
Keys = Mapping[int, Float[Tensor, "string d_mlp"]]
Measure = Callable[[Keys], Float[Tensor, "string ..."]]

_AT_ONCE = 1024


class KeyReader:
    """A string stands within text, where no token becomes an attention sink."""

    def __init__(self, adapter: Adapter, layers: list[int]) -> None:
        self.adapter, self.layers = adapter, layers
        self.context = adapter.encoder.plain.text(WITHIN_TEXT.rstrip())

    def tokens(self, subject: str) -> Tokens:
        return subject_row(self.adapter.encoder.plain, subject, prefix=WITHIN_TEXT).ids[len(self.context) :]

    def keys(self, strings: Sequence[Tokens]) -> Keys:
        return self.adapter.keys(self._rows(strings), self.layers)

    def parts(self, strings: Sequence[Tokens]) -> Iterator[Keys]:
        return (self.keys(strings[at : at + _AT_ONCE]) for at in range(0, len(strings), _AT_ONCE))

    def measured(self, strings: Sequence[Tokens], measure: Measure) -> Float[Tensor, "string ..."]:
        return torch.cat([measure(keys) for keys in self.parts(strings)])

    def gradients(self, strings: Sequence[Tokens], measure: Measure) -> list[Float[Tensor, "token d_model"]]:
        """Of each string's measure, at its tokens' embeddings."""
        with torch.enable_grad():
            embedded, keys = self.adapter.passes.traced_keys(self._rows(strings), self.layers)
            (gradient,) = torch.autograd.grad(measure(keys).sum(), embedded)
        parts = gradient.float().split([len(self.context) + len(tokens) for tokens in strings])
        return [part[len(self.context) :] for part in parts]

    def _rows(self, strings: Sequence[Tokens]) -> list[Row]:
        return [Row(self.context + tokens, (len(self.context) + len(tokens) - 1,)) for tokens in strings]
