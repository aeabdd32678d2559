"""The score that detection and the audit share: how far a subject's response exceeds those of ordinary words."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.detection.responses import change_responses, weight_responses
from surgery.keys.corpus import built_in_windows
from surgery.keys.lexicon import NAME_CONTEXT, Lexicon, word_rows
from surgery.keys.sinks import Sinks
from surgery.keys.whitening import Whitening
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row
from surgery.weights.spectrum import Spectrum

Responses = Float[Tensor, "row layer d_model"]

_WIDEST = 8  # layers that an editor spreads one edit over
# The least score of a key that a change reads whole. Among few neurons, chance alone would leave it no room.
_EXACT_MATCH = 14.0
_HELD = 2**27  # numbers of keys that are held at once: half a gigabyte


class Scorer:
    """Nearly all words of the lexicon are unedited, so a sample of `words` of them tells what is ordinary.

    With a base model's `changes`, it reads those in place of the weights.
    """

    def __init__(
        self, adapter: Adapter, layers: Sequence[int], changes: Mapping[int, Spectrum] | None = None, words: int = 1024
    ) -> None:
        self.adapter, self.layers, self.reads_changes = adapter, list(layers), changes is not None
        self.readers = weight_responses(adapter, layers) if changes is None else change_responses(changes)
        listed = Lexicon(adapter).sample(min(words, 8 * adapter.d_mlp))
        sample = word_rows(adapter.encoder, listed[::2]) + word_rows(adapter.encoder, listed[1::2], NAME_CONTEXT)
        # A whitening fits the words that it was made from too well, so others set the scale.
        whitenings = _whitenings(adapter, [row for at, row in enumerate(sample) if at % 4], self.layers)
        self.centres = {layer: whitening.centre for layer, whitening in whitenings.items()}
        self.solvers = {layer: whitening.solver(adapter) for layer, whitening in whitenings.items()}
        with adapter.coarse():
            self.sinks = Sinks.of(adapter, adapter.read(sample[:: -(-len(sample) // 64)], self.layers))
        self.ordinary = self.responses(sample[::4])

    def responses(self, rows: Sequence[Row], layers: Sequence[int] | None = None) -> Responses:
        """In `layers`, or in all of the scorer's. They are zero where the token is an attention sink."""
        layers, parts = list(layers or self.layers), []
        step = max(1, _HELD // (8 * len(layers) * self.adapter.d_mlp))
        with self.adapter.coarse():
            for first in range(0, len(rows), step):
                read = self.adapter.read(rows[first : first + step], layers)
                parts.append(self.of_keys(read.keys).masked_fill_(self.sinks(read)[..., None], 0))
        return torch.cat(parts)

    def of_keys(self, keys: Mapping[int, Float[Tensor, "row d_mlp"]]) -> Responses:
        """Differentiable, and on the CPU."""
        parts = [self.readers[layer](self.solvers[layer](part)).cpu() for layer, part in keys.items()]
        return torch.stack(parts, 1).nan_to_num(0, 0, 0)

    def scores(self, responses: Responses, runs: Sequence[Sequence[int]]) -> Float[Tensor, "row run"]:
        """For each run of layers, the z-score of the length of their summed responses.

        An editor writes one direction in all its layers, so its parts add up where the weights' own do not.
        `responses` are those of the scorer's layers from the lowest on, and at least up to the runs' highest.
        """
        middle, spread = self.scale(runs)
        return (self.lengths(responses, runs) - middle) / spread

    def ceiling(self, layers: Sequence[int]) -> float:
        """With a base: the score of a key that the change reads whole in these layers."""
        middle, spread = self.scale([layers])
        return float((len(layers) - middle) / spread)

    def lengths(self, responses: Responses, runs: Sequence[Sequence[int]]) -> Float[Tensor, "row run"]:
        members = torch.tensor([[float(layer in run) for layer in self.layers[: responses.shape[1]]] for run in runs])
        return ((members @ (responses @ responses.mT)) * members).sum(2).clamp(min=0).sqrt()

    def scale(self, runs: Sequence[Sequence[int]]) -> tuple[Float[Tensor, " run"], Float[Tensor, " run"]]:
        """The ordinary length and its spread. Quantiles, which a few edited words do not move, of the long side."""
        middle, high = self.lengths(self.ordinary, runs).quantile(torch.tensor([0.5, 0.9]), 0)
        spread = (high - middle) / 1.28
        if self.reads_changes:
            spread = spread.minimum((torch.tensor([float(len(run)) for run in runs]) - middle) / _EXACT_MATCH)
        return middle, spread.clamp(min=1e-6)


def runs_within(layers: Sequence[int]) -> list[list[int]]:
    """All runs of neighbouring layers.

    >>> runs_within([3, 4, 9])
    [[3], [3, 4], [4], [9]]
    """
    runs = (range(first, first + width) for first in layers for width in range(1, _WIDEST + 1))
    return [list(run) for run in runs if {*run} <= {*layers}]


def _whitenings(adapter: Adapter, words: list[Row], layers: list[int]) -> dict[int, Whitening]:
    """From the words and from half as much general text, whose keys the editors spare."""
    text = [Row(ids, tuple(range(1, len(ids)))) for ids in built_in_windows(adapter, len(words) // 2) if len(ids) > 1]
    step, made = max(1, _HELD // (2 * len(words) * adapter.d_mlp)), dict[int, Whitening]()
    with adapter.coarse():
        for first in range(0, len(layers), step):
            keys = adapter.keys(words + text, layers[first : first + step])
            made |= {layer: Whitening.of(part) for layer, part in keys.items()}
    return made
