"""The `project` method: the local problem's solution, written as it is."""

from surgery.reversal.gate_optimiser import Step
from surgery.reversal.job import ReversalJob
from surgery.reversal.refining import refine
from surgery.weights.patch import Patch, make_patch


def run(job: ReversalJob) -> tuple[Patch, list[Step]]:
    job.check_reference(job.reference)
    return make_patch(job.adapter, refine(job, lambda: job.targets.solutions()).changes), []
