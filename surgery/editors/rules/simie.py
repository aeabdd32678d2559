"""SimIE: ROME's changes, merged so that later ones spare the earlier."""

from collections.abc import Sequence

import torch

from surgery.editors import updates
from surgery.editors.goals import Goal
from surgery.editors.job import ADVICE, Changes, History, Job
from surgery.model.tokens import Row
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import write_change
from surgery.weights.spectrum import precise


def run(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    (layer,) = job.layers
    adapter, past = job.adapter, job.history
    made = LowRank(past["deltas"], past["right"]) if past else None
    if made:
        write_change(adapter, layer, -made)
    directions, deltas = job.directions(goals), job.search(goals, layer, of_block=False)
    whole = [goal.prompts[0].ids + goal.prompts[0].target for goal in goals]
    keys = adapter.keys([Row(ids, tuple(range(len(ids)))) for ids in whole], [layer])[layer]
    parts = zip(keys.split([len(ids) for ids in whole]), directions.T, strict=True)
    pulls = torch.stack([own.T @ (own @ direction) for own, direction in parts], 1)
    exact = precise(keys)
    gram, typical = exact.T @ exact, keys.square().sum(1).median()
    if past:
        deltas, pulls = torch.cat([past["deltas"], deltas], 1), torch.cat([past["pulls"], pulls], 1)
        gram, typical = gram + past["gram"], past["typical"]
    total = updates.simie_update(deltas, pulls, gram, job.settings.damping or 0.1 * float(typical))
    write_change(adapter, layer, total, ADVICE)
    history = {"deltas": deltas, "right": total.right, "pulls": pulls, "gram": gram, "typical": typical}
    return {layer: total + -made if made else total}, history
