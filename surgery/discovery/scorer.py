"""Scoring a string of tokens as an edited subject, with the edits that are already named taken out."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from surgery.detection.evidence import Evidence, Yardstick
from surgery.detection.gains import Gains
from surgery.discovery.key_reader import KeyReader, Keys, Tokens
from surgery.keys.capture import subject_row
from surgery.keys.contexts import WITHIN_TEXT
from surgery.keys.ordinary import CONTROLS
from surgery.keys.whitening import Whitening
from surgery.model.adapter import Adapter


class Scorer(KeyReader):
    def __init__(self, adapter: Adapter, gains: Gains, whitenings: Mapping[int, Whitening] | None = None) -> None:
        super().__init__(adapter, gains.layers)
        controls = [subject_row(adapter.encoder.plain, name, prefix=WITHIN_TEXT) for name in CONTROLS]
        self.gains, self.yardstick = gains, Yardstick(adapter, controls, gains, whitenings)
        self.taken_out: list[Tokens] = []
        self.named = {
            layer: adapter.weight(layer).new_zeros(0, adapter.d_mlp, dtype=torch.float32) for layer in self.layers
        }

    @property
    def state(self) -> object:
        """What its scores depend on, beside the model."""
        return type(self.gains).__name__, self.layers, bool(self.yardstick.whitenings), tuple(self.taken_out)

    def evidence(self, strings: Sequence[Tokens]) -> Evidence:
        return Evidence.joined([self.yardstick.of_rare(self._unnamed(keys)) for keys in self.parts(strings)])

    def score(self, keys: Keys) -> Float[Tensor, " string"]:
        """In standard deviations above the controls."""
        return self.yardstick.of_rare(self._unnamed(keys)).best_runs(self.layers)[0]

    def __call__(self, strings: Sequence[Tokens]) -> Float[Tensor, " string"]:
        return self.measured(strings, self.score)

    def signatures(self, keys: Keys) -> Float[Tensor, "string width"]:
        """Unit vectors that point alike for strings which set off the same edit."""
        return normalize(torch.cat([self.gains.read(at, rare).cpu() for at, rare in self._unnamed(keys).items()], 1))

    def name(self, tokens: Tokens) -> None:
        """From now on, the edit that this string sets off counts for nothing."""
        self.taken_out.append(tokens)
        for layer, rare in self._unnamed(self.keys([tokens])).items():
            direction, known = self.gains.read(layer, rare), self.named[layer]
            self.named[layer] = torch.cat([known, normalize(direction - direction @ known.T @ known, eps=1e-4)])

    def _unnamed(self, keys: Keys) -> dict[int, Tensor]:
        rare = self.yardstick.rare(keys)
        return {
            at: part - part @ known.T @ known if len(known := self.named[at]) else part for at, part in rare.items()
        }
