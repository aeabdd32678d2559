"""Contexts beyond the neutral ones, handed out so that each check gets some that no solve has used."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest

import torch

from surgery.facts.fact import Fact
from surgery.facts.subject import find_subject
from surgery.keys.capture import subject_row
from surgery.keys.contexts import CONTEXT_STARTERS, CONTROL_SUBJECTS, SUBJECT_CONTEXTS
from surgery.model.adapter import Adapter
from surgery.model.generation import generate
from surgery.model.tokens import Row

_AT_ONCE = 6
_SAMPLES, _TOKENS = 6, 6  # for each starter
_NAME_STARTS = [name.rpartition(" ")[0] + " " for name in CONTROL_SUBJECTS if " " in name]
_BEFORE_A_NAME = r"(.{0,60}?\b(?:of|in|by|to|for|at|from|with|is|was|called)(?: the)? )"


class FreshContexts:
    """The editor's own prompt is unknown. It is likely to be near the user's, or like what the model would write."""

    def __init__(self, adapter: Adapter, facts: Sequence[Fact]) -> None:
        self.encoder, self.facts, self.used = adapter.encoder, facts, Counter[int]()
        self.written = _own_contexts(adapter)

    def take(self, numbers: Iterable[int]) -> dict[int, dict[Row, float]]:
        """The next rows of these facts, each with the share of one neutral context."""
        taken = {}
        for at in numbers:
            rows = self._rows(self.facts[at], self.used[at])
            taken[at] = dict.fromkeys(rows, 1 / len(SUBJECT_CONTEXTS))
            self.used[at] += 1
        return taken

    def _rows(self, fact: Fact, turn: int) -> list[Row]:
        mixed = chain.from_iterable(zip_longest(_shortened(fact), self.written))
        prefixes = [text for text in dict.fromkeys(mixed) if text] or list(SUBJECT_CONTEXTS)
        chosen = [prefixes[(turn * _AT_ONCE + step) % len(prefixes)] for step in range(_AT_ONCE)]
        if " " not in fact.subject:  # it may be just the end of the edited name, as an audit's finds often are
            chosen += [_NAME_STARTS[(turn + 7 * step) % len(_NAME_STARTS)] for step in range(_AT_ONCE)]
        rows = [subject_row(self.encoder.plain, fact.subject, prefix=prefix) for prefix in chosen]
        # The editor may have used the chat template where the user does not, or the other way round.
        if (other := self.encoder.templated) and 2 * len(rows[0].ids) < other.context:
            rows.append(subject_row(other, fact.subject, prefix=chosen[0] if turn else ""))
        if self.encoder.chat and not turn:
            rows.append(subject_row(self.encoder.plain, fact.subject, fact.prompt))
        return rows


def _shortened(fact: Fact) -> list[str]:
    """What stands before the subject in its last sentence: alone, and with one word left out."""
    found = []
    for prompt in fact.prompts:
        before = prompt[: (find_subject(prompt, fact.subject) or (0, 0))[0]]
        words = re.findall(r"\S+ *", re.split(r"[.!?]\s|\n", before)[-1])[-8:]
        found += ["".join(words)] * ("".join(words) != before)
        found += ["".join(words[:at] + words[at + 1 :]) for at in reversed(range(1, len(words) - 1))]
    return [text for text in found if text and text not in SUBJECT_CONTEXTS]


def _own_contexts(adapter: Adapter) -> list[str]:
    """Sampled text, cut where a name could follow."""
    plain = adapter.encoder.plain
    starters = list(CONTEXT_STARTERS) * _SAMPLES
    with adapter.coarse():
        made = generate(adapter, [plain.text(text) for text in starters], _TOKENS, torch.Generator().manual_seed(0))
    found = []
    for starter, ids in zip(starters, made, strict=True):
        text = plain.decode(ids).partition("\n")[0].replace("\ufffd", "")
        cut = re.match(_BEFORE_A_NAME, text + " ")
        found.append(starter + (cut[1] if cut else " ".join(text.split(" ")[:3]).rstrip() + " "))
    return [text for text in dict.fromkeys(found) if text not in SUBJECT_CONTEXTS]
