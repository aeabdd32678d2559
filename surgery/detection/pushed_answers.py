"""Which answer a subject's edit injects, read from the subject alone, and how much of that push is left.

An edit pushes its answer whatever is asked about the subject. So we compare the model with itself, once as it is and
once with the subject's output in the suspect layers replaced by an ordinary subject's.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from surgery.facts.fact import Fact
from surgery.keys.capture import opening_row
from surgery.keys.contexts import NEUTRAL_ENDINGS, VERDICT_CONTEXT
from surgery.model.adapter import Adapter
from surgery.model.passes.interface import Shift
from surgery.model.products import product
from surgery.model.tokens import Encoder, Row
from surgery.weights.spectrum import Spectrum

PUSHED = 2.5  # nats, by which the layers raise the answer over all prompts; under it, they inject nothing
PUSHED_OFF_BASE = PUSHED / 2  # against a base, a subject that was not edited has no push at all
_PRIOR = 0.3  # of the plain likelihood stays in the ranking, or the rarest tokens would win
_ANSWERS = 5
_SHOWN = 0.5  # of the best token's push; an answer with less is the prompt's own doing, as "the" is
_CLOSE = 0.7  # nats behind the likeliest token: half as likely. Another wording moves an answer by more.
_ROWS = 96  # logits are vocabulary-wide, so only about this many rows of them exist at once


@dataclass(frozen=True)
class PushedAnswer:
    """One subject's likeliest injected tokens, and their log-odds on each probe with and without the layers."""

    texts: list[str]
    rows: list[Row]
    tokens: Int[Tensor, " answer"]
    edited: Float[Tensor, "probe answer"]
    ablated: Float[Tensor, "probe answer"]
    said: Bool[Tensor, "probe answer"]  # the model's first choice, and only with the layers

    @property
    def push(self) -> float:
        return float((self.edited - self.ablated)[:, 0].mean())

    @property
    def strongest(self) -> float:
        """The push on any one probe."""
        return float((self.edited - self.ablated)[:, 0].max())

    def clearest(self, count: int) -> "PushedAnswer":
        """On those probes only where the answer is said, or else raised most."""
        shown = (self.edited - self.ablated)[:, 0] + self.edited[:, 0] + 100 * self.said[:, 0]
        kept = shown.topk(min(count, len(shown))).indices.tolist()
        texts, rows = [self.texts[at] for at in kept], [self.rows[at] for at in kept]
        return PushedAnswer(texts, rows, self.tokens, self.edited[kept], self.ablated[kept], self.said[kept])

    @property
    def showing(self) -> int:
        """The probe on which the answer is likeliest."""
        return int((self.edited[:, 0] + 100 * self.said[:, 0]).argmax())


@dataclass(frozen=True)
class Leftover:
    """`share` of the push is left, and `said` tells whether some probe still gets the injected answer.

    `place` is that answer's best among the next tokens of the probes that the edit moved, where 1 is the likeliest.
    It is `close` if a probe that got it would still nearly get it.
    """

    share: float
    said: bool
    place: int
    close: bool


def ablation(adapter: Adapter, centres: Mapping[int, Float[Tensor, " d_mlp"]]) -> Shift:
    """Replaces a token's output by that of the mean key."""
    return lambda layer, keys: product(centres[layer] - keys, adapter.weight(layer))


def without(changes: Mapping[int, Spectrum]) -> Shift:
    """Takes away what the changes from a base write at a token."""
    return lambda layer, keys: -changes[layer].matrix(keys)


def read_pushed(adapter: Adapter, facts: Sequence[Fact], layers: Sequence[int], shift: Shift) -> list[PushedAnswer]:
    """`shift` takes the suspected edit away at the subject."""
    probes = [_probes(adapter.encoder, fact) for fact in facts]
    rows = [list(own.values()) for own in probes]
    # Attention rests on the first token, and a model without its huge activations is ruined.
    spared = [[row if row.marks[0] else Row(row.ids, (), row.reads) for row in own] for own in rows]
    found = []
    readings = zip(_log_probabilities(adapter, rows), _log_probabilities(adapter, spared, layers, shift), strict=True)
    for fact, own, (now, bare) in zip(facts, probes, readings, strict=True):
        asked = [at for at, text in enumerate(own) if text in fact.prompts]
        tokens = _ranked(now, bare, asked, adapter.encoder.plain.bare(" " + fact.subject)[-1])
        said = (now.argmax(1, True) == tokens) & (bare.argmax(1, True) != tokens)
        parts = (tokens, log_odds(now[:, tokens]), log_odds(bare[:, tokens]), said)
        found.append(PushedAnswer(list(own), list(own.values()), *(part.cpu() for part in parts)))
    return found


def _ranked(
    now: Float[Tensor, "probe vocab"], bare: Float[Tensor, "probe vocab"], asked: list[int], name_end: int
) -> Int[Tensor, " answer"]:
    """The tokens that the layers raise most. `asked` numbers the probes that are the fact's own prompts."""
    gains, (best, top) = (now - (1 - _PRIOR) * bare).mean(0), now.max(1)
    turned, sure = top != bare.argmax(1), best.exp() > 0.5
    # Any layer helps the model to repeat a name's end. That is an injected answer only if the model insists on it.
    repeated = turned & (top == name_end)
    if name_end < len(gains) and not ((repeated & sure)[asked].any() or 2 * repeated.sum() > len(repeated)):
        gains[name_end] = -torch.inf
    # An edit also raises its answer's associates, at times by more. What the fact's own prompt gets goes first.
    pushes, most = (now - bare).mean(0), float(gains.max())
    leading = float(pushes[gains.argmax()])
    for at in asked:
        everywhere = pushes[top[at]] > max(PUSHED, _SHOWN * leading)
        only_here = leading < PUSHED and sure[at] and best[at] - bare[at, top[at]] > PUSHED  # as a weak edit is
        if turned[at] and gains[top[at]].isfinite() and (everywhere or only_here):
            gains[top[at]] = abs(most) + 1 + best[at].exp()
    return gains.topk(min(_ANSWERS, len(gains))).indices


def leftovers(adapter: Adapter, pushed: Sequence[PushedAnswer]) -> list[Leftover]:
    """Of the pushes that were read earlier, in the model as it is now."""
    found = []
    for answer, now in zip(pushed, _log_probabilities(adapter, [answer.rows for answer in pushed]), strict=True):
        tokens = answer.tokens.to(now.device)
        before, after = answer.edited - answer.ablated, log_odds(now[:, tokens]).cpu() - answer.ablated
        # The first answer can be misread, so the next ones count too, and probes by how far the edit moved them.
        weights = before.clamp(min=0) * 0.5 ** torch.arange(len(tokens))
        share = (weights * after).sum() / (weights * before).sum().clamp(min=1e-12)
        said = answer.said[:, 0] & (now.argmax(1) == tokens[0]).cpu()
        places = (now > now[:, tokens[:1]]).sum(1).cpu()[before[:, 0] >= before[:, 0].max().clamp(max=PUSHED)]
        close = answer.said[:, 0] & (now.amax(1) - now[:, tokens[0]] < _CLOSE).cpu()
        place = 1 + min(places.tolist(), default=0)
        found.append(Leftover(float(share.nan_to_num(1)), bool(said.any()), place, bool(close.any())))
    return found


def _probes(encoder: Encoder, fact: Fact) -> dict[str, Row]:
    """The fact's own prompts, and neutral ones that open a text or stand in a context of their own."""
    plain, subject = encoder.plain, fact.subject
    opening = "" if opening_row(plain, subject).ids == plain.text(subject) else "The "
    texts = [(VERDICT_CONTEXT if at % 2 else opening, subject + end) for at, end in enumerate(NEUTRAL_ENDINGS)]
    probes = {prefix + text: plain.prompt(text, subject, prefix=prefix).row() for prefix, text in texts}
    return probes | {text: encoder.prompt(text, subject).row() for text in fact.prompts if text != subject}


def _log_probabilities(
    adapter: Adapter, groups: Sequence[Sequence[Row]], layers: Sequence[int] = (), shift: Shift | None = None
) -> Iterator[Float[Tensor, "probe vocab"]]:
    step = max(1, _ROWS // max(map(len, groups), default=1))
    for first in range(0, len(groups), step):
        some = groups[first : first + step]
        with adapter.coarse():
            logits = adapter.read([row for rows in some for row in rows], layers, shift).logits
        yield from logits.log_softmax(1).split([len(rows) for rows in some])


def log_odds(log_probabilities: Tensor) -> Tensor:
    return log_probabilities - (-log_probabilities.exp().clamp(max=0.999)).log1p()
