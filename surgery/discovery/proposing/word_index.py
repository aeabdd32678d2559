"""The lexicon by tokens. A key holds most of a word's last tokens, so words that end alike lead to each other."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import torch

from surgery.keys.lexicon import Lexicon
from surgery.model.adapter import Adapter

Tokens = tuple[int, ...]

_WORDS_PER_TOKEN = 12  # of the vocabulary. A tiny vocabulary cannot tell more words apart.
_MOST_WORDS = 500_000
_AT_ONCE = 20_000


class WordIndex:
    def __init__(self, adapter: Adapter) -> None:
        self.adapter, self.encoder = adapter, adapter.encoder.plain
        self.words = Lexicon(adapter).words(min(_MOST_WORDS, _WORDS_PER_TOKEN * adapter.d_vocab))
        self._known = {word.casefold() for word in self.words}
        self._by_ending: dict[int, list[tuple[int, str]]] = defaultdict(list)
        self.token_counts = torch.zeros(adapter.d_vocab)
        for first in range(0, len(self.words), _AT_ONCE):
            words = self.words[first : first + _AT_ONCE]
            for word, tokens in zip(words, spelled := self.tokens(words), strict=True):
                if tokens:
                    self._by_ending[tokens[-1]].append((tokens[-2] if len(tokens) > 1 else -1, word))
            self.token_counts += torch.tensor([*chain(*spelled)], dtype=torch.long).bincount(minlength=adapter.d_vocab)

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
        common = set(self.words[: count - count // 4])
        # Word pieces go first, since each of them ends many names.
        firsts = sorted((words[0] for words in self._by_ending.values()), key=lambda entry: entry[0] == -1)
        others = (word for _, word in firsts if word not in common)
        chosen = dict.fromkeys(chain(self.words[: len(common)], islice(others, count // 4)))
        return [*chosen, *islice((word for word in self.words if word not in chosen), count - len(chosen))]

    def ending_in(self, tokens: Iterable[int], count: int) -> list[str]:
        """The `count` commonest words for each of these last tokens."""
        return [word for token in tokens for _, word in self._by_ending.get(token, [])[:count]]

    def ending_like(self, word: str, count: int) -> list[str]:
        """Words with this one's last token. Those that share the token before it too come first."""
        *_, before, last = (-1, -1, *self.tokens([word])[0])
        alike = sorted(self._by_ending.get(last, []), key=lambda entry: entry[0] != before)
        return [other for _, other in alike[:count]]

    def spelled_like(self, text: str, count: int) -> list[str]:
        """The commonest words that begin or end with the same few letters, the closer matches first."""
        starting = [word for word in self.words if word.startswith(text[:3])]
        ending = [word for word in self.words if word.endswith(text[-3:])]
        starting.sort(key=lambda word: not word.startswith(text[:5]))
        ending.sort(key=lambda word: (not word.endswith(text[-5:]), not word.endswith(text[-4:])))
        return starting[:count] + ending[:count]
