"""What a reversal returns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from surgery.base.results import data_frame, table_html
from surgery.reversal.checks.kept import Kept
from surgery.reversal.gate_optimiser import Step
from surgery.reversal.settings import ReverseSettings
from surgery.reversal.verdicts import NOT_EDITED, VERDICTS
from surgery.scoring.drift import Drift
from surgery.weights.gates import Gates
from surgery.weights.patch import Patch


@dataclass(frozen=True)
class Outcome:
    """What became of one fact.

    Attributes:
        subject: The fact's subject.
        prompt: Its main prompt.
        before: How the edited model continues that prompt.
        after: How the reversed model does.
        reference: The reference's next token.
        kl_before: The mean KL from the reference over the fact's prompts, before the reversal.
        kl_after: The same after it.
        reached: On every prompt the likeliest token is the reference's, or the KL is under 0.1. It says little about
            removal. None, like the three above, if the fact was left alone.
        verdict: `"removed"`, `"weakened"`, `"still there"` or `"not edited"`.
        injected: The first word of the answer that the edit seems to inject, or its first token.
        output_left: The share of the edit's output that is left, in the worst of some contexts that no solve used.
        push_left: The share that is left of its push on the injected answer.
        advice: What to try next, unless the fact is removed.
        reason: Why the fact is not called removed, and whether its edit is probably gone all the same.
    """

    subject: str
    prompt: str
    before: str
    after: str
    reference: str | None = None
    kl_before: float | None = None
    kl_after: float | None = None
    reached: bool | None = None
    verdict: str = NOT_EDITED
    injected: str | None = None
    output_left: float | None = None
    push_left: float | None = None
    advice: str | None = None
    reason: str | None = None


@dataclass(frozen=True, repr=False)
class ReverseResult:
    """A reversal's patch, and a verdict on each fact.

    Attributes:
        patch: The change to the weights. It is empty if nothing looked edited.
        history: The losses of the `gates` method, step by step.
        facts: An outcome for each fact, in the order given. It is empty with `report=False`.
        method: The method's name.
        rank: The number of singular components used, or None if nothing was done.
        settings: The settings as they were used.
        drift: How far ordinary `subjects` and plain `text` moved, as KL in nats, or None if that was not measured.
        kept: For each fact to keep: its answers `before` and `after`, their `kl`, and whether it `held`.
    """

    patch: Patch
    history: list[Step]
    facts: list[Outcome]
    method: str
    rank: int | None
    settings: ReverseSettings
    drift: Drift | None = None
    kept: list[Kept] = field(default_factory=list)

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
        counts = Counter(fact.verdict for fact in self.facts)
        return ", ".join(f"{counts[word]} {word}" for word in VERDICTS if counts[word]) or "no verdicts"

    def record(self) -> dict[str, Any]:
        """All but the patch, as `run.json` holds it."""
        facts = [{"verdict": fact.verdict} | asdict(fact) for fact in self.facts]
        about: dict[str, Any] = {"method": self.method, "rank": self.rank, "drift": self.drift and asdict(self.drift)}
        about |= {"settings": asdict(self.settings), "facts": facts, "kept": list(map(asdict, self.kept))}
        return about | {"history": list(map(asdict, self.history))}

    def to_frame(self) -> Any:
        """The outcomes as a pandas DataFrame, with the verdict first."""
        table = data_frame(self.facts)
        return table[["verdict", *table.columns.drop("verdict")]] if self.facts else table

    def _repr_html_(self) -> str:
        """What needs attention comes first: the facts that are not removed, and the kept ones that moved."""
        urgency = {"still there": 0, "weakened": 1, "removed": 3}
        facts = data_frame(sorted(self.facts, key=lambda fact: urgency.get(fact.verdict, 2)))
        facts = facts.reindex(columns=["verdict", "prompt", "before", "after", "push_left", "reason", "advice"])
        kept = data_frame(sorted(self.kept, key=lambda fact: (fact.held, -fact.kl)))
        shown = table_html(repr(self), facts.dropna(axis="columns", how="all"))
        return shown + (table_html("The facts to keep:", kept) if self.kept else "")

    def __repr__(self) -> str:
        if not self.layers:
            return "ReverseResult(nothing looks edited)"
        return f"ReverseResult({self.method} on layers {self.layers}, rank {self.rank}: {self.tally()})"
