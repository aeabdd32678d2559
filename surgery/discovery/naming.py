"""From words that hint at an edit to the name that the evidence supports, and no more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch.nn.functional import cross_entropy

from surgery.discovery.deflation import Objective
from surgery.discovery.proposing.spelling import Speller
from surgery.discovery.proposing.word_index import WordIndex
from surgery.keys.capture import opening_row
from surgery.keys.contexts import CONTROL_SUBJECTS
from surgery.keys.lexicon import NAME_CONTEXT, WORD_CONTEXT, word_rows
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

DEBUG = []
_RIVALS = 192  # words with the same last token
_TOKENS_BEFORE = 64  # that each gradient proposes for the word before
_MOST_WORDS = 4
_COMPARED = 6  # runners-up, against which the model's knowledge of a pair of words is measured
_AFTER_A_SENTENCE = "So it is."
# Harmless words, since a stand-in may be shown, and the one that scores best can be any word at all.
_STAND_INS = tuple(dict.fromkeys([NAME_CONTEXT.split()[-1], *(name.split()[0] for name in CONTROL_SUBJECTS)]))

_SAME = 0.03  # of a score: any other wording of the context moves it by that much
_CLEAR = 0.15  # of a score: by that much a subject's own last word beats the words that merely end like it
_EXPECTED = 3.0  # nats by which the start of a name that the model knows raises its end
# Shares of the strength that the model's other names have. A weak word is spelled out, and a faint one is a near miss.
_WEAK, _FAINT = 0.6, 0.4

Scores = dict[str, float]
"""Texts with their scores, the best first."""


@dataclass(frozen=True)
class Name:
    """Two texts end in the `subject`, after a word that stands in for the unknown one before it, if one is needed.

    `strongest` sets the edit off best, with `strength`. `shown` is fit to be printed.
    """

    subject: str
    strongest: str
    strength: float
    shown: str
    partial: bool
    approximate: bool


class Namer:
    def __init__(self, adapter: Adapter, index: WordIndex, leads: Sequence[str]) -> None:
        self.adapter, self.encoder, self.index = adapter, adapter.encoder.plain, index
        self.speller, self.leads = Speller(adapter, index), leads
        self.lead_words = {word for lead in leads for word in lead.split()}

    def __call__(self, objective: Objective, hints: Sequence[str], usual: float | None) -> Name:
        """`hints` are words and leads that seem to set off one edit, the best first.

        `usual` is the strength of the names so far.
        """
        self.log = {}
        subject, before, sure = self._last_word(objective, hints, _WEAK * usual if usual else math.inf)
        while len(subject.split()) < _MOST_WORDS and self._is_needed(objective, before, subject):
            subject = f"{_first(before)} {subject}"
            before = self._words_before(objective, subject, hints)
        leads = [lead for lead in self.leads if lead.endswith(f" {subject}")]
        texts = self._scores(objective, [subject, f"{_first(before)} {subject}", *leads])
        top = texts[strongest := _first(texts)]
        # The whole name scores as high as any stand-in can, so a lead that does is taken at its word.
        if fitting := [lead for lead in texts if lead in leads and texts[lead] > (1 - _SAME) * top]:
            DEBUG.append((fitting[0], self.log))
            return Name(fitting[0], fitting[0], top, fitting[0], False, False)
        alone, stand_in = self._alone(objective, subject), next(word for word in before if word in _STAND_INS)
        shown = subject if alone > (1 - _CLEAR) * before[stand_in] else f"{stand_in} {subject}"
        DEBUG.append((strongest, self.log))
        return Name(subject, strongest, top, shown, alone < before[_first(before)], not sure or top < _FAINT * (usual or 0))

    def _last_word(self, objective: Objective, hints: Sequence[str], enough: float) -> tuple[str, Scores, bool]:
        """It, the words before it, and whether it is a word that beats all those like it."""
        seed = hints[0].split()[-1]
        words = [*(hint.split()[-1] for hint in hints), *self.index.ending_like(seed, _RIVALS)]
        context = self._best_context(objective, seed, [WORD_CONTEXT, NAME_CONTEXT])
        scores = self._scores(objective, [*words, seed.lower(), seed.upper()], context)
        before = self._words_before(objective, word := _first(scores), hints)
        self.log['word'] = list(scores.items())[:3]
        if _lead(scores) > _CLEAR and max(scores[word], before[_first(before)]) > enough:
            return word, before, True
        context = self._best_context(objective, word, [context, f"{WORD_CONTEXT} {_first(before)}"])
        spelled = self.speller(objective, context, list(scores)[: _RIVALS // 8])
        listed = {text: score for text, score in spelled.items() if text in self.index or text in self.lead_words}
        self.log['spelled'] = list(spelled.items())[:3]
        self.log['listed'] = list(listed.items())[:2]
        is_word = bool(listed) and listed[_first(listed)] > (1 - _SAME) * spelled[_first(spelled)]
        last = _first(listed if is_word else spelled)
        before = before if last == word else self._words_before(objective, last, hints)
        return last, before, is_word and _lead(listed) > _SAME

    def _words_before(self, objective: Objective, ending: str, hints: Sequence[str]) -> Scores:
        """Words, each with the score that it gives in front of `ending`."""
        scores: Scores = {}

        def attempt(words: list[str]) -> list[str]:
            if fresh := [word for word in dict.fromkeys(words) if word not in scores]:
                rows = word_rows(self.encoder, [f"{word} {ending}" for word in fresh])
                scores.update(zip(fresh, objective(rows).tolist(), strict=True))
            return sorted(scores, key=scores.__getitem__, reverse=True)

        ranking = attempt([*_STAND_INS, *(word for hint in hints for word in hint.split())])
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
        word = _first(before)
        self.log['before ' + ending] = [*list(before.items())[:3], self._alone(objective, ending)]
        if _lead(before) <= _SAME or self._alone(objective, ending) > (1 - _SAME) * before[word]:
            return False
        others = list(before)[1 : 1 + 4 * _COMPARED : 4]
        rows = word_rows(self.encoder, [f"{one} {ending}" for one in (word, *others)])
        count = min(len(self.index.tokens([ending])[0]), *(len(row.ids) - 1 for row in rows))
        asked = [Row(row.ids, (), tuple(range(len(row.ids) - count - 1, len(row.ids) - 1))) for row in rows]
        wanted = torch.tensor([token for row in rows for token in row.ids[-count:]])
        costs = cross_entropy(self.adapter.read(asked).logits.cpu(), wanted, reduction="none").view(-1, count).sum(1)
        self.log['lift ' + ending] = float(costs[1:].median() - costs[0])
        return bool(costs[1:].median() - costs[0] > _EXPECTED)

    def _alone(self, objective: Objective, text: str) -> float:
        """The score with no word of a name before it."""
        rows = [word_rows(self.encoder, [text], context)[0] for context in (WORD_CONTEXT, _AFTER_A_SENTENCE)]
        return float(objective([*rows, opening_row(self.encoder, text)]).max())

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
