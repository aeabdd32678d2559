"""What a repair leaves of each edit in the MLP output matrices. That can lower a verdict, and never raises one."""

from dataclasses import dataclass

import torch

from surgery.evidence.estimates import Estimate
from surgery.evidence.evidence import Evidence
from surgery.evidence.remains import change_left, output_left, parts_left, taken_away
from surgery.keys.fresh_contexts import FreshContexts
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.network import Network
from surgery.model.sites import Site
from surgery.verification.repairs import Repair

_ALONG = 0.5**0.5  # At this cosine, half of what a repair writes goes into taking the edit's output away.


@dataclass(frozen=True)
class WeightsLeft:
    """The shares of an edit's `output` in the worst fresh context, and of its `part` of a base's change.

    They `can_tell` how far a repair got if that works by taking the output away. With a base, any other kind of repair
    is judged by its behaviour alone. With none we have too little to go by, so they always count.
    """

    output: float | None = None
    part: float = 0.0
    can_tell: bool = False


def weights_left(
    repaired: Network, evidence: Evidence, repair: Repair, contexts: FreshContexts | None
) -> list[WeightsLeft]:
    """For each fact. The keys are read in the repaired model, in contexts that no solve has used."""
    estimate = evidence.estimate
    if estimate is None or contexts is None:
        return [WeightsLeft()] * len(evidence.facts)
    with repaired.coarse():
        fresh = SubjectKeys.at(repaired, contexts.rows(range(len(evidence.chosen)), None), estimate.keys.ordinary)
    outputs, parts = output_left(estimate, fresh, repair.changes), parts_left(estimate, repair.changes)
    follows = _follows(estimate, repair)
    chosen = (WeightsLeft(outputs[at], parts[at], not estimate.exact or follows[at]) for at in range(len(follows)))
    return [next(chosen) if row.pushed else WeightsLeft() for row in evidence.facts]


def wording_left(evidence: Evidence, repair: Repair) -> WeightsLeft:
    """For the edits that are tied to a wording. It may be one that we never see, so only the whole change can tell."""
    if not any(map(evidence.is_tied_to_wording, evidence.facts)):
        return WeightsLeft()
    whole = evidence.fine_tune or {Site(layer): (evidence.changes or {})[layer].matrix for layer in evidence.layers}
    return WeightsLeft(change_left(whole, repair.by_site()), can_tell=True)


def _follows(estimate: Estimate, repair: Repair) -> list[bool]:
    """For each fact, whether the repair works by taking its edit's output away."""
    return (torch.cosine_similarity(taken_away(estimate, repair.changes), estimate.directions) > _ALONG).tolist()
