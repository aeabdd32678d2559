"""The `gates` method: the local fit, then the paper's loss from the highest layer down."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.files import digest
from surgery.gated import GatedSVD
from surgery.model.adapter import Adapter
from surgery.model.tokens import Prompt
from surgery.reversal.gate_optimiser import GateOptimiser, Losses, Step
from surgery.reversal.job import ReversalJob
from surgery.reversal.local_fit import LocalFit
from surgery.reversal.local_problem import LocalProblem
from surgery.reversal.settings import ReverseSettings
from surgery.weights.gates import Gates
from surgery.weights.patch import Patch, make_patch, write_change
from surgery.weights.tensor_files import Store


def run(job: ReversalJob) -> tuple[Patch, list[Step]]:
    job.check_reference(job.reference)
    state = job.adapter.identity() if job.store.folder else None
    name = digest(state, job.prompts, job.layers, job.rank, job.settings, job.seed, job.text)
    problems = job.problems() if job.settings.fit_steps else []
    ranks = dict.fromkeys(job.layers, job.rank)
    gates, history = learn_gates(
        job.adapter,
        ranks,
        problems,
        job.prompts,
        job.reference_logits,
        job.settings,
        job.seed,
        job.store,
        name,
        job.progress,
    )
    return make_patch(job.adapter, {layer: part.change() for layer, part in gates.items()}, gates), history


def learn_gates(
    adapter: Adapter,
    ranks: Mapping[int, int],
    problems: Iterable[tuple[int, LocalProblem]],
    prompts: Sequence[Prompt],
    reference: Float[Tensor, "prompt vocab"],
    settings: ReverseSettings,
    seed: int,
    store: Store,
    name: str,
    progress: bool,
) -> tuple[dict[int, Gates], list[Step]]:
    """`name` stands for everything that the result depends on, and names the work in `store`."""
    modules = {
        layer: GatedSVD(adapter.model, layer, rank, sides=settings.sides, renormalise=settings.renormalise)
        for layer, rank in ranks.items()
    }
    originals = {layer: adapter.weight(layer).clone() for layer in modules}
    fits: dict[int, LocalFit] = {}
    history: list[Step] = []

    @torch.no_grad()
    def write(layer: int) -> None:
        adapter.weight(layer).copy_(originals[layer])
        write_change(adapter, layer, modules[layer].gates.change())

    with adapter.scratch(modules):
        for layer, problem in problems:
            fits[layer] = LocalFit(modules[layer], problem)
            losses = _fit(fits[layer], settings, store, "fit-" + digest(name, layer), progress)
            history += [Step(layer, "fit", step, loss) for step, loss in enumerate(losses)]
            write(layer)
        for layer in sorted(modules, reverse=True) if settings.epochs else []:
            adapter.weight(layer).copy_(originals[layer])
            optimiser = GateOptimiser(
                Losses(adapter, modules[layer], prompts, reference, settings), seed, fits.get(layer)
            )
            history += optimiser.run(store, "gates-" + digest(name, layer), progress)
            write(layer)
    with torch.no_grad():
        return {layer: module.gates for layer, module in modules.items()}, history


def _fit(fit: LocalFit, settings: ReverseSettings, store: Store, name: str, progress: bool) -> list[float]:
    held = store.get(name)
    if held is None:
        losses = fit.run(settings.fit_steps, settings.fit_lr, progress)
        held = {"losses": torch.tensor(losses, dtype=torch.float64), **dict(fit.module.named_parameters())}
        store.put(name, held)
    for side, logits in fit.module.named_parameters():
        logits.detach().copy_(held[side].detach())
    return held["losses"].tolist()
