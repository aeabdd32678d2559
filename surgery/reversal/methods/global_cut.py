"""The `global` baseline: take W_dom out, and with it every edit but those to keep."""

from dataclasses import replace

from surgery.reversal.gate_optimiser import Step
from surgery.reversal.job import ReversalJob
from surgery.weights.patch import Patch, make_patch


def run(job: ReversalJob) -> tuple[Patch, list[Step]]:
    job.check_reference(replace(job.reference, everywhere=True))
    changes = {layer: -part.matrix for layer, part in job.reference.spectra.items()}
    return make_patch(job.adapter, job.sparing_kept(changes)), []
