"""From evidence to layers: a layer is named only where a subject stands out and pushes an answer."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from surgery.detection.evidence import Evidence
from surgery.detection.pushed_answers import PUSHED, PUSHED_OFF_BASE, ablation, read_pushed
from surgery.facts.fact import Fact
from surgery.model.adapter import Adapter

# Z-scores. Clean subjects reach the first now and then, and the second only without pushing an answer.
RAISED, OUTSTANDING = 4.0, 7.0
_WITNESSES = 3  # subjects whose behaviour is tried, for each run of layers


def looks_edited(score: float, push: float, with_base: bool) -> bool:
    """For a subject in layers that are known to hold edits."""
    return score > OUTSTANDING or (score > RAISED and push > (PUSHED_OFF_BASE if with_base else PUSHED))


def edited_layers(
    adapter: Adapter,
    centres: Mapping[int, Tensor],
    facts: Sequence[Fact],
    evidence: Evidence,
    tried: int = 0,
    unscaled: Evidence | None = None,
) -> list[int]:
    """Take the strongest subject that is left, gather those that share its layers, and try their behaviour.

    `tried` counts the strings that the facts were picked from. If the evidence was scaled down to theirs, how far
    an edit spreads is still read from the `unscaled`.
    """
    scores, runs = evidence.best_runs()
    left, found = torch.ones(len(facts), dtype=torch.bool), set[int]()
    bar = OUTSTANDING + 0.3 * math.log10(max(1, tried, len(facts)))  # among more, the best is higher by chance
    while left.any() and scores[best := int(scores.masked_fill(~left, -torch.inf).argmax())] > bar:
        members = left & (evidence.over(runs[best]) > max(RAISED, float(scores[best]) / 4))
        members[best] = True
        run = shared_run((unscaled or evidence)[members])
        strongest = evidence.over(run).masked_fill(~members, -torch.inf).topk(min(_WITNESSES, int(members.sum())))
        witnesses = [facts[at] for at in strongest.indices.tolist()]
        pushed = read_pushed(adapter, witnesses, run, ablation(adapter, centres))
        if any(map(_convinces, strongest.values.tolist(), (answer.push for answer in pushed))):
            found.update(run)
            left &= evidence.over(run) <= RAISED
        left[strongest.indices] = left[best] = False
    return sorted(found)


def _convinces(score: float, push: float) -> bool:
    """Twice the evidence needs half the push."""
    return score > OUTSTANDING and push > PUSHED / (2 if score > 2 * OUTSTANDING else 1)


def shared_run(evidence: Evidence) -> list[int]:
    """The layer where these subjects stand out most, and its neighbours as far as they take part.

    A layer above an edit answers the changed stream a little, but what it writes is not the edit's direction.
    """
    gain, alignment = evidence.gain.mean(0), evidence.alignment.mean(0)
    first = last = peak = int(gain.argmax())
    least = max(1.25 + 2 / len(evidence) ** 0.5, float(gain[peak]) / 4)

    def joins(layer: int, link: int) -> bool:
        strong = gain[layer] > max(RAISED, float(gain[peak]) / 2)
        return bool(strong or (gain[layer] > least and alignment[link] > least / 2 + 1.5 / len(evidence) ** 0.5))

    while first > 0 and joins(first - 1, first - 1):
        first -= 1
    while last + 1 < len(gain) and joins(last + 1, last):
        last += 1
    return list(range(first, last + 1))
