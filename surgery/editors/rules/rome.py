"""ROME: one rank-one change for each fact, in turn."""

from collections.abc import Sequence

from surgery.base.files import digest
from surgery.base.progress import track
from surgery.editors.goals import Goal
from surgery.editors.job import ADVICE, Changes, History, Job
from surgery.keys.statistics import corpus_digest
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import write_change


def run(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    (layer,) = job.layers
    directions, original = job.directions(goals), job.adapter.weight(layer).clone()
    deltas = directions.new_zeros(job.adapter.d_model, len(goals))
    state = job.adapter.identity()
    how = digest(job.settings, corpus_digest(job.corpus))
    for at in track(range(len(goals)), "editing", job.progress):
        deltas[:, at] = job.search([goals[at]], layer, of_block=False, weights=state, original=original)[:, 0]
        # From the original each time, so that a 16-bit model is rounded once.
        job.adapter.weight(layer).copy_(original)
        write_change(job.adapter, layer, LowRank(deltas[:, : at + 1], directions[:, : at + 1]), ADVICE)
        state = digest(state, how, goals[at].signature)
    return {layer: LowRank(deltas, directions)}, {}
