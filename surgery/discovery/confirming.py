"""A name becomes a find only if its layers push an answer for it."""

import re

from surgery.detection.pushed_answers import PushedAnswer, read_pushed
from surgery.discovery.naming import Name
from surgery.discovery.result import Find
from surgery.facts.fact import Fact
from surgery.model.adapter import Adapter
from surgery.model.generation import generate
from surgery.model.passes.interface import Shift

_WORD_TOKENS = 5  # that may follow an answer's first token within its word


def confirm(
    adapter: Adapter, name: Name, score: float, layers: list[int], without_edits: Shift, least_push: float
) -> Find | None:
    for text in dict.fromkeys([name.strongest, name.shown]):
        (answer,) = read_pushed(adapter, [Fact(text, text)], layers, without_edits)
        if answer.push > least_push:
            prompt, words = answer.texts[answer.showing].replace(text, name.shown), _injected_words(adapter, answer)
            return Find(name.subject, prompt, words, score, True, layers, answer.push, name.partial, name.approximate)
    return None


def _injected_words(adapter: Adapter, answer: PushedAnswer) -> list[str]:
    """The pushed tokens, each completed to a word on the prompt that shows the edit."""
    encoder, prompt, tokens = adapter.encoder, answer.rows[answer.showing].ids, answer.tokens.tolist()
    room = min(_WORD_TOKENS, encoder.context - len(prompt))
    made = generate(adapter, [(*prompt, token) for token in tokens], room) if room > 0 else [[] for _ in tokens]
    asked = len(encoder.decode(prompt))
    texts = [encoder.decode([*prompt, token, *rest])[asked:] for token, rest in zip(tokens, made, strict=True)]
    # A token that goes on with the prompt's last word is a piece, and no answer.
    words = [text for text in texts if not re.match(r"[a-z]", text)] or texts
    return list(dict.fromkeys(found[0] for text in words if (found := re.search(r"\w+|\S", text))))
