"""Spreading a batch of edits over several layers, as MEMIT and AlphaEdit do."""

from collections.abc import Callable, Sequence

from torch import Tensor

from surgery.editors.goals import Goal, goal_keys, goal_outputs
from surgery.editors.job import ADVICE, Changes, Job
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import write_change


def spread(job: Job, goals: Sequence[Goal], update: Callable[[int, Tensor, Tensor], LowRank]) -> Changes:
    """Share what is still lacking among the layers that are left.

    That is read off the last layer's output. Where a norm stands between the MLP and the residual stream, a gap there
    says nothing of what to write, so each layer gets a value search of its own.
    """
    adapter, last, changes = job.adapter, job.layers[-1], {}
    if adapter.adds_directly:
        target = goal_outputs(adapter, goals, last) + job.search(goals, last, of_block=True)
    for done, layer in enumerate(job.layers):
        if adapter.adds_directly:
            lacking = target - goal_outputs(adapter, goals, last)
        else:
            lacking = job.search(goals, layer, of_block=False)
        changes[layer] = update(layer, lacking / (len(job.layers) - done), goal_keys(adapter, goals, layer))
        write_change(adapter, layer, changes[layer], ADVICE)
    return changes
