"""What every reversal method gets: the facts, the layers and the reference."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from surgery.base.choices import parse_layers
from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike, digest
from surgery.base.text import read_corpus
from surgery.detection.key_evidence import read_evidence
from surgery.facts.fact import Fact
from surgery.keys.statistics import key_statistics
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.adapter import Adapter
from surgery.reference.fitting import fit_reference
from surgery.reference.stand_in import Reference
from surgery.reversal.local_problem import LocalProblem, local_problems
from surgery.reversal.settings import ReverseSettings
from surgery.weights.spectrum import Spectrum
from surgery.weights.tensor_files import Store


class ReversalJob:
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
            self.layers = read_evidence(adapter, facts, progress).layers()
        else:
            self.layers = adapter.layers(parse_layers(layers) if isinstance(layers, str) else layers)

    @cached_property
    def subject_keys(self) -> SubjectKeys:
        return SubjectKeys.of(self.adapter, self.facts, self.layers)

    @cached_property
    def reference(self) -> Reference:
        rank = self._rank if isinstance(self._rank, int) else self.subject_keys
        return fit_reference(self.adapter, self.layers, rank, self.settings.reference == "all")

    @property
    def spectra(self) -> Mapping[int, Spectrum]:
        return self.reference.spectra

    @property
    def rank(self) -> int:
        return len(self.spectra[self.layers[0]].values)

    @cached_property
    def reference_logits(self) -> Tensor:
        return self.reference.logits(self.prompts)

    def problems(self) -> Iterable[tuple[int, LocalProblem]]:
        statistics = key_statistics(self.adapter, self.layers, self.corpus, self.settings.corpus_tokens, self.progress)
        return local_problems(self.subject_keys, self.spectra, statistics, self.settings)

    def check_reference(self, reference: Reference) -> None:
        damage = reference.damage()
        if not damage <= self.settings.max_reference_kl:
            milder = "the default preset and method, " if reference.everywhere else ""
            raise SurgeryError(
                f"The reference is broken: without the top {self.rank} components of layers {self.layers}, the model "
                f"moves by {damage:.1f} nats on unrelated prompts, and max_reference_kl is "
                f"{self.settings.max_reference_kl}. Try {milder}a lower rank or other layers."
            )
