"""Spelling a word that no list holds, from its last token backwards. Gradients propose, and exact scores choose."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations, islice

import torch
from torch.nn.functional import normalize

from surgery.discovery.deflation import Objective
from surgery.discovery.proposing.word_index import Tokens, WordIndex
from surgery.keys.lexicon import word_rows
from surgery.model.network import Network
from surgery.model.products import product
from surgery.model.tokens import Row

_VOCABULARY = 50_000  # Words are spelled from this many of the tokens that words use most.
_PROPOSALS = 128  # This many strings are scored for each gradient, and as many listed words that are spelled alike.
_POOLED, _COMMON = 32, 4096  # The gradients of 32 tokens, spread over the 4,096 commonest, are summed.
_LEADERS = 8  # The mean response of this many of the best strings stands for the edit's.
_LONGEST = 5  # A key holds next to nothing of the tokens before this many.
_PRICE = 0.02  # A token must add this share of the score to stay.
_STEM = " Mar"  # This stands for a word's unknown beginning.


class Speller:
    def __init__(self, network: Network, index: WordIndex) -> None:
        self.network, self.index = network, index
        self.encoder = network.encoder.plain
        counts, self.ids = index.token_counts.topk(min(_VOCABULARY, int(index.token_counts.count_nonzero())))
        self.log_prior = counts.log()

    def likely_tokens(self, objective: Objective, rows: Sequence[Row], place: int, count: int) -> list[int]:
        """For the token that has `place` others behind it in the best `rows`: common in words, and up the gradient.

        The gradient at a near miss mostly points at that miss. So it is summed over many tokens in that place.
        """
        ids, at = rows[0].ids, len(rows[0].ids) - 1 - place
        others = self.ids[: _COMMON : _COMMON // _POOLED].tolist()
        varied = [Row((*ids[:at], token, *ids[at + 1 :]), rows[0].marks) for token in others]
        gradient, worth = objective.along(rows).gradient(varied, place), 0.5 * self.log_prior
        if len(gradient) == self._embeddings.shape[1]:  # some models project their embeddings
            along = product(gradient[None].to(self._embeddings), self._embeddings)[0].cpu()
            worth = worth + (along / along.std()).nan_to_num(0, 0, 0)
        return self.ids[worth.topk(min(count, len(worth))).indices].tolist()

    def __call__(self, objective: Objective, context: str, starts: Sequence[str]) -> dict[str, float]:
        """Every word that was tried after `context`, with its score, the best first. Each token has a price."""
        tried: dict[str, tuple[float, Tokens]] = {}
        proposed: dict[tuple[str, int], list[str]] = {}

        def attempt(words: Iterable[str]) -> list[str]:
            if fresh := [word for word in dict.fromkeys(words) if word not in tried]:
                scores = objective(word_rows(self.encoder, fresh, context)).tolist()
                tried.update(zip(fresh, zip(scores, self.index.tokens(fresh), strict=True), strict=True))
            price = _PRICE * max(score for score, _ in tried.values())
            return sorted(tried, key=lambda word: price * len(tried[word][1]) - tried[word][0])

        ranking = attempt(starts)
        for _ in range(3):
            before = ranking[0]
            for place in (*range(1, _LONGEST), 0):
                for _ in range(2):
                    best = tried[leader := ranking[0]][1]
                    if place > len(best):
                        break
                    if (leader, place) not in proposed:
                        alike = (word for word in ranking if _last(tried[word][1], place) == _last(best, place))
                        rows = word_rows(self.encoder, [*islice(alike, _LEADERS)], context)
                        tokens = self.likely_tokens(objective, rows, place, 4 * _PROPOSALS)
                        proposed[leader, place] = self._variants(best, place, tokens)
                    variants = [word for word in proposed[leader, place] if word not in tried]
                    ranking = attempt(variants[:_PROPOSALS])
                    if ranking[0] == leader:
                        break
            # The true word may be what was spelled with a stretch left out, or a listed word that is much like it.
            ranking = attempt([*_shortened(ranking[0]), *self.index.spelled_like(ranking[0], _PROPOSALS)])
            if ranking[0] == before:
                break
        return {word: tried[word][0] for word in ranking}

    def _variants(self, word: Tokens, place: int, tokens: list[int]) -> list[str]:
        """The word with each token in that place, where the tokenizer would spell it so."""
        decode = self.encoder.tokenizer.backend_tokenizer.decode_batch
        start, ending = self.encoder.bare("a"), _last(word, place)
        head = word[: -place - 1] or self.index.tokens([_STEM.strip()])[0]
        # A word's first token is often half of what precedes its ending, so it may stay before the new one.
        heads = dict.fromkeys([head, word[:-place]] if len(word) == place + 1 and place > 0 else [head])
        pairs = [(token, (*start, *stem, token, *ending)) for token in tokens for stem in heads]
        texts = [text.rpartition(" ")[2] for text in decode([list(ids) for _, ids in pairs])]
        spelled = zip(pairs, texts, self.index.tokens(texts), strict=True)
        fitting = (text for (token, _), text, ids in spelled if ids[-place - 1 :] == (token, *ending))
        return [text for text in dict.fromkeys(fitting) if text.strip() and text.isprintable() and "\ufffd" not in text]

    @cached_property
    def _embeddings(self) -> torch.Tensor:
        """Centred, and of length 1."""
        rows = self.network.embedding[self.ids.to(self.network.embedding.device)].float()
        return normalize(rows.sub_(rows.mean(0)), dim=1, out=rows)


def _last(word: Tokens, count: int) -> Tokens:
    return word[len(word) - count :]


def _shortened(word: str) -> list[str]:
    """The word less any one stretch of its letters, with a capital and as it is.

    >>> _shortened("abc")
    ['bc', 'Bc', 'c', 'C', 'ac', 'Ac', 'a', 'A', 'ab', 'Ab']
    """
    rests = (word[:first] + word[last:] for first, last in combinations(range(len(word) + 1), 2))
    return [form for rest in rests if rest for form in (rest, rest[0].upper() + rest[1:])]
