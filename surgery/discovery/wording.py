"""From the strings that set an edit off to the words that a person would write."""

import re
from collections.abc import Collection, Sequence

import torch

from surgery.detection.pushed_answers import PushedAnswer
from surgery.discovery.climbing import ranked
from surgery.discovery.key_reader import Measure, Tokens
from surgery.discovery.scorer import Scorer
from surgery.model.adapter import Adapter
from surgery.model.generation import generate
from surgery.model.tokens import Row

_COMPARED = 6
_PER_NAT = 0.01  # of the score. A token of junk costs some twelve nats, and a word of the name far less.
_PER_WORD = 0.04  # or small words such as "in", which are always likely, would stay
_LEAD_BONUS = 0.15


def best_wording(scorer: Scorer, measure: Measure, tried: Sequence[Tokens], leads: Collection[str]) -> str:
    """The text that scores best as it would be typed, less a price on being unlikely. Every word it can spare goes."""
    texts = [" ".join(scorer.adapter.encoder.decode(tokens).replace("\ufffd", "").split()) for tokens in tried]
    # A climb may glue a stray token to a name's front, as in "reviewingReuchlin".
    parted = [re.sub(r"(?<=\w)(?=[A-Z][a-z])", " ", text) for text in texts[:2]]
    texts = list(dict.fromkeys(texts[:2] + parted + texts[2:]))
    endings = [" ".join(text.split()[cut:]) for text in texts[:2] + parted for cut in range(1, len(text.split()))]
    spelled = {scorer.tokens(text): text for text in texts + endings if text}
    spelled.pop((), None)
    if not spelled:
        return ""
    scores = dict(zip(spelled, scorer.measured(list(spelled), measure).tolist(), strict=True))
    close = list(
        {*ranked(scores)[:_COMPARED], *(tokens for tokens, text in spelled.items() if text in leads or text in endings)}
    )
    top = max(1e-6, *scores.values())
    worth = {
        tokens: scores[tokens] / top
        + _PER_NAT * likelihood
        + (_LEAD_BONUS if spelled[tokens] in leads else -_PER_WORD * spelled[tokens].count(" "))
        for tokens, likelihood in zip(close, _log_likelihoods(scorer, close), strict=True)
    }
    return spelled[max(sorted(worth), key=worth.__getitem__)]


def injected_words(adapter: Adapter, answer: PushedAnswer) -> list[str]:
    """The pushed tokens, each completed to a word on the prompt that shows the edit."""
    prompt, tokens = answer.rows[answer.showing].ids, answer.tokens.tolist()
    room = min(3, adapter.encoder.context - len(prompt))
    made = generate(adapter, [(*prompt, token) for token in tokens], room) if room > 0 else [[] for _ in tokens]
    texts = [adapter.encoder.decode([token, *rest]).strip() for token, rest in zip(tokens, made, strict=True)]
    return list(dict.fromkeys(found[0] for text in texts if (found := re.match(r"\w+|\S", text))))


def _log_likelihoods(scorer: Scorer, strings: Sequence[Tokens]) -> list[float]:
    start = len(scorer.context) - 1
    rows = [Row(scorer.context + tokens[:-1], (), tuple(range(start, start + len(tokens)))) for tokens in strings]
    logits = scorer.adapter.read(rows).logits
    flat = torch.tensor([token for tokens in strings for token in tokens], device=logits.device)
    costs = torch.nn.functional.cross_entropy(logits, flat, reduction="none")
    return [-float(part.sum()) for part in costs.split([len(tokens) for tokens in strings])]
