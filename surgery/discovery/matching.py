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
_GUESSES = 40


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
        side = direction if (known - known.mean()).pow(5).sum() >= 0 else -direction
        usual = [(self.along(side), start) for start in self._starts(side, effort)]
        return usual[: 2 * effort + 1] + [(self.along(-side), start) for start in self._starts(-side, 0)[:1]]

    def _starts(self, direction: Float[Tensor, " neuron"], effort: int) -> list[Tokens]:
        """The string that scores most. Then the best for each word piece, since akin words outscore a right one."""
        inside, opens = self.basis.T @ direction, self.vocabulary.opens
        order = (self.pool_read @ inside).topk(min(2000, len(self.pool))).indices.tolist()
        known = [self.pool[at] for at in order]
        pieces = list(dict.fromkeys(own[-1] for own in known if own[-1] not in opens))[: _GUESSES * effort]
        guesses = list(
            dict.fromkeys(self.vocabulary.likeliest(self.regression @ inside, _GUESSES, regressed=True) + pieces)
        )
        # Alone, a word piece sets off nothing. After another token it shows, and more after some than after others.
        fronts = self.fronts[4 * effort : 4 * effort + (4 if effort else 1)]
        strings = [(front, token) for front in fronts for token in guesses] + known[:_GUESSES]
        scores = self.measured(strings, self.along(direction))
        means = scores[: len(fronts) * len(guesses)].view(len(fronts), -1).mean(0)
        ordered = scores.argsort().tolist()
        best = {strings[at][-1]: at for at in ordered}
        worth = {token: float(mean + scores[best[token]]) for token, mean in zip(guesses, means, strict=True)}
        likely = [best[token] for token in sorted(worth, key=worth.__getitem__, reverse=True) if token not in opens]
        return [strings[at] for at in dict.fromkeys([ordered[-1], *likely[:1], best[guesses[0]], *likely])]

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
