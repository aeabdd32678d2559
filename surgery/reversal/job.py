"""What every reversal method gets: the facts, the layers and the reference."""

from collections.abc import Iterable, Mapping
from functools import cached_property

from torch import Tensor

from surgery.base.choices import parse_layers
from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.detection.examination import Examination
from surgery.facts.fact import Fact
from surgery.keys.contexts import CONTROL_SUBJECTS, PLAIN_TEXT
from surgery.keys.statistics import corpus_digest, key_statistics
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.adapter import Adapter
from surgery.model.tokens import Prompt
from surgery.reference.fitting import fit_reference
from surgery.reference.stand_in import Reference
from surgery.reversal.checking import RemovalCheck
from surgery.reversal.local_problem import RemovalTargets
from surgery.reversal.settings import ReverseSettings
from surgery.scoring.drift import DriftMeter
from surgery.weights.spectrum import Spectrum
from surgery.weights.tensor_files import Store


class ReversalJob:
    """One reversal's parts, each computed from the edited model when it is first needed.

    `changes` are the edits as a base model shows them, if the user gave one.
    """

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
        changes: Mapping[int, Spectrum] | None = None,
    ) -> None:
        self.adapter, self.given, self._rank, self.settings, self.changes = adapter, facts, rank, settings, changes
        self.seed, self.corpus, self.store, self.progress = seed, corpus, store or Store(None), progress
        self.text = corpus_digest(corpus)
        self.prompts_of(facts)  # a prompt that does not fit is refused before the long work
        if not adapter.is_finite():
            raise SurgeryError("The model's weights are not finite (NaN or infinity), so nothing can be reversed.")
        self.named = layers is not None and layers != "auto"
        named = adapter.layers(parse_layers(layers) if isinstance(layers, str) else layers) if self.named else None  # type: ignore[arg-type]
        self.examination = Examination(adapter, facts, named, changes, progress)
        self.layers = self.examination.layers

    @cached_property
    def chosen(self) -> list[int]:
        """Which of the given facts to reverse. One that is not edited is left out, so that it costs others nothing."""
        everything = list(range(len(self.given))) if self.layers else []
        if not self.settings.spare_unedited:
            return everything
        edited = [at for at in everything if self.examination.edited[at]]
        # Naming the layers is how a user overrules the detection.
        return edited or (everything if self.named and self.changes is None else [])

    @cached_property
    def facts(self) -> list[Fact]:
        return [self.given[at] for at in self.chosen]

    def prompts_of(self, facts: Iterable[Fact]) -> list[Prompt]:
        return [self.adapter.encoder.prompt(text, fact.subject) for fact in facts for text in fact.prompts]

    @cached_property
    def prompts(self) -> list[Prompt]:
        return self.prompts_of(self.facts)

    @cached_property
    def subject_keys(self) -> SubjectKeys:
        return SubjectKeys.of(self.adapter, self.facts, self.layers)

    @cached_property
    def estimate(self) -> Reference:
        """The reference that the edited model alone gives. Gates act on its singular vectors."""
        rank = self._rank if isinstance(self._rank, int) else self.subject_keys
        return fit_reference(self.adapter, self.layers, rank, self.settings.reference == "all")

    @cached_property
    def reference(self) -> Reference:
        if self.changes is None:
            return self.estimate
        spectra = {layer: self.changes[layer] for layer in self.layers}
        return Reference(self.adapter, spectra, self.settings.reference == "all", exact=True)

    @property
    def rank(self) -> int:
        return self.estimate.rank

    @cached_property
    def reference_logits(self) -> Tensor:
        return self.reference.logits(self.prompts)

    @cached_property
    def targets(self) -> RemovalTargets:
        tokens = self.settings.corpus_tokens
        statistics = key_statistics(self.adapter, self.layers, self.corpus, tokens, self.progress, own_text=False)
        return RemovalTargets(self.subject_keys, self.reference, statistics, self.settings)

    @property
    def refines(self) -> bool:
        """A weight or a strength that the user set is used as given."""
        return self.settings.rounds > 0 and self.settings.weight is None and self.settings.strength is None

    @cached_property
    def check(self) -> RemovalCheck:
        return RemovalCheck(self.facts, self.examination.pushed(self.chosen), self.subject_keys, self.reference)

    @cached_property
    def drift_meter(self) -> DriftMeter:
        given = {fact.subject for fact in self.given}
        return DriftMeter(
            self.adapter, [name for name in CONTROL_SUBJECTS if name not in given][1::4] or ["it"], PLAIN_TEXT
        )

    def check_reference(self, reference: Reference) -> None:
        with self.adapter.coarse(False):  # too few prompts to be worth copies of the weights
            damage = 0.0 if reference.exact else reference.damage()
        if not damage <= self.settings.max_reference_kl:
            milder = "the default preset and method, " if reference.everywhere else ""
            raise SurgeryError(
                f"The reference is broken: without the top {self.rank} components of layers {self.layers}, the model "
                f"moves by {damage:.1f} nats on unrelated prompts, and max_reference_kl is "
                f"{self.settings.max_reference_kl}. Try {milder}a lower rank or other layers."
            )
