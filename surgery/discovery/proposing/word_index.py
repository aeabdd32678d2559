"""The lexicon by tokens. A key holds most of a word's last tokens, so words that end alike lead to each other."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from itertools import chain, islice

import torch
from torch import Tensor

from surgery.base.files import digest
from surgery.keys.corpus import model_cache
from surgery.keys.lexicon import Lexicon
from surgery.model.network import Network

Tokens = tuple[int, ...]

_WORDS_PER_TOKEN = 12  # The lexicon has this many words for each token, since a tiny vocabulary cannot tell more apart.
_MOST_WORDS = 500_000
_AT_ONCE = 20_000


class WordIndex:
    """`endings` holds each word's last token. `token_counts` tells how often the words use each token."""

    def __init__(self, network: Network) -> None:
        self.network, self.encoder = network, network.encoder.plain
        lexicon, store = Lexicon(network), model_cache(network)
        self.words = lexicon.words(min(_MOST_WORDS, _WORDS_PER_TOKEN * network.d_vocab))
        if (held := store.get(name := f"endings-{digest(lexicon.signature, len(self.words))}")) is None:
            store.put(name, held := self._spelled())
        self.endings, self.token_counts = held["endings"], held["counts"]
        self._before = held["before"].tolist()
        self._known = {word.casefold() for word in self.words}
        self._by_ending: dict[int, list[int]] = defaultdict(list)
        for at, token in enumerate(self.endings.tolist()):
            self._by_ending[token].append(at)

    def __contains__(self, word: str) -> bool:
        return word.casefold() in self._known

    def tokens(self, words: Sequence[str]) -> list[Tokens]:
        """Of each word within a text."""
        backend, size = self.encoder.tokenizer.backend_tokenizer, self.encoder.vocabulary
        skip = len(self.encoder.bare("a"))
        encoded = backend.encode_batch_fast([f"a {word}" for word in words], add_special_tokens=False)
        return [tuple(token for token in one.ids[skip:] if token < size) for one in encoded]

    def to_sweep(self, count: int) -> list[str]:
        """The commonest words, and for up to a quarter of `count`, a word for each last token that those lack."""
        common = count - count // 4
        # Word pieces go first, since each of them ends many names.
        firsts = sorted((alike[0] for alike in self._by_ending.values()), key=lambda at: self._before[at] == -1)
        others = set(islice((at for at in firsts if at >= common), count - common))
        commonest = islice((at for at in range(len(self.words)) if at not in others), count - len(others))
        return [self.words[at] for at in (*commonest, *sorted(others))]

    def ending_in(self, tokens: Iterable[int], count: int) -> list[str]:
        """The `count` commonest words for each of these last tokens."""
        return [self.words[at] for token in tokens for at in self._by_ending.get(token, [])[:count]]

    def ending_like(self, word: str, count: int, but: Container[str] = ()) -> list[str]:
        """Words with this one's last token, `but` for some. Those that share the token before it too come first."""
        *_, before, last = (-1, -1, *self.tokens([word])[0])
        alike = sorted(self._by_ending.get(last, []), key=lambda at: self._before[at] != before)
        return list(islice((self.words[at] for at in alike if self.words[at] not in but), count))

    def spelled_like(self, text: str, count: int) -> list[str]:
        """The commonest words that begin or end with the same few letters, the closer matches first."""
        start, end = text[:3], text[-3:]
        starting = [word for word in self.words if word.startswith(start)]
        ending = [word for word in self.words if word.endswith(end)]
        starting.sort(key=lambda word: not word.startswith(text[:5]))
        ending.sort(key=lambda word: (not word.endswith(text[-5:]), not word.endswith(text[-4:])))
        return starting[:count] + ending[:count]

    def _spelled(self) -> dict[str, Tensor]:
        ends, counts = [], torch.zeros(self.network.d_vocab)
        for first in range(0, len(self.words), _AT_ONCE):
            spelled = self.tokens(self.words[first : first + _AT_ONCE])
            ends += [(-1, *(tokens or [0]))[-2:] for tokens in spelled]
            counts += torch.tensor([*chain(*spelled)], dtype=torch.long).bincount(minlength=len(counts))
        before, endings = (torch.tensor(column) for column in zip(*ends, strict=True))
        return {"before": before, "endings": endings, "counts": counts}
