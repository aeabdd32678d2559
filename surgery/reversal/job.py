"""What every reversal method gets: the facts, the layers and the reference."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from surgery.base.choices import parse_layers
from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.checkpoints.finite import check_finite
from surgery.comparison import Comparison
from surgery.detection.examination import Examination
from surgery.facts.fact import Fact
from surgery.keys.contexts import CONTROL_SUBJECTS, PLAIN_TEXT
from surgery.keys.protected import WEIGHT_PER_NEURON, general_moments, kept_keys
from surgery.keys.statistics import corpus_digest
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.adapter import Adapter
from surgery.model.tokens import Prompt
from surgery.reference.fitting import fit_reference
from surgery.reference.rank import largest_rank, rank_to_fit
from surgery.reference.stand_in import Reference
from surgery.reversal.checks.base_answers import BaseAnswer, base_answers, tied_to_wording
from surgery.reversal.checks.removal import RemovalCheck
from surgery.reversal.local.solver import Solver
from surgery.reversal.local.targets import RemovalTargets
from surgery.reversal.settings import ReverseSettings
from surgery.reversal.verdicts import Remains
from surgery.scoring.drift import Drift, DriftMeter
from surgery.weights.low_rank import LowRank
from surgery.weights.spectrum import Spectrum, decompose
from surgery.weights.tensor_files import Store

_NEARLY_ALL = 0.75  # of the edits that a base shows
_HELD_STILL = 0.75  # of the harm to a fact to keep is prevented, since the editor's own prompt may be another
_WORDING_WEIGHT = 10.0  # a prompt's common words are in C too, which holds them far more firmly than a name


class ReversalJob:
    """One reversal's parts, each computed from the edited model when it is first needed.

    `comparison` is with a base model, if the user gave one. `likely_layers` are used where no layers are named.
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
        comparison: Comparison | None = None,
        kept: Sequence[Fact] = (),
        likely_layers: Sequence[int] = (),
    ) -> None:
        self.adapter, self.given, self._rank, self.settings, self.kept = adapter, facts, rank, settings, kept
        self.comparison, self.changes = comparison, comparison.edits if comparison else None
        self.measured: tuple[list[Remains], Drift] | None = None  # of the finished patch, if a method has done so
        self.seed, self.corpus, self.store, self.progress = seed, corpus, store or Store(None), progress
        self.text = corpus_digest(corpus)
        self.prompts_of([*facts, *kept])  # a prompt that does not fit is refused before the long work
        check_finite(adapter.model)
        self.named = layers is not None and layers != "auto"
        named = adapter.layers(parse_layers(layers) if isinstance(layers, str) else layers) if self.named else None  # type: ignore[arg-type]
        likely = adapter.layers(likely_layers) if likely_layers and not comparison else None
        self.examination = Examination(adapter, facts, named or likely, self.changes, progress)
        self.layers = self.examination.layers

    @cached_property
    def base_answers(self) -> list[list[BaseAnswer]]:
        """For each given fact. Without a base there are none."""
        if self.comparison is None:
            return [[] for _ in self.given]
        return base_answers(self.adapter, self.given, self.comparison, self.layers)

    @cached_property
    def edited(self) -> list[bool]:
        """For each given fact: its subject looks edited, or the layers' change from a base sets its answer."""
        return [
            marked or any(answer.insists and not answer.out_of_reach for answer in own)
            for marked, own in zip(self.examination.edited, self.base_answers, strict=True)
        ]

    @cached_property
    def chosen(self) -> list[int]:
        """Which of the given facts to reverse. One that is plainly not edited is left out, and costs others nothing."""
        everything = list(range(len(self.given))) if self.layers else []
        if not self.settings.spare_unedited:
            return everything
        doubtful = self.examination.doubtful
        edited = [at for at in everything if self.edited[at] or at in doubtful]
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
    def wordings(self) -> SubjectKeys | None:
        """The keys at all tokens of those facts' prompts whose edit acts elsewhere than at the subject."""
        if self.comparison is None:
            return None
        pushes = [answer.push for answer in self.examination.pushed(self.chosen)]
        if not (numbers := tied_to_wording([self.base_answers[at] for at in self.chosen], pushes)):
            return None
        found = {at: self.facts[at] for at in numbers}
        keys = SubjectKeys.in_prompts(self.adapter, found, self.subject_keys.ordinary)
        return replace(keys, shares=keys.shares * _WORDING_WEIGHT)

    @cached_property
    def estimate(self) -> Reference:
        """The reference that the edited model alone gives."""
        rank = self._rank if isinstance(self._rank, int) else self.subject_keys
        if not isinstance(rank, int) and self.wordings is not None:  # fine-tuning spreads over all components
            rank = largest_rank(min(self.adapter.d_model, self.adapter.d_mlp))
        found = fit_reference(self.adapter, self.layers, rank, self.settings.reference == "all")
        if isinstance(rank, int) or found.everywhere or self.comparison:
            return found
        return replace(found, whole={layer: self.adapter.weight(layer).clone() for layer in self.layers})

    @cached_property
    def reference(self) -> Reference:
        if self.changes is None:
            return self.estimate
        spectra = {layer: self.changes[layer] for layer in self.layers}
        return Reference(self.adapter, spectra, self.settings.reference == "all", exact=True)

    @cached_property
    def gated_spectra(self) -> Mapping[int, Spectrum]:
        """The singular vectors that get gates. A fit may need more of them than hold the edits."""
        wanted = rank_to_fit(len(self.facts), min(self.adapter.d_model, self.adapter.d_mlp))
        if isinstance(self._rank, int) or not self.settings.fit_steps or wanted <= self.estimate.rank:
            return self.estimate.spectra
        return {layer: decompose(self.adapter.weight(layer), wanted) for layer in self.layers}

    @property
    def rank(self) -> int:
        return max(len(spectrum.values) for spectrum in self.gated_spectra.values())

    @cached_property
    def reference_logits(self) -> Tensor:
        return self.reference.logits(self.prompts)

    def solvers(self, confined: bool = False) -> dict[int, Solver]:
        """If `confined`, a change reads only where the base's difference reads."""
        adapter, ordinary = self.adapter, self.subject_keys.ordinary
        moments = general_moments(adapter, ordinary, self.corpus, self.settings.corpus_tokens, self.progress)
        kept, weight = (
            kept_keys(adapter, self.kept, ordinary),
            self.settings.weight or WEIGHT_PER_NEURON * adapter.d_mlp,
        )
        return {
            layer: Solver(moments.pop(layer), weight, kept[layer], spectrum.right if confined else None, self.seed)
            for layer, spectrum in self.reference.spectra.items()
        }

    @property
    def undoes_all(self) -> bool:
        """Whether a base shows that hardly any other edit is there."""
        return self.reference.exact and len(self.facts) >= _NEARLY_ALL * self.reference.rank

    @property
    def _at_risk(self) -> float:
        """How many other edits a removal may harm. Without a base we take them to be as many as the facts."""
        others = self.reference.rank - len(self.facts) if self.reference.exact else len(self.facts)
        return 0 if self.undoes_all else max(0, others - _HELD_STILL * len(self.kept))

    @cached_property
    def targets(self) -> RemovalTargets:
        # Reading only where the true change reads finds the editor's key from a poor prompt. But it takes the other
        # directions to spare other edits.
        solvers = self.solvers(confined=self.undoes_all)
        targets = RemovalTargets(self.subject_keys, self.reference, solvers, self.settings.strength, self._at_risk)
        if self.wordings is not None:
            targets.widen(self.wordings, new_directions=True)
        return targets

    def sparing_kept(self, changes: dict[int, LowRank]) -> dict[int, LowRank]:
        """For the methods that know nothing of the facts to keep."""
        if not self.kept:
            return changes
        return {layer: solver.spare_kept(changes[layer]) for layer, solver in self.solvers().items()}

    @property
    def refines(self) -> bool:
        """A weight or a strength that the user set is used as given."""
        return self.settings.rounds > 0 and self.settings.weight is None and self.settings.strength is None

    @cached_property
    def check(self) -> RemovalCheck:
        pushed, answers = self.examination.pushed(self.chosen), [self.base_answers[at] for at in self.chosen]
        return RemovalCheck(self.facts, pushed, self.subject_keys, self.reference, answers, self.wordings)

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
                f"The reference is broken: without the top {self.estimate.rank} components of layers {self.layers}, "
                f"the model moves by {damage:.1f} nats on unrelated prompts, and max_reference_kl is "
                f"{self.settings.max_reference_kl}. Try {milder}a lower rank or other layers."
            )
