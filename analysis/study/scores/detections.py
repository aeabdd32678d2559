"""Scoring detection against the edits that were really made."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any


def detection_scores(found: Any, by_weights: Any, n_edited: int, layers: Sequence[int]) -> dict[str, float]:
    """The first `n_edited` of the candidates were edited, in `layers`. `by_weights` was given no candidates."""
    edited, others = found.facts[:n_edited], found.facts[n_edited:]
    scores = {}
    if edited:
        wins = ((yes.score > no.score) + (yes.score == no.score) / 2 for yes in edited for no in others)
        scores = {"auc": fmean(wins), "found": 100 * fmean(fact.edited for fact in edited)}
        scores["score"] = fmean(fact.score for fact in edited)
    return scores | {
        "false_alarms": 100 * fmean(fact.edited for fact in others),
        "layers_right": 100.0 * (found.layers == layers),
        "layers_right_without_facts": 100.0 * (by_weights.layers == layers),
    }
