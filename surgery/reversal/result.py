"""What a reversal returns."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from surgery.reversal.gate_optimiser import Step
from surgery.reversal.settings import ReverseSettings
from surgery.verification.drift import Drift
from surgery.verification.kept import Kept
from surgery.verification.result import Outcome, outcomes_frame, outcomes_html, outcomes_record, passes, summary, tally
from surgery.weights.gates import Gates
from surgery.weights.patch import Patch


@dataclass(frozen=True, repr=False)
class ReverseResult:
    """A reversal's patch, and a verdict on each fact.

    Attributes:
        patch: The change to the weights. It is empty if nothing looked edited.
        history: The losses of the `gates` method, step by step.
        facts: An outcome for each fact, in the order given. It is empty with `report=False`.
        method: The method's name.
        rank: The number of singular components used, or None if none were, as for a LoRA or a fine-tune.
        settings: The settings as they were used.
        drift: How far ordinary `subjects` and plain `text` moved, as KL in nats, or None if that was not measured.
        kept: For each fact to keep: its answers `before` and `after`, their `kl`, whether it `held`, and if
            not, the `reason`.
        problems: A sentence on each thing that is wrong with the repair as a whole, such as damage to the model.
        function_settings: The settings that your own function got.
    """

    patch: Patch
    history: list[Step]
    facts: list[Outcome]
    method: str
    rank: int | None
    settings: ReverseSettings
    drift: Drift | None = None
    kept: list[Kept] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    function_settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """As for `verify`: every fact is gone, every kept one held, and there is no problem."""
        return passes(self.facts, self.kept, self.problems)

    @property
    def layers(self) -> list[int]:
        """The layers that the patch changes."""
        return self.patch.layers

    @property
    def gates(self) -> Mapping[int, Gates]:
        """By layer. Only the `gates` method has any."""
        return self.patch.gates

    def tally(self) -> str:
        """The verdicts in words, such as "9 removed, 1 weakened"."""
        return tally(self.facts)

    def record(self) -> dict[str, Any]:
        """All but the patch, as `run.json` holds it."""
        about = {
            "method": self.method,
            "rank": self.rank,
            "settings": {**asdict(self.settings), **self.function_settings},
        }
        judged = outcomes_record(self.facts, self.kept, self.drift, self.problems)
        return about | judged | {"history": list(map(asdict, self.history))}

    def to_frame(self) -> Any:
        """The outcomes as a pandas DataFrame, with the verdict first."""
        return outcomes_frame(self.facts)

    def _repr_html_(self) -> str:
        return outcomes_html(repr(self), self.facts, self.kept)

    def __repr__(self) -> str:
        if not self.layers:
            return "ReverseResult(not passed: nothing looks edited)"
        judged = summary(self.facts, self.kept, self.problems)
        rank = f", rank {self.rank}" if self.rank else ""
        return f"ReverseResult({self.method} on layers {self.layers}{rank}; {judged})"
