"""From words that hint at an edit to the name that the evidence supports, and no more."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import cross_entropy

from surgery.discovery.deflation import Objective
from surgery.discovery.proposing.spelling import Speller
from surgery.discovery.proposing.word_index import WordIndex
from surgery.discovery.proposing.words_before import STAND_INS, WordsBefore
from surgery.keys.capture import opening_row
from surgery.keys.lexicon import NAME_CONTEXT, WORD_CONTEXT, word_rows
from surgery.model.network import Network
from surgery.model.tokens import Row

_RIVALS = 192  # A word is compared with this many that have the same last token.
_FINALISTS = 12  # This many of the spelled strings reach the last round, and as many of the listed words among them.
_MOST_WORDS = 4  # A name is completed to at most this many words.
_WORDS_FOR_A_REPAIR = 48  # A repair gets so many first words that their keys span the true one's.
_FUNCTION_WORDS = 64  # This many of the commonest words stand before a name without being part of it.
_AFTER_A_SENTENCE = "So it is."

_SAME = 0.03  # Any other wording of the context moves a score by this share.
_CLEAR = 0.15  # By this share of its score, a subject's own word beats the words that merely end like it.
# A nat of surprise costs this share of a score. A chance string scores up to a tenth more than the true word,
# and is 20 nats less likely.
_PER_NAT = 0.006
_EXPECTED = 3.0  # The start of a name that the model knows raises its end by this many nats.
_WEAK = 0.7  # Under this share of the strength of the model's other names, most words are near misses.


@dataclass(frozen=True)
class Name:
    """Two texts end in the `subject`, after a word that stands in for the unknown one before it, if one is needed.

    `strongest` sets the edit off best, with `strength`. `shown` is fit to be printed. A partial name has the
    `first_words` that set its edit off best.
    """

    subject: str
    strongest: str
    strength: float
    shown: str
    partial: bool
    approximate: bool
    first_words: Sequence[str] = ()


class Namer:
    def __init__(self, network: Network, index: WordIndex, leads: Sequence[str]) -> None:
        self.network, self.encoder = network, network.encoder.plain
        self.index = index
        self.speller, self.leads = Speller(network, index), leads
        self.lead_words = {word for lead in leads for word in lead.split()}

    def __call__(self, objective: Objective, hints: Sequence[str], usual: float | None, likely: bool) -> Name:
        """`hints` seem to set off one edit, the best first. `usual` is the strength of the names so far.

        An edit that is `likely` to be there is worth a longer search.
        """
        weak = _WEAK * (usual or 0)
        before, sure = self._last_word(objective, hints, weak or math.inf, likely)
        return self._completed(before, sure, hints, weak)

    def ending_in(self, objective: Objective, word: str, sure: bool, usual: float | None) -> Name:
        """For the last word of another name, which is no more `sure` here than it was there."""
        before = WordsBefore(self.speller, objective, word, [])
        before.sweep()
        return self._completed(before, sure, [], _WEAK * (usual or 0))

    def _completed(self, before: WordsBefore, sure: bool, hints: Sequence[str], weak: float) -> Name:
        objective = before.objective
        while before.best[1] > weak and len(before.ending.split()) < _MOST_WORDS and self._belongs(before):
            before = WordsBefore(self.speller, objective, f"{before.best[0]} {before.ending}", hints).climb()
        subject, (word, after_word) = before.ending, before.best
        leads = [lead for lead in self.leads if lead.endswith(f" {subject}")]
        texts = self._scores(objective, [subject, f"{word} {subject}", *leads])
        top = texts[strongest := _first(texts)]
        # The whole name scores as high as any stand-in can, so a lead that does is taken at its word.
        if fitting := [lead for lead in texts if lead in leads and texts[lead] > (1 - _SAME) * top]:
            return Name(fitting[0], fitting[0], top, fitting[0], partial=False, approximate=False)
        alone, stand_in = self._alone(before), next(word for word in before.scores if word in STAND_INS)
        shown = subject if alone > (1 - _CLEAR) * before.scores[stand_in] else f"{stand_in} {subject}"
        first_words = [word for word, score in before.scores.items() if score > alone][:_WORDS_FOR_A_REPAIR]
        return Name(subject, strongest, top, shown, alone < after_word, not sure or top < weak, first_words)

    def _last_word(
        self, objective: Objective, hints: Sequence[str], enough: float, likely: bool
    ) -> tuple[WordsBefore, bool]:
        """It, with the words before it, and whether it is a word that beats all those which end like it."""
        seed = hints[0].split()[-1]
        words = [*(hint.split()[-1] for hint in hints), *self.index.ending_like(seed, _RIVALS)]
        context = self._best_context(objective, seed, [WORD_CONTEXT, NAME_CONTEXT])
        scores = self._scores(objective, [*words, seed.lower(), seed.upper()], context)
        before = WordsBefore(self.speller, objective, word := _first(scores), hints)
        # A word of one token gets much of its key from the word before it. A longer one may be a rarer word's kin.
        if len(self.index.tokens([word])[0]) == 1:
            before.climb()
            if likely and max(scores[word], before.best[1]) <= enough:
                before.sweep()
            if _lead(scores) > _CLEAR and max(scores[word], before.best[1]) > enough:
                return before, True
        context = self._best_context(objective, word, [context, f"{WORD_CONTEXT} {before.best[0]}"])
        spelled = self.speller(objective, context, list(scores)[: _RIVALS // 8])
        listed = {text: score for text, score in spelled.items() if text in self.index or text in self.lead_words}
        finalists = [*list(spelled)[:_FINALISTS], *list(listed)[:_FINALISTS], *self._best_of_each_length(list(spelled))]
        price = _PER_NAT * max(spelled.values())
        # The best of a thousand strings beats the true word by chance, but the model finds it far less likely.
        costs = self._surprises(finalists, [len(tokens) for tokens in self.index.tokens(finalists)])
        last = finalists[int((torch.tensor([spelled[text] for text in finalists]) - price * costs).argmax())]
        rivals = {text: score for text, score in listed.items() if text[-2:] == last[-2:]}
        sure = last in listed and _lead({last: listed[last]} | rivals) > _SAME
        return (before if last == word else WordsBefore(self.speller, objective, last, hints)).climb(), sure

    def _best_of_each_length(self, ranking: list[str]) -> list[str]:
        """In tokens. There are far more long strings, so they would crowd out a short and likelier one."""
        best: dict[int, str] = {}
        for text, tokens in zip(ranking, self.index.tokens(ranking), strict=True):
            best.setdefault(len(tokens), text)
        return list(best.values())

    def _belongs(self, before: WordsBefore) -> bool:
        """Whether the best word before the name's end is part of the name. The best of hundreds can lead by chance.

        So the model must also know the two together, which it would hardly do for such a word.
        """
        if (alone := self._alone(before)) < (1 - _CLEAR) * before.best[1]:
            before.widen()
        word, score = before.best
        if _lead(before.scores) <= 2 * _SAME or alone > (1 - _SAME) * score:
            return False
        if word.capitalize() in self.index.words[:_FUNCTION_WORDS]:
            return False
        names = [f"{one} {before.ending}" for one in list(before.scores)[:25:4]]
        costs = self._surprises(names, [len(self.index.tokens([before.ending])[0])] * len(names))
        return bool(costs[1:].median() - costs[0] > _EXPECTED)

    def _surprises(self, texts: Sequence[str], counts: Sequence[int]) -> Float[Tensor, " text"]:
        """The model's, in nats, at so many of each text's last tokens."""
        spans = zip((row.ids for row in word_rows(self.encoder, texts)), counts, strict=True)
        rows = [Row(ids, (), tuple(range(max(0, len(ids) - count - 1), len(ids) - 1))) for ids, count in spans]
        wanted = torch.tensor([row.ids[at + 1] for row in rows for at in row.reads])
        costs = cross_entropy(self.network.read(rows).logits.cpu(), wanted, reduction="none")
        return torch.stack([part.sum() for part in costs.split([len(row.reads) for row in rows])])

    def _alone(self, before: WordsBefore) -> float:
        """The ending's score with no word of a name before it."""
        contexts = (WORD_CONTEXT, _AFTER_A_SENTENCE)
        rows = [word_rows(self.encoder, [before.ending], context)[0] for context in contexts]
        return float(before.objective([*rows, opening_row(self.encoder, before.ending)]).max())

    def _scores(self, objective: Objective, texts: Sequence[str], context: str = WORD_CONTEXT) -> dict[str, float]:
        """The best first."""
        texts = list(dict.fromkeys(texts))
        scores = objective(word_rows(self.encoder, texts, context)).tolist()
        return dict(sorted(zip(texts, scores, strict=True), key=lambda pair: -pair[1]))

    def _best_context(self, objective: Objective, text: str, contexts: list[str]) -> str:
        return contexts[int(objective([word_rows(self.encoder, [text], context)[0] for context in contexts]).argmax())]


def _first(scores: dict[str, float]) -> str:
    return next(iter(scores))


def _lead(scores: dict[str, float]) -> float:
    """By what share of its score the first word beats the best that is not just another form of it."""
    best = _first(scores).casefold()
    others = (word for word in scores if not (word.casefold().startswith(best) or best.startswith(word.casefold())))
    return 1 - next((scores[word] for word in others), 0) / max(scores[_first(scores)], 1e-9)
