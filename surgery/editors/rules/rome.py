"""ROME: one rank-one change for each fact, in turn."""

from collections.abc import Sequence

from surgery.editors.goals import Goal
from surgery.editors.job import Changes, History, Job
from surgery.editors.one_by_one import edit_in_turn


def run(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    return {job.layers[0]: edit_in_turn(job, goals, job.directions(goals))}, {}
