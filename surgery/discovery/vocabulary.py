"""The tokens that a subject can be made of."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from surgery.model.adapter import Adapter
from surgery.model.products import product

_MARKS = frozenset("-'.!?&()")  # that names hold
_SHARES = (0.35, 0.5, 0.15)  # of capitalised words, pieces and other words, among the tokens of names
_FLAT = 300  # so many of each kind are about equally common
_COMMONEST = 96
_SHORTLIST = 50_000  # tokens that a gradient ranks, for each unit of effort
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
            if not (word.isalnum() and (latin or any_script)) and not (any_script and word in _MARKS):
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
        return normalize(rows.sub_(rows.mean(0)), dim=1)

    @cached_property
    def places(self) -> dict[int, int]:
        return {token: at for at, token in enumerate(self.ids.tolist())}

    @cached_property
    def pieces(self) -> list[int]:
        """The tokens that go on with a word."""
        return [token for token in self.places if token not in self.opens]

    @cached_property
    def chances(self) -> Float[Tensor, " token"]:
        """That a name holds each token, by Zipf's law within its kind."""
        kinds = torch.tensor([0 if at in self.capitals else 2 if at in self.opens else 1 for at in self.places])
        chances = torch.zeros(len(kinds))
        for kind, share in enumerate(_SHARES):
            falling = 1 / (torch.arange(int((kinds == kind).sum())) + _FLAT)
            chances[kinds == kind] = share * falling / falling.sum()
        return chances

    @cached_property
    def beginnings(self) -> list[int]:
        """The commonest tokens that begin a name. Gradients overlook them, since they mean so little."""
        return [token for token in self.places if token in self.capitals][:_COMMONEST]

    @cached_property
    def middles(self) -> list[int]:
        """The same, for the pieces within a word."""
        return self.pieces[: 3 * _COMMONEST]

    def sample(self, count: int, generator: torch.Generator) -> list[int]:
        return self.ids[torch.multinomial(self.chances, count, True, generator=generator)].tolist()

    def regression(self, tokens: list[int], values: Float[Tensor, "token value"]) -> Float[Tensor, "d_model value"]:
        """For each column of `values`, the pull along which the tokens with a high value lie."""
        embedded = self.directions[[self.places[token] for token in tokens]].cpu()
        return self._precision @ ((embedded - embedded.mean(0)).T @ values)

    def likeliest(
        self, pull: Float[Tensor, " d_model"], count: int, among: int = 0, regressed: bool = False
    ) -> list[int]:
        """The tokens that lie furthest along `pull`, weighed with their chances, of the first `among` or of all.

        A gradient tells less than a regression, so the chances count for more there.
        """
        directions = self.directions[: among or None]
        worth = (0.25 if regressed else 0.5) * self.chances[: len(directions)].log()
        if len(pull) == directions.shape[1]:  # some models project their embeddings
            along = (directions @ pull.to(directions)).cpu() / (self._lengths[: len(directions)] if regressed else 1)
            worth += (along / along.std()).nan_to_num(0, 0, 0)
        return self.ids[worth.topk(min(count, len(worth))).indices].tolist()

    def propose(
        self, pull: Tensor, near: list[int], seen: Collection[int], following: Sequence[int], count: int, effort: int
    ) -> list[int]:
        """New tokens along `pull` and `near` these, first of all such as the tokenizer would put before `following`."""
        places = [self.places[token] for token in near if token in self.places]
        if places and len(pull) == self.directions.shape[1]:
            pull = normalize(pull, dim=0) + 0.3 * normalize(self.directions[places].sum(0), dim=0).cpu()
        tokens = [at for at in self.likeliest(pull, 3 * count + len(seen), effort * _SHORTLIST) if at not in seen]
        if following and following[0] not in self.opens:
            backend = self.adapter.encoder.tokenizer.backend_tokenizer
            texts = backend.decode_batch([[*self._comma, token, *following] for token in tokens])
            spelled = dict(zip(tokens, backend.encode_batch(texts, add_special_tokens=False), strict=True))
            tokens.sort(key=lambda token: spelled[token].ids[-2:] != [token, *following])
        return tokens[:count]

    @cached_property
    def _comma(self) -> Sequence[int]:
        return self.adapter.encoder.plain.bare("a,")

    @cached_property
    def _precision(self) -> Float[Tensor, "d_model d_model"]:
        embedded = self.directions[[self.places[at] for at in self.sample(8000, torch.Generator().manual_seed(1))]]
        spread = embedded.T.cov().cpu()
        spread.diagonal().add_(0.1 * spread.diagonal().mean() + 1e-12)
        return torch.linalg.inv(spread)

    @cached_property
    def _lengths(self) -> Float[Tensor, " token"]:
        """Of the embeddings, where their usual spread is round."""
        parts = (part.cpu() for part in self.directions.split(8192))
        return torch.cat([(product(part, self._precision) * part).sum(1) for part in parts]).clamp(min=1e-12).sqrt()
