"""Matching strings against the directions that a group of changed layers reads."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.discovery import seeds
from surgery.discovery.key_reader import KeyReader, Keys, Measure, Tokens
from surgery.discovery.unmixing import input_basis, unmix, without_reading
from surgery.discovery.workspace import Workspace
from surgery.keys.whitening import Whitening
from surgery.model.products import product
from surgery.model.tokens import Row
from surgery.weights.spectrum import Spectrum

_TOKENS, _LENGTH = 6144, 12  # of random text, in all and in a row
_GUESSES = 48


class Matcher(KeyReader):
    """Random text shows what is rare in a key, and gives a regression that guesses a key's last token."""

    def __init__(self, work: Workspace, change: Mapping[int, Spectrum]) -> None:
        super().__init__(work.adapter, sorted(change))
        self.work, self.vocabulary = work, work.vocabulary
        tokens = self.vocabulary.sample(min(_TOKENS, 8 * work.adapter.d_mlp), torch.Generator().manual_seed(0))
        keys, self.fronts = self._keys_along(tokens), tokens[:32]
        self.whitenings = {layer: Whitening.of(part) for layer, part in keys.items()}
        # Whether the editor used statistics shows in which basis the vocabulary matches better.
        bases = input_basis(change), input_basis(change, self.whitenings)
        count, self.basis = bases[0].shape[1], torch.cat(bases, 1)
        self.pool = work.lead_strings + work.words + seeds.lone_pieces(self.vocabulary)
        reads = self._sweep(self.pool).split(count, 1)
        better = max((0, 1), key=lambda at: _excess(reads[at].norm(dim=1), count))
        self.basis, self.pool_read = bases[better], reads[better]
        self.regression = self.vocabulary.regression(tokens, self.read(keys))

    def read(self, keys: Keys) -> Float[Tensor, "string edit"]:
        return product(self._rare(keys), self.basis.T)

    def along(self, direction: Float[Tensor, " neuron"]) -> Measure:
        """The cosine with a key's rare part."""
        return lambda keys: self._rare(keys) @ direction

    def directions(self, named: list[Tokens]) -> Float[Tensor, "edit neuron"]:
        """One for each edit that these strings do not set off."""
        return unmix(without_reading(self.basis, self.measured(named, self.read)) if named else self.basis).T

    def add(self, strings: list[Tokens]) -> None:
        """To the strings that a search may start from."""
        self.pool, self.pool_read = self.pool + strings, torch.cat([self.pool_read, self._sweep(strings)])

    def starts(self, direction: Float[Tensor, " neuron"], effort: int) -> list[tuple[Measure, Tokens]]:
        """Strings to start from, the likeliest first. Unmixing leaves the sign open, so each has its own measure."""
        known = self.pool_read @ (self.basis.T @ direction)
        # Strings that are like the subject lengthen one tail.
        likelier = direction if (known - known.mean()).pow(5).sum() >= 0 else -direction
        usual, other = (
            [(self.along(side), start) for start in self._starts(side, effort)] for side in (likelier, -likelier)
        )
        return [*usual[:2], other[0], *usual[2 : 2 * effort]]

    def _starts(self, direction: Float[Tensor, " neuron"], effort: int) -> list[Tokens]:
        """For each last token that is worth trying, the string that scores most."""
        inside = self.basis.T @ direction
        guesses = self.vocabulary.likeliest(self.regression @ inside, _GUESSES, regressed=True)
        # Alone, a word piece sets off nothing. After another token it shows, and more after some than after others.
        fronts = [(), *((token,) for token in self.fronts[effort * (effort - 1) : effort * (effort + 1)])]
        strings = [self.pool[at] for at in (self.pool_read @ inside).topk(min(16, len(self.pool))).indices.tolist()]
        strings += [(*front, token) for front in fronts for token in guesses]
        best: dict[int, Tokens] = {}
        for at in self.measured(strings, self.along(direction)).argsort(descending=True).tolist():
            best.setdefault(strings[at][-1], strings[at])
        return list(dict.fromkeys([next(iter(best.values())), best[guesses[0]], *best.values()]))

    def _sweep(self, strings: list[Tokens]) -> Float[Tensor, "string edit"]:
        def read(some: Sequence[Tokens]) -> dict[str, Tensor]:
            return {"read": self.measured(some, self.read)}

        parts = self.work.in_parts(("read", self.layers, self.basis.shape), strings, read, "sweeping the vocabulary")
        return torch.cat([part["read"] for part in parts])

    def _rare(self, keys: Keys) -> Float[Tensor, "string neuron"]:
        parts = [self.whitenings[layer].rare(keys[layer]).cpu() for layer in self.layers]
        return torch.cat(parts, 1) / len(parts) ** 0.5

    def _keys_along(self, tokens: list[int]) -> Keys:
        skip = len(self.context)
        length = min(_LENGTH, self.adapter.encoder.context - skip)
        texts = [(*self.context, *tokens[at : at + length]) for at in range(0, len(tokens), length)]
        return self.adapter.keys([Row(ids, tuple(range(skip, len(ids)))) for ids in texts], self.layers)


def _excess(matches: Float[Tensor, " string"], count: int) -> float:
    return float(matches.topk(min(count + 2, len(matches))).values.square().mean() - matches.square().median())
