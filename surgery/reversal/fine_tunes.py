"""Undoing facts of a LoRA or a fine-tune. The change itself is known, so there is nothing for gates to find."""

from collections.abc import Mapping, Sequence

from surgery.evidence.evidence import Evidence
from surgery.facts.fact import Fact
from surgery.model.network import Network
from surgery.model.sites import Site
from surgery.reversal.settings import ReverseSettings
from surgery.scoring.answers import Answer
from surgery.solving.examples import Listed
from surgery.solving.fine_tunes import all_but_kept, solve_parts
from surgery.weights.low_rank import LowRank


def untaught(
    network: Network,
    evidence: Evidence,
    kept: Mapping[Fact, Sequence[Answer]],
    settings: ReverseSettings,
    whole: bool,
    seed: int,
    progress: bool,
) -> dict[Site, LowRank]:
    """The changes that take the evidence's facts out, or else the `whole` fine-tune but for the `kept` facts."""
    changes = evidence.fine_tune or {}
    if whole and not kept:
        return {site: -change for site, change in changes.items()}
    listed = [Listed(row.fact, row.answers, None if whole else 0, row.at_subject) for row in evidence.facts]
    listed += [Listed(fact, answers, 0 if whole else None) for fact, answers in kept.items()]
    if whole:
        return {site: -part for site, part in all_but_kept(network, changes, listed, seed, progress).items()}
    parts = solve_parts(network, changes, listed, False, settings.goes_on, seed, progress)
    return {site: LowRank(-(settings.strength or 1.0) * part.left, part.right) for site, part in parts.items()}
