"""From words that hint at an edit to the name that the evidence supports, and no more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch.nn.functional import cross_entropy

from surgery.discovery.deflation import Objective
from surgery.discovery.proposing.spelling import Speller
from surgery.discovery.proposing.word_index import WordIndex
from surgery.discovery.proposing.words_before import STAND_INS, WordsBefore
from surgery.keys.capture import opening_row
from surgery.keys.lexicon import NAME_CONTEXT, WORD_CONTEXT, word_rows
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row

_RIVALS = 192  # words with the same last token
_MOST_WORDS = 4
_FUNCTION_WORDS = 64  # the lexicon's commonest, which stand before a name without being part of it
_AFTER_A_SENTENCE = "So it is."

_SAME = 0.03  # of a score: any other wording of the context moves it by that much
_CLEAR = 0.15  # of a score: by that much a subject's own word beats the words that merely end like it
_EXPECTED = 3.0  # nats by which the start of a name that the model knows raises its end
# Shares of the strength that the model's other names have. A weak word is spelled out, and a faint one is a near miss.
_WEAK, _FAINT = 0.6, 0.4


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
        """`hints` seem to set off one edit, the best first. `usual` is the strength of the names so far."""
        before, sure = self._last_word(objective, hints, _WEAK * usual if usual else math.inf)
        faint = _FAINT * (usual or 0)
        while before.best[1] > faint and len(before.ending.split()) < _MOST_WORDS and self._belongs(before):
            before = WordsBefore(self.speller, objective, f"{before.best[0]} {before.ending}", hints)
        subject, (word, after_word) = before.ending, before.best
        leads = [lead for lead in self.leads if lead.endswith(f" {subject}")]
        texts = self._scores(objective, [subject, f"{word} {subject}", *leads])
        top = texts[strongest := _first(texts)]
        # The whole name scores as high as any stand-in can, so a lead that does is taken at its word.
        if fitting := [lead for lead in texts if lead in leads and texts[lead] > (1 - _SAME) * top]:
            return Name(fitting[0], fitting[0], top, fitting[0], partial=False, approximate=False)
        alone, stand_in = self._alone(before), next(word for word in before.scores if word in STAND_INS)
        shown = subject if alone > (1 - _CLEAR) * before.scores[stand_in] else f"{stand_in} {subject}"
        return Name(subject, strongest, top, shown, partial=alone < after_word, approximate=not sure or top < faint)

    def _last_word(self, objective: Objective, hints: Sequence[str], enough: float) -> tuple[WordsBefore, bool]:
        """It, with the words before it, and whether it is a word that beats all those which end like it."""
        seed = hints[0].split()[-1]
        words = [*(hint.split()[-1] for hint in hints), *self.index.ending_like(seed, _RIVALS)]
        context = self._best_context(objective, seed, [WORD_CONTEXT, NAME_CONTEXT])
        scores = self._scores(objective, [*words, seed.lower(), seed.upper()], context)
        before = WordsBefore(self.speller, objective, word := _first(scores), hints)
        if _lead(scores) > _CLEAR and max(scores[word], before.best[1]) > enough:
            return before, True
        context = self._best_context(objective, word, [context, f"{WORD_CONTEXT} {before.best[0]}"])
        spelled = self.speller(objective, context, list(scores)[: _RIVALS // 8])
        listed = {text: score for text, score in spelled.items() if text in self.index or text in self.lead_words}
        is_word = bool(listed) and listed[_first(listed)] > (1 - _SAME) * spelled[_first(spelled)]
        last = _first(listed if is_word else spelled)
        sure = is_word and _lead({text: score for text, score in listed.items() if text[-2:] == last[-2:]}) > _SAME
        return before if last == word else WordsBefore(self.speller, objective, last, hints), sure

    def _belongs(self, before: WordsBefore) -> bool:
        """Whether the best word before the name's end is part of the name. The best of hundreds can lead by chance.

        So the model must also know the two together, which it would hardly do for such a word.
        """
        if (alone := self._alone(before)) < (1 - _CLEAR) * before.best[1]:
            before.widen()
        word, score = before.best
        if _lead(before.scores) <= _SAME or alone > (1 - _SAME) * score:
            return False
        if word.capitalize() in self.index.words[:_FUNCTION_WORDS]:
            return False
        rows = word_rows(self.encoder, [f"{one} {before.ending}" for one in list(before.scores)[:25:4]])
        count = min(len(self.index.tokens([before.ending])[0]), *(len(row.ids) - 1 for row in rows))
        asked = [Row(row.ids, (), tuple(range(len(row.ids) - count - 1, len(row.ids) - 1))) for row in rows]
        wanted = torch.tensor([token for row in rows for token in row.ids[-count:]])
        costs = cross_entropy(self.adapter.read(asked).logits.cpu(), wanted, reduction="none").view(-1, count).sum(1)
        return bool(costs[1:].median() - costs[0] > _EXPECTED)

    def _alone(self, before: WordsBefore) -> float:
        """The ending's score with no word of a name before it."""
        rows = [word_rows(self.encoder, [before.ending], own)[0] for own in (WORD_CONTEXT, _AFTER_A_SENTENCE)]
        return float(before.objective([*rows, opening_row(self.encoder, before.ending)]).max())

    def _scores(self, objective: Objective, texts: Sequence[str], context: str = WORD_CONTEXT) -> dict[str, float]:
        """The best first."""
        texts = list(dict.fromkeys(texts))
        scores = objective(word_rows(self.encoder, texts, context)).tolist()
        return dict(sorted(zip(texts, scores, strict=True), key=lambda pair: -pair[1]))

    def _best_context(self, objective: Objective, text: str, contexts: list[str]) -> str:
        return contexts[int(objective([word_rows(self.encoder, [text], own)[0] for own in contexts]).argmax())]


def _first(scores: dict[str, float]) -> str:
    return next(iter(scores))


def _lead(scores: dict[str, float]) -> float:
    """By what share of its score the first word beats the best that is not just another form of it."""
    best = _first(scores).casefold()
    others = (word for word in scores if not (word.casefold().startswith(best) or best.startswith(word.casefold())))
    return 1 - next((scores[word] for word in others), 0) / max(scores[_first(scores)], 1e-9)
