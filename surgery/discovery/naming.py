"""From words that hint at an edit to the name that the evidence supports, and no more."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from surgery.discovery.deflation import Objective
from surgery.discovery.proposing.spelling import Speller
from surgery.discovery.proposing.word_index import WordIndex
from surgery.keys.lexicon import NAME_CONTEXT, WORD_CONTEXT, word_rows
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

DEBUG = []
_RIVALS = 192  # words with the same last token
_TOKENS_BEFORE = 64  # that each gradient proposes for the word before
_MOST_WORDS = 4

# Shares of the best score. Any other wording of the context moves a score by about the first.
_SAME = 0.03
_CLEAR = 0.15  # by which a subject's own last word beats the words that merely end like it
_EXPECTED = 3.0  # nats by which the start of a name that the model knows raises its end

Scores = dict[str, float]
"""Texts with their scores, the best first."""


@dataclass(frozen=True)
class Name:
    """`text` sets the edit off best. It ends in `subject`, and a word before that only stands in for the true one.

    `alone` is the share of that text's score that the subject gets without the stand-in.
    """

    subject: str
    text: str
    alone: float
    approximate: bool

    @property
    def partial(self) -> bool:
        return self.alone < 1 - _SAME


class Namer:
    def __init__(self, adapter: Adapter, index: WordIndex, leads: Sequence[str]) -> None:
        self.adapter, self.encoder, self.index = adapter, adapter.encoder.plain, index
        self.speller, self.leads = Speller(adapter, index), leads
        self.lead_words = {word for lead in leads for word in lead.split()}

    def __call__(self, objective: Objective, hints: Sequence[str]) -> Name:
        """`hints` are words and leads that seem to set off one edit, the best first."""
        self.log = {}
        last, sure = self._last_word(objective, hints)
        subject, before = last, self._words_before(objective, last, hints)
        while len(subject.split()) < _MOST_WORDS and self._is_needed(objective, before, subject):
            subject = f"{_first(before)} {subject}"
            before = self._words_before(objective, subject, hints)
        leads = [lead for lead in self.leads if lead.endswith(f" {subject}")]
        texts = self._scores(objective, [subject, f"{_first(before)} {subject}", *leads])
        top = max(texts[text := _first(texts)], 1e-9)
        # The whole name scores as high as any stand-in can, so a lead that does is taken at its word.
        if fitting := [lead for lead in texts if lead in leads and texts[lead] > (1 - _SAME) * top]:
            subject = text = fitting[0]
        DEBUG.append((text, self.log))
        return Name(subject, text, texts[subject] / top, not sure)

    def _last_word(self, objective: Objective, hints: Sequence[str]) -> tuple[str, bool]:
        """It, and whether it is a word that beats all those like it."""
        seed = hints[0].split()[-1]
        words = [*(hint.split()[-1] for hint in hints), *self.index.ending_like(seed, _RIVALS), seed.lower(), seed.upper()]
        context = self._best_context(objective, seed, [WORD_CONTEXT, NAME_CONTEXT])
        scores = self._scores(objective, words, context)
        self.log['word'] = list(scores.items())[:4]
        self.log['lead'] = _lead(scores)
        if _lead(scores) > _CLEAR:
            return _first(scores), True
        stand_in = _first(self._words_before(objective, _first(scores), hints))
        context = self._best_context(objective, _first(scores), [context, f"{WORD_CONTEXT} {stand_in}"])
        spelled = self.speller(objective, context, list(scores)[:_RIVALS // 8])
        listed = {word: score for word, score in spelled.items() if word in self.index or word in self.lead_words}
        self.log['spelled'] = list(spelled.items())[:4]
        self.log['listed'] = list(listed.items())[:3]
        if listed and listed[_first(listed)] > (1 - _SAME) * spelled[_first(spelled)]:
            return _first(listed), _lead(listed) > _SAME
        return _first(spelled), False

    def _words_before(self, objective: Objective, ending: str, hints: Sequence[str]) -> Scores:
        """Words, each with the score that it gives in front of `ending`."""
        scores: Scores = {}

        def attempt(words: list[str]) -> list[str]:
            if fresh := [word for word in dict.fromkeys(words) if word not in scores]:
                rows = word_rows(self.encoder, [f"{word} {ending}" for word in fresh])
                scores.update(zip(fresh, objective(rows).tolist(), strict=True))
            return sorted(scores, key=scores.__getitem__, reverse=True)

        ranking = attempt([NAME_CONTEXT.split()[-1], *(word for hint in hints for word in hint.split())])
        place = len(self.index.tokens([ending])[0])
        for _ in range(2):
            rows = word_rows(self.encoder, [f"{word} {ending}" for word in ranking[:3]])
            tokens = self.speller.likely_tokens(objective, rows, place, _TOKENS_BEFORE)
            ranking = attempt(self.index.ending_in(tokens, 1))
        ranking = attempt([other for word in ranking[:3] for other in self.index.ending_like(word, _RIVALS // 8)])
        return {word: scores[word] for word in ranking}

    def _is_needed(self, objective: Objective, before: Scores, ending: str) -> bool:
        """Whether the best word before `ending` belongs to the name. The best of hundreds can lead by chance.

        So the model must also know the two together, which it would hardly do for such a word.
        """
        word, alone = _first(before), self._scores(objective, [ending])[ending]
        self.log['before ' + ending] = [*list(before.items())[:3], alone, _lead(before), self._lift(word, ending)]
        return _lead(before) > _SAME and alone < (1 - _SAME) * before[word] and self._lift(word, ending) > _EXPECTED

    def _lift(self, word: str, ending: str) -> float:
        """By how many nats `word` makes the model expect `ending` more."""
        rows = word_rows(self.encoder, [f"{word} {ending}", ending])
        count = min(len(self.index.tokens([ending])[0]), len(rows[1].ids) - 1)
        asked = [Row(row.ids, (), tuple(range(len(row.ids) - count - 1, len(row.ids) - 1))) for row in rows]
        wanted = torch.tensor(rows[1].ids[-count:] * 2)
        costs = torch.nn.functional.cross_entropy(self.adapter.read(asked).logits.cpu(), wanted, reduction="none")
        return float(costs[count:].sum() - costs[:count].sum())

    def _scores(self, objective: Objective, texts: Sequence[str], context: str = WORD_CONTEXT) -> Scores:
        texts = list(dict.fromkeys(texts))
        scores = objective(word_rows(self.encoder, texts, context)).tolist()
        return dict(sorted(zip(texts, scores, strict=True), key=lambda pair: -pair[1]))

    def _best_context(self, objective: Objective, text: str, contexts: list[str]) -> str:
        return contexts[int(objective([word_rows(self.encoder, [text], own)[0] for own in contexts]).argmax())]


def _first(scores: Scores) -> str:
    return next(iter(scores))


def _lead(scores: Scores) -> float:
    """By what share of its score the best word beats the best that is not just another form of it."""
    best = _first(scores).casefold()
    others = (word for word in scores if not (word.casefold().startswith(best) or best.startswith(word.casefold())))
    return 1 - next((scores[word] for word in others), 0) / max(scores[_first(scores)], 1e-9)
