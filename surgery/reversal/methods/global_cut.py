"""The `global` baseline: take W_dom out, and with it every edit."""

from surgery.reference.stand_in import Reference
from surgery.reversal.gate_optimiser import Step
from surgery.reversal.job import ReversalJob
from surgery.weights.patch import Patch, make_patch


def run(job: ReversalJob) -> tuple[Patch, list[Step]]:
    job.check_reference(Reference(job.adapter, job.spectra, everywhere=True))
    return make_patch(job.adapter, {layer: -spectrum.matrix for layer, spectrum in job.spectra.items()}), []
