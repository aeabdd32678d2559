"""The result of the measurement. It is frozen, and holds no model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from jaxtyping import Float
from torch import Tensor

from surgery.detection.pushed_answers import PushedAnswer
from surgery.evidence.estimates import Estimate
from surgery.facts.fact import Fact
from surgery.model.sites import Site
from surgery.scoring.answers import HELD_UP, Answer
from surgery.weights.low_rank import LowRank
from surgery.weights.spectrum import Spectrum


@dataclass(frozen=True)
class FactEvidence:
    """What the edited model shows of one fact.

    Attributes:
        fact: Its subject and prompts, with no target.
        before: How the edited model continues its main prompt.
        answers: The answer to each of its prompts.
        score: How far its subject stands out in the edited layers, in standard deviations.
        edited: Its subject looks edited, or the layers' change from a base sets its answer.
        doubtful: It does not look edited, but may hold a weak edit.
        pushed: What its subject pushes on the other probes. None if the fact is left out of the solve.
        other_layers: Where its subject stands out besides the edited layers.
        by_wording: Its edit acts at other tokens than the subject's, as fine-tuning does.
        wording_rise: With a base, the nats by which an answer stays raised when the change is off at its subject.
        at_subject: It sits at least partly at the subject. A fine-tune's fact may be both.
        leak: With a base, the share of its answers' rise that other tokens than its subject get from other edits.
        out_of_reach: Its answer differs from the base's mostly through tensors that no repair of ours changes.
    """

    fact: Fact
    before: str
    answers: list[Answer]
    score: float = 0.0
    edited: bool = False
    doubtful: bool = False
    pushed: PushedAnswer | None = None
    other_layers: Sequence[int] = ()
    by_wording: bool = False
    wording_rise: float = 0.0
    at_subject: bool = True
    leak: float = 0.0
    out_of_reach: bool = False

    @property
    def shows_answer(self) -> bool:
        """Whether an answer to one of its prompts is held up."""
        return any(answer.is_held_up for answer in self.answers)

    @property
    def is_suspect(self) -> bool:
        """Whether it has an edit, or may have one."""
        return self.edited or self.doubtful

    @property
    def is_sure(self) -> bool:
        """Whether such an answer is likelier than all others together."""
        return any(answer.is_held_up and answer.edited.log_odds(answer.core) > 0 for answer in self.answers)

    def with_push(self, pushed: PushedAnswer) -> "FactEvidence":
        """A whole answer tells more than the first token of its probe, so such a probe is left out."""
        asked = {text for text, answer in zip(self.fact.prompts, self.answers, strict=True) if answer.is_held_up}
        return replace(self, pushed=pushed.without(asked))


@dataclass(frozen=True)
class Evidence:
    """What the edited model shows of the user's facts.

    Attributes:
        layers: The layers that hold the edits.
        found_layers: Those that we find ourselves, whichever the user named.
        facts: A row for each fact, in the order given.
        estimate: What the edits of the `chosen` facts write at any key. None if none sits at its subject.
        changes: With a base, the true change of those layers' MLP output matrices.
        centres: With no base, an ordinary subject's key in each layer.
        has_base_answers: The answers were compared with the whole base's, and not only with the edits taken out.
        fine_tune: The change of every matrix, if the facts are in a LoRA or a fine-tune. There is no estimate then.
    """

    layers: list[int]
    found_layers: list[int]
    facts: list[FactEvidence]
    estimate: Estimate | None
    changes: Mapping[int, Spectrum] | None
    centres: Mapping[int, Float[Tensor, " d_mlp"]]
    has_base_answers: bool
    fine_tune: Mapping[Site, LowRank] | None = None

    @property
    def chosen(self) -> list[FactEvidence]:
        """The facts whose edits are to go. The estimate numbers them in this order."""
        return [row for row in self.facts if row.pushed]

    def is_tied_to_wording(self, row: FactEvidence) -> bool:
        """Whether a wording may give this fact's answer, even after all that its subject adds is gone.

        This is wider than `by_wording`, which also stops us from reading the subject's other answers on the probes.
        """
        return row.by_wording or (bool(self.fine_tune) and row.wording_rise > HELD_UP)
