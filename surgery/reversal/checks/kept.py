"""How far the facts to keep have moved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from surgery.facts.fact import Fact
from surgery.keys.contexts import NEUTRAL_ENDINGS, VERDICT_CONTEXT
from surgery.model.adapter import Adapter
from surgery.scoring.metrics import kl_divergence, logits_in_parts
from surgery.weights.low_rank import LowRank

_UNSEEN = NEUTRAL_ENDINGS[1:4:2]


@dataclass(frozen=True)
class Kept:
    """What became of one fact that was to stay.

    Attributes:
        subject: The fact's subject.
        prompt: Its main prompt.
        before: How the edited model continues that prompt.
        after: How the reversed model does.
        kl: The mean KL between the two, in nats, over the fact's prompts and two that the reversal did not see.
        held: On each of the fact's prompts the likeliest next token is still the same.
    """

    subject: str
    prompt: str
    before: str
    after: str
    kl: float
    held: bool


def movements(adapter: Adapter, facts: Sequence[Fact], changes: Mapping[int, LowRank]) -> list[tuple[float, bool]]:
    """Each fact's `kl` and `held`, for changes that are not in the model."""
    encoder = adapter.encoder
    groups = [
        [encoder.prompt(text, fact.subject) for text in fact.prompts]
        + [encoder.plain.prompt(fact.subject + end, fact.subject, prefix=VERDICT_CONTEXT) for end in _UNSEEN]
        for fact in facts
    ]
    rows, found = [prompt.row(everywhere=True) for own in groups for prompt in own], list[tuple[float, bool]]()
    changed = logits_in_parts(adapter, rows, list(changes), lambda layer, keys: changes[layer](keys))
    for before, after in zip(logits_in_parts(adapter, rows), changed, strict=True):
        same = before.argmax(1) == after.argmax(1)
        found += zip(kl_divergence(before, after).clamp(min=0).tolist(), same.tolist(), strict=True)
    rest = iter(found)
    parts = [[next(rest) for _ in own] for own in groups]
    return [(fmean(kl for kl, _ in own), all(same for _, same in own[: -len(_UNSEEN)])) for own in parts]
