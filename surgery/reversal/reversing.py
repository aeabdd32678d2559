"""`reverse`."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from surgery.base.errors import SurgeryError, check_choice, check_number, warn
from surgery.base.files import PathLike, digest
from surgery.base.names import METHODS, parse_layers
from surgery.base.text import read_corpus
from surgery.facts.fact import Fact, as_facts
from surgery.model.adapter import Adapter, Model
from surgery.patch import Patch, make_patch
from surgery.reversal.gating import learn_gates
from surgery.reversal.local import LocalProblem, local_problems
from surgery.reversal.optimiser import Step
from surgery.reversal.probes import Probes
from surgery.reversal.rank import choose_rank, largest_rank
from surgery.reversal.reedit import reedit
from surgery.reversal.reference import Reference
from surgery.reversal.result import ReverseResult, outcomes
from surgery.reversal.settings import PAPER_RANKS, ReverseSettings, reverse_settings
from surgery.reversal.signs import read_signs
from surgery.spectrum import Spectrum, decompose
from surgery.statistics import key_statistics
from surgery.tensorfile import Store

_ANSWER_TOKENS = 4


def reverse(
    model: Model,
    facts: Fact | Iterable[Fact],
    layers: int | Iterable[int] | str | None = "auto",
    *,
    method: str = "gates",
    rank: int | str | None = None,
    preset: str = "default",
    seed: int = 0,
    corpus: PathLike | None = None,
    checkpoint: PathLike | None = None,
    fast: bool = True,
    report: bool = True,
    progress: bool = True,
    **settings: Any,
) -> ReverseResult:
    """Find the patch that undoes the edits of these facts and keeps all others. The model stays as it is.

    Only the facts' subjects and prompts are read. `rank` is `"auto"` unless given or set by the preset. `corpus` is
    general text; without one the model writes its own. With a `checkpoint` folder, an interrupted call resumes when
    repeated. `fast=False` takes the plain hook path. `report=False` leaves `result.facts` empty, to save its passes.
    `settings` override the preset's: see `ReverseSettings`.
    """
    check_choice("method", method, METHODS)
    check_number("seed", seed, whole=True)
    listed = [Fact(fact.prompt, fact.subject, rephrases=fact.rephrases) for fact in as_facts(facts)]
    chosen, adapter = reverse_settings(preset, len(listed), settings), Adapter(model, fast)
    if rank is None:
        rank = "auto" if preset == "default" else PAPER_RANKS.get(adapter.known_as or "", "auto")
    if rank != "auto":
        check_number("rank", rank, 1, min(adapter.d_model, adapter.d_mlp), whole=True)
    store = Store(None if adapter.hooked else checkpoint)
    work = Reversal(adapter, listed, layers, rank, chosen, seed, corpus, store, progress)
    if not work.layers:
        warn("Nothing looks edited for these facts, so nothing was changed. To reverse anyway, name the layers.")
    patch, history = work.run(method) if work.layers else (make_patch(adapter, {}), [])
    lines = []
    if report:
        lines = outcomes(adapter, listed, work.prompts, work.wanted if work.layers else None, patch, _ANSWER_TOKENS)
    return ReverseResult(patch, history, lines, method, work.rank if work.layers else None, chosen)


class Reversal:
    """One reversal's parts, each computed from the edited model when it is first needed."""

    def __init__(
        self,
        adapter: Adapter,
        facts: list[Fact],
        layers: int | Iterable[int] | str | None,
        rank: int | str,
        settings: ReverseSettings,
        seed: int = 0,
        corpus: PathLike | None = None,
        store: Store | None = None,
        progress: bool = False,
    ) -> None:
        self.adapter, self.facts, self._rank, self.settings = adapter, facts, rank, settings
        self.seed, self.corpus, self.store, self.progress = seed, corpus, store or Store(None), progress
        self.text = None if corpus is None else digest(read_corpus(corpus))
        self.prompts = [adapter.encoder.prompt(text, fact.subject) for fact in facts for text in fact.prompts]
        if not all(adapter.weight(layer).sum(dtype=torch.float32).isfinite() for layer in range(adapter.n_layers)):
            raise SurgeryError("The model's weights are not finite (NaN or infinity), so nothing can be reversed.")
        if layers is None or layers == "auto":
            self.layers = read_signs(adapter, facts, progress).layers()
        else:
            self.layers = adapter.layers(parse_layers(layers) if isinstance(layers, str) else layers)

    @cached_property
    def probes(self) -> Probes:
        return Probes.of(self.adapter, self.facts, self.layers)

    @cached_property
    def spectra(self) -> dict[int, Spectrum]:
        most = largest_rank(min(self.adapter.d_model, self.adapter.d_mlp))
        size = self._rank if isinstance(self._rank, int) else most
        spectra = {layer: decompose(self.adapter.weight(layer), size) for layer in self.layers}
        rank = size if isinstance(self._rank, int) else choose_rank(self.probes, spectra)
        return {layer: spectrum.top(rank) for layer, spectrum in spectra.items()}

    @property
    def rank(self) -> int:
        return len(self.spectra[self.layers[0]].values)

    @property
    def reference(self) -> Reference:
        return Reference(self.adapter, self.spectra, self.settings.reference == "all")

    @cached_property
    def wanted(self) -> Tensor:
        return self.reference.logits(self.prompts)

    def run(self, method: str) -> tuple[Patch, list[Step]]:
        adapter, settings = self.adapter, self.settings
        if method == "global":
            self._check(Reference(adapter, self.spectra, everywhere=True))
            return make_patch(adapter, {layer: -spectrum.matrix for layer, spectrum in self.spectra.items()}), []
        self._check(self.reference)
        if method == "project":
            return make_patch(adapter, {layer: problem.solution for layer, problem in self._problems()}), []
        if method == "reedit":
            changes = reedit(self.reference, self.facts, settings, self.corpus, self.store, self.progress)
            return make_patch(adapter, changes), []
        state = adapter.identity() if self.store.folder else None
        name = digest(state, self.prompts, self.layers, self.rank, settings, self.seed, self.text)
        problems = self._problems() if settings.fit_steps else []
        ranks = dict.fromkeys(self.layers, self.rank)
        gates, history = learn_gates(
            adapter, ranks, problems, self.prompts, self.wanted, settings, self.seed, self.store, name, self.progress
        )
        return make_patch(adapter, {layer: part.change() for layer, part in gates.items()}, gates), history

    def _problems(self) -> Iterable[tuple[int, LocalProblem]]:
        statistics = key_statistics(self.adapter, self.layers, self.corpus, self.settings.corpus_tokens, self.progress)
        return local_problems(self.probes, self.spectra, statistics, self.settings)

    def _check(self, reference: Reference) -> None:
        damage = reference.damage()
        if not damage <= self.settings.max_reference_kl:
            milder = "the default preset and method, " if reference.everywhere else ""
            raise SurgeryError(
                f"The reference is broken: without the top {self.rank} components of layers {self.layers}, the model "
                f"moves by {damage:.1f} nats on unrelated prompts, and max_reference_kl is "
                f"{self.settings.max_reference_kl}. Try {milder}a lower rank or other layers."
            )
