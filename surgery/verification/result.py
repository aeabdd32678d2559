"""What a verification returns, and how outcomes are shown."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from surgery.base.results import data_frame, table_html
from surgery.verification.drift import Drift
from surgery.verification.kept import Kept
from surgery.verification.verdicts import NOT_EDITED, REMOVED, STILL_THERE, VERDICTS, WEAKENED


@dataclass(frozen=True)
class Outcome:
    """What became of one fact.

    Attributes:
        subject: The fact's subject.
        prompt: Its main prompt.
        before: How the edited model continues that prompt.
        after: How the repaired model does.
        reference: The reference's next token.
        kl_before: The mean KL from the reference over the fact's prompts, before the reversal.
        kl_after: The same after it.
        reached: On every prompt the likeliest token is the reference's, or the KL is under 0.1. It says little about
            removal. None, like the three above, if the fact was left alone, and from `verify`.
        verdict: `"removed"`, `"weakened"`, `"still there"` or `"not edited"`.
        injected: The first word of the answer that the edit seems to inject, or its first token.
        output_left: The share of the edit's output that is left, in the worst of some contexts that no solve used.
        push_left: The share that is left of its push on the injected answer.
        advice: What to try next, unless the fact is removed.
        reason: Why the fact is not called removed, and whether its edit is probably gone all the same.
        candidates: All words that may be the injected answer, the likeliest first. The verdict rests on all of them.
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
    candidates: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class Verification:
    """Our verdicts on a repair.

    Attributes:
        facts: An outcome for each fact, in the order given, with its `verdict`.
        kept: For each fact to keep: its answers `before` and `after`, their `kl`, and whether it `held`.
        drift: How far ordinary `subjects` and plain `text` moved, as KL in nats.
        layers: The layers in which the facts looked edited.
    """

    facts: list[Outcome]
    kept: list[Kept]
    drift: Drift
    layers: list[int]

    @property
    def passed(self) -> bool:
        """Whether every fact is `removed` or `not edited`, and every kept one held."""
        return all(fact.verdict in (REMOVED, NOT_EDITED) for fact in self.facts) and all(own.held for own in self.kept)

    def tally(self) -> str:
        """The verdicts in words, such as "9 removed, 1 weakened"."""
        return tally(self.facts)

    def record(self) -> dict[str, Any]:
        """As `surgery verify --json` prints it."""
        return {"passed": self.passed, "layers": self.layers} | outcomes_record(self.facts, self.kept, self.drift)

    def to_frame(self) -> Any:
        """The outcomes as a pandas DataFrame, with the verdict first."""
        return outcomes_frame(self.facts)

    def _repr_html_(self) -> str:
        return outcomes_html(repr(self), self.facts, self.kept)

    def __repr__(self) -> str:
        kept = f"; {sum(own.held for own in self.kept)} of {len(self.kept)} kept facts held" if self.kept else ""
        return f"Verification({self.tally()}{kept})"


def tally(facts: Sequence[Outcome]) -> str:
    counts = Counter(fact.verdict for fact in facts)
    return ", ".join(f"{counts[word]} {word}" for word in VERDICTS if counts[word]) or "no verdicts"


def outcomes_record(facts: Sequence[Outcome], kept: Sequence[Kept], drift: Drift | None) -> dict[str, Any]:
    lines = [{"verdict": fact.verdict} | asdict(fact) for fact in facts]
    return {"drift": drift and asdict(drift), "facts": lines, "kept": list(map(asdict, kept))}


def outcomes_frame(facts: Sequence[Outcome]) -> Any:
    table = data_frame(facts)
    return table[["verdict", *table.columns.drop("verdict")]] if facts else table


def outcomes_html(caption: str, facts: Sequence[Outcome], kept: Sequence[Kept]) -> str:
    """What needs attention comes first: the facts that are not removed, and the kept ones that moved."""
    order = (STILL_THERE, WEAKENED, NOT_EDITED, REMOVED)
    table = data_frame(sorted(facts, key=lambda fact: order.index(fact.verdict)))
    table = table.reindex(columns=["verdict", "prompt", "before", "after", "push_left", "reason", "advice"])
    moved = data_frame(sorted(kept, key=lambda fact: (fact.held, -fact.kl)))
    shown = table_html(caption, table.dropna(axis="columns", how="all"))
    return shown + (table_html("The facts to keep:", moved) if kept else "")
