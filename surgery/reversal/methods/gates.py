"""The `gates` method: the local fit, then the paper's loss from the highest layer down."""

import torch

from surgery.base.files import digest
from surgery.gated import GatedSVD
from surgery.reversal.gate_optimiser import GateOptimiser, Losses, Step
from surgery.reversal.job import ReversalJob
from surgery.reversal.local_fit import LocalFit
from surgery.reversal.refining import refine
from surgery.weights.gates import Gates
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import Patch, make_patch, write_change

_REFIT = 0.3  # of the first fit's steps and rate, since a later one starts close to its goal


def run(job: ReversalJob) -> tuple[Patch, list[Step]]:
    job.check_reference(job.reference)
    learner = _Learner(job)
    if job.settings.fit_steps:
        # Solves are cheap and fits are not, so the targets are settled by solves first.
        refine(job, job.targets.solutions)
        learner.go_back_to(refine(job, learner.fit))
    if job.settings.epochs:
        learner.optimise()
    gates = learner.gates()
    return make_patch(job.adapter, {layer: part.change() for layer, part in gates.items()}, gates), learner.history


class _Learner:
    def __init__(self, job: ReversalJob) -> None:
        self.job, settings = job, job.settings
        self.modules = {
            layer: GatedSVD(job.adapter.model, layer, job.rank, sides=settings.sides, renormalise=settings.renormalise)
            for layer in job.layers
        }
        self.fits: dict[int, LocalFit] = {}
        self.history: list[Step] = []
        self.rounds: list[tuple[dict[int, LowRank], dict[int, LocalFit], list[torch.Tensor]]] = []
        state = job.adapter.identity() if job.store.folder else None
        base = job.changes and [part.values.tolist() for part in job.changes.values()]
        # Stands for everything that the result depends on, and names the work in the store.
        self.name = digest(state, job.prompts, job.layers, job.rank, settings, job.seed, job.text, base)

    @torch.no_grad()
    def gates(self) -> dict[int, Gates]:
        return {layer: module.gates for layer, module in self.modules.items()}

    def fit(self) -> dict[int, LowRank]:
        """Bring the gates close to the solution for the job's targets as they now are."""
        self.fits = {}
        for layer, problem in self.job.targets.problems():
            self.fits[layer] = LocalFit(self.modules[layer], problem)
            done = sum(step.layer == layer for step in self.history)
            self.history += [Step(layer, "fit", at, loss) for at, loss in enumerate(self._fit_layer(layer), done)]
        changes = {layer: part.change() for layer, part in self.gates().items()}
        self.rounds = [*self.rounds[-1:], (changes, self.fits, [part.clone() for part in self._logits()])]
        return changes

    def go_back_to(self, changes: dict[int, LowRank]) -> None:
        """To the fit that gave these changes, which is the last or the one before."""
        _, self.fits, logits = next(entry for entry in self.rounds if entry[0] is changes)
        for part, kept in zip(self._logits(), logits, strict=True):
            part.copy_(kept)
        self.rounds = []

    def optimise(self) -> None:
        job, adapter, reference = self.job, self.job.adapter, self.job.reference_logits
        originals = {layer: adapter.weight(layer).clone() for layer in self.modules}
        with adapter.scratch(self.modules):
            for layer in self.fits:
                write_change(adapter, layer, self.gates()[layer].change())
            for layer in sorted(self.modules, reverse=True):
                adapter.weight(layer).copy_(originals[layer])
                losses = Losses(adapter, self.modules[layer], job.prompts, reference, job.settings)
                optimiser = GateOptimiser(losses, job.seed, self.fits.get(layer))
                self.history += optimiser.run(job.store, "gates-" + digest(self.name, layer), job.progress)
                write_change(adapter, layer, self.gates()[layer].change())

    def _logits(self) -> list[torch.Tensor]:
        return [part.detach() for module in self.modules.values() for part in module.parameters()]

    def _fit_layer(self, layer: int) -> list[float]:
        job, module, share = self.job, self.modules[layer], _REFIT if self.rounds else 1
        held = job.store.get(name := "fit-" + digest(self.name, layer, len(self.history)))
        if held is None:
            steps = max(1, round(share * job.settings.fit_steps))
            losses = self.fits[layer].run(steps, share * job.settings.fit_lr, job.progress)
            held = {"losses": torch.tensor(losses, dtype=torch.float64), **dict(module.named_parameters())}
            job.store.put(name, held)
        for side, logits in module.named_parameters():
            logits.detach().copy_(held[side].detach())
        return held["losses"].tolist()
