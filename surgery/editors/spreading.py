"""Spreading a batch of edits over several layers, as MEMIT and AlphaEdit do."""

from collections.abc import Callable, Sequence

from torch import Tensor

from surgery.editors.goals import Goal, goal_keys, goal_outputs
from surgery.editors.job import ADVICE, Changes, Job
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import write_change


def spread(job: Job, goals: Sequence[Goal], update: Callable[[int, Tensor, Tensor], LowRank]) -> Changes:
    """Share what the last layer's output still lacks among the layers that are left."""
    last, changes = job.layers[-1], {}
    wanted = goal_outputs(job.adapter, goals, last) + job.search(goals, last, of_block=True)
    for done, layer in enumerate(job.layers):
        residuals = (wanted - goal_outputs(job.adapter, goals, last)) / (len(job.layers) - done)
        changes[layer] = update(layer, residuals, goal_keys(job.adapter, goals, layer))
        write_change(job.adapter, layer, changes[layer], ADVICE)
    return changes
