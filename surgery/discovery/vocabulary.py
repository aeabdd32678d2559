"""The tokens that a subject can be made of."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from surgery.model.adapter import Adapter

_COMMON, _SMALLEST_SHELF = 1000, 8
_AFTER_LATIN = "\u0250"
_SPACES = (" ", "Ġ", "▁")  # as tokenizers spell a leading space


@dataclass(frozen=True)
class Vocabulary:
    """`ids` are ordered by how likely a name is to hold them. A token that `opens` a word has a space in front."""

    adapter: Adapter
    ids: Int[Tensor, " token"]
    opens: frozenset[int]
    capitals: frozenset[int]

    @classmethod
    def of(cls, adapter: Adapter, any_script: bool) -> "Vocabulary":
        """Without a base, only Latin letters can be judged: clean layers answer other scripts as they do an edit."""
        tokenizer = adapter.encoder.tokenizer
        barred = {*tokenizer.all_special_ids, *tokenizer.get_added_vocab().values()}
        ids = [token for token in range(min(adapter.d_vocab, len(tokenizer))) if token not in barred]
        texts = tokenizer.backend_tokenizer.decode_batch([[token] for token in ids])
        ranks, opens, capitals = {}, set(), set()
        for token, spelling, text in zip(ids, tokenizer.convert_ids_to_tokens(ids), texts, strict=True):
            word = text.strip(" ")
            latin = all(letter < _AFTER_LATIN for letter in word)
            if not word.isalnum() or not (latin or any_script):
                continue
            opening, capital = spelling.startswith(_SPACES), word[0].isupper()
            opens.update([token] * opening)
            capitals.update([token] * (opening and capital))
            # Tokenizers number their commoner tokens first, but some put single letters last.
            ranks[token] = (
                0 if len(word) == 1 and word.isascii() else token * (1 + 2 * (opening != capital) + 4 * (not latin))
            )
        return cls(adapter, torch.tensor(sorted(ranks, key=ranks.__getitem__)), frozenset(opens), frozenset(capitals))

    @cached_property
    def directions(self) -> Float[Tensor, "token d_model"]:
        """The embeddings, centred and of length 1."""
        rows = self.adapter.embedding[self.ids.to(self.adapter.embedding.device)].float()
        return torch.nn.functional.normalize(rows.sub_(rows.mean(0)), dim=1)

    @cached_property
    def shelves(self) -> list[Int[Tensor, " place"]]:
        """Places in `ids`: all, and the commonest pieces and capitalised words, which gradients overlook."""
        ids = self.ids.tolist()
        pieces = [at for at, token in enumerate(ids) if token not in self.opens]
        capitals = [at for at, token in enumerate(ids) if token in self.capitals]
        shelves = (range(len(ids)), pieces[:_COMMON], capitals[:_COMMON])
        return [torch.tensor(shelf) for shelf in shelves if len(shelf) >= _SMALLEST_SHELF]
