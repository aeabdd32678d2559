"""The `gates` method: the local fit, the paper's loss from the highest layer down, or one after the other."""

from dataclasses import dataclass
from typing import Any

import torch

from surgery.base.files import digest
from surgery.base.progress import track
from surgery.gated import GatedSVD
from surgery.reference.stand_in import gather
from surgery.reversal.gate_optimiser import GateOptimiser, Step
from surgery.reversal.job import ReversalJob
from surgery.reversal.local.gate_fit import LocalProblem, fit_gates
from surgery.reversal.losses import losses_for
from surgery.reversal.refining import Changes, refine
from surgery.scoring.metrics import logits_in_parts
from surgery.weights.gates import Gates
from surgery.weights.patch import Patch, make_patch, write_change


@dataclass(frozen=True)
class _Fitted:
    gates: dict[int, Gates]
    changes: Changes
    problems: dict[int, LocalProblem]


def run(job: ReversalJob) -> tuple[Patch, list[Step]]:
    job.check_reference(job.reference)
    name, history = _name(job), list[Step]()
    fitted = _fit(job, name, history) if job.settings.fit_steps else _Fitted({}, {}, {})
    gates = _optimise(job, name, fitted, history) if job.settings.epochs or not fitted.gates else fitted.gates
    return make_patch(job.adapter, {layer: part.change() for layer, part in gates.items()}, gates), history


def _name(job: ReversalJob) -> str:
    """Stands for everything that the result depends on, and names the work in the store."""
    state = job.adapter.identity() if job.store.folder else None
    base = job.changes and [part.values.tolist() for part in job.changes.values()]
    facts = (job.prompts, job.prompts_of(job.kept))
    return digest(state, facts, job.layers, job.rank, bool(job.estimate.whole), job.settings, job.seed, job.text, base)


def _fit(job: ReversalJob, name: str, history: list[Step]) -> _Fitted:
    latest: list[_Fitted] = []

    def realise() -> Changes:
        gates, problems = {}, dict[int, LocalProblem]()
        for layer, problem in track(job.targets.problems(job.seed), "fitting gates", job.progress):
            gates[layer], losses = _fit_layer(job, layer, problem, "fit-" + digest(name, len(history)))
            done = sum(step.layer == layer for step in history)
            history.extend(Step(layer, "fit", at, loss) for at, loss in enumerate(losses, done))
            problems |= {layer: problem} if job.settings.epochs else {}
        latest[:] = [*latest[-1:], _Fitted(gates, {layer: part.change() for layer, part in gates.items()}, problems)]
        return latest[-1].changes

    # Solves are cheaper than fits, so they settle the targets first.
    changes = refine(job, realise, refine(job, lambda: job.targets.solutions()).finished).changes
    return next(fitted for fitted in latest if fitted.changes is changes)


def _fit_layer(job: ReversalJob, layer: int, problem: LocalProblem, name: str) -> tuple[Gates, list[float]]:
    spectrum = job.gated_spectra[layer]
    if held := job.store.get(name):
        u, v = (held[side].to(spectrum.left) for side in "uv")
        return Gates(u, v, spectrum, job.settings.renormalise), held["losses"].tolist()
    gates, losses = fit_gates(spectrum, problem, job.settings)
    job.store.put(name, {"u": gates.u, "v": gates.v, "losses": torch.tensor(losses, dtype=torch.float64)})
    return gates, losses


def _optimise(job: ReversalJob, name: str, fitted: _Fitted, history: list[Step]) -> dict[int, Gates]:
    adapter, settings, gates = job.adapter, job.settings, {}
    job.measured = None
    prompts, wanted = job.prompts, job.reference_logits
    if kept := job.prompts_of(job.kept):  # their reference is the edited model itself
        now = gather(logits_in_parts(adapter, [prompt.row() for prompt in kept]), len(kept))
        prompts, wanted = prompts + kept, torch.cat([wanted, now])
    originals = {layer: adapter.weight(layer).clone() for layer in job.layers}
    with adapter.scratch(job.layers):
        for layer, change in fitted.changes.items():
            write_change(adapter, layer, change)
        for layer in sorted(job.layers, reverse=True):
            adapter.weight(layer).copy_(originals[layer])
            how: dict[str, Any] = {"sides": settings.sides, "renormalise": settings.renormalise}
            module = GatedSVD(adapter.model, layer, job.rank, gates=fitted.gates.get(layer), **how)
            losses = losses_for(adapter, module, prompts, wanted, settings)
            optimiser = GateOptimiser(losses, job.seed, fitted.problems.get(layer))
            history += optimiser.run(job.store, "gates-" + digest(name, layer), job.progress)
            with torch.no_grad():
                gates[layer] = module.gates
            write_change(adapter, layer, gates[layer].change())
    return gates
