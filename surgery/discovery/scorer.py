"""Scoring a string of tokens as an edited subject, with the edits that are already named taken out."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.detection.evidence import Evidence, Yardstick
from surgery.detection.gains import Gains
from surgery.keys.capture import subject_row
from surgery.keys.contexts import WITHIN_TEXT
from surgery.keys.ordinary import CONTROLS
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

Tokens = tuple[int, ...]

_AT_ONCE = 1024


class Scorer:
    """A string stands within text, where no token becomes an attention sink."""

    def __init__(self, adapter: Adapter, gains: Gains) -> None:
        self.adapter, self.gains, self.layers, plain = adapter, gains, gains.layers, adapter.encoder.plain
        self.context = plain.text(WITHIN_TEXT.rstrip())
        self.yardstick = Yardstick(adapter, [subject_row(plain, name, prefix=WITHIN_TEXT) for name in CONTROLS], gains)
        self.taken_out: list[Tokens] = []
        self.named = {
            layer: adapter.weight(layer).new_zeros(0, adapter.d_mlp, dtype=torch.float32) for layer in self.layers
        }

    def tokens(self, subject: str) -> Tokens:
        return subject_row(self.adapter.encoder.plain, subject, prefix=WITHIN_TEXT).ids[len(self.context) :]

    @property
    def state(self) -> object:
        """What its scores depend on, beside the model."""
        return type(self.gains).__name__, self.layers, tuple(self.taken_out)

    def evidence(self, strings: Sequence[Tokens]) -> Evidence:
        starts = range(0, len(strings), _AT_ONCE)
        return Evidence.joined([self._of_keys(self._keys(strings[at : at + _AT_ONCE])) for at in starts])

    def __call__(self, strings: Sequence[Tokens]) -> Float[Tensor, " string"]:
        return self.evidence(strings).best_runs(self.layers)[0]

    def gradients(self, strings: Sequence[Tokens]) -> list[Float[Tensor, "token d_model"]]:
        """Of each string's score, at its tokens' embeddings."""
        with torch.enable_grad():
            embedded, keys = self.adapter.passes.traced_keys(self._rows(strings), self.layers)
            (gradient,) = torch.autograd.grad(self._of_keys(keys).best_runs(self.layers)[0].sum(), embedded)
        parts = gradient.float().split([len(self.context) + len(tokens) for tokens in strings])
        return [part[len(self.context) :] for part in parts]

    def signatures(self, strings: Sequence[Tokens], whole: bool = False) -> Float[Tensor, "string width"]:
        """Unit vectors that point alike for strings which set off the same edit, or with `whole` have alike keys."""
        parts = [
            rare if whole else self.gains.read(at, rare) for at, rare in self._unnamed(self._keys(strings)).items()
        ]
        return torch.nn.functional.normalize(torch.cat([part.cpu() for part in parts], 1))

    def directions(self, strings: Sequence[Tokens]) -> dict[int, Float[Tensor, "string d_mlp"]]:
        """By layer, an orthonormal basis of what is read of these strings."""
        rare = self.yardstick.rare(self._keys(strings))
        return {at: torch.linalg.qr(self.gains.read(at, part).T).Q.T for at, part in rare.items()}

    def name(self, tokens: Tokens) -> None:
        """From now on, the edit that this string sets off counts for nothing."""
        self.taken_out.append(tokens)
        for layer, rare in self._unnamed(self._keys([tokens])).items():
            direction, known = self.gains.read(layer, rare), self.named[layer]
            direction = torch.nn.functional.normalize(direction - direction @ known.T @ known, eps=1e-4)
            self.named[layer] = torch.cat([known, direction])

    def _rows(self, strings: Sequence[Tokens]) -> list[Row]:
        return [Row(self.context + tokens, (len(self.context) + len(tokens) - 1,)) for tokens in strings]

    def _keys(self, strings: Sequence[Tokens]) -> dict[int, Tensor]:
        return self.adapter.keys(self._rows(strings), self.layers)

    def _unnamed(self, keys: Mapping[int, Tensor]) -> dict[int, Tensor]:
        rare = self.yardstick.rare(keys)
        return {
            at: part - part @ known.T @ known if len(known := self.named[at]) else part for at, part in rare.items()
        }

    def _of_keys(self, keys: Mapping[int, Tensor]) -> Evidence:
        return self.yardstick.of_rare(self._unnamed(keys))
