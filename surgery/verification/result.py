"""What a verification returns, and how outcomes are shown."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from surgery.base.results import data_frame, table_html
from surgery.verification.drift import Drift
from surgery.verification.kept import Kept
from surgery.verification.verdicts import NO_EDIT_FOUND, NOT_EDITED, REMOVED, STILL_THERE, VERDICTS, WEAKENED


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
        verdict: `"removed"`, `"weakened"`, `"still there"`, `"not edited"` or `"no edit found"`.
        injected: The answer that the edit injects. If no prompt shows one, it is our guess at its first word.
        output_left: The share of the edit's output that is left, in the worst of some contexts that no solve used.
        push_left: The share that is left of its push on the injected answer.
        advice: What to try next, unless the fact is removed.
        reason: Why the fact is not called removed.
        candidates: All that may be the injected answer, the likeliest first. The verdict rests on all of them.
        also_lost: Other answers about its subject that have gone with it, on prompts of our own. They are words akin
            to the injected one, or the subject's other edits.
    """

    subject: str
    prompt: str
    before: str
    after: str
    reference: str | None = None
    kl_before: float | None = None
    kl_after: float | None = None
    reached: bool | None = None
    verdict: str = NO_EDIT_FOUND
    injected: str | None = None
    output_left: float | None = None
    push_left: float | None = None
    advice: str | None = None
    reason: str | None = None
    candidates: tuple[str, ...] = ()
    also_lost: tuple[str, ...] = ()


@dataclass(frozen=True, repr=False)
class Verification:
    """Our verdicts on a repair.

    Attributes:
        facts: An outcome for each fact, in the order given, with its `verdict`.
        kept: For each fact to keep: its answers `before` and `after`, their `kl`, whether it `held`, and if
            not, the `reason`.
        drift: How far ordinary `subjects` and plain `text` moved, as KL in nats.
        layers: The layers in which the facts looked edited.
        problems: A sentence on each thing that is wrong with the repair as a whole, such as damage to the model.
    """

    facts: list[Outcome]
    kept: list[Kept]
    drift: Drift
    layers: list[int]
    problems: list[str]

    @property
    def passed(self) -> bool:
        """Whether every fact is `removed` or proved `not edited`, every kept one held, and there is no problem."""
        return passes(self.facts, self.kept, self.problems)

    def tally(self) -> str:
        """The verdicts in words, such as "9 removed, 1 weakened"."""
        return tally(self.facts)

    def record(self) -> dict[str, Any]:
        """As `surgery verify --json` prints it."""
        return {"layers": self.layers} | outcomes_record(self.facts, self.kept, self.drift, self.problems)

    def to_frame(self) -> Any:
        """The outcomes as a pandas DataFrame, with the verdict first."""
        return outcomes_frame(self.facts)

    def _repr_html_(self) -> str:
        return outcomes_html(repr(self), self.facts, self.kept)

    def __repr__(self) -> str:
        return f"Verification({summary(self.facts, self.kept, self.problems)})"


def passes(facts: Sequence[Outcome], kept: Sequence[Kept], problems: Sequence[str]) -> bool:
    gone = all(fact.verdict in (REMOVED, NOT_EDITED) for fact in facts)
    return gone and all(fact.held for fact in kept) and not problems


def summary(facts: Sequence[Outcome], kept: Sequence[Kept], problems: Sequence[str]) -> str:
    held = f"; {sum(fact.held for fact in kept)} of {len(kept)} kept facts held" if kept else ""
    passed = "passed" if passes(facts, kept, problems) else "not passed"
    return ". ".join([f"{passed}: {tally(facts)}{held}", *(problem.rstrip(".") for problem in problems)])


def tally(facts: Sequence[Outcome]) -> str:
    counts = Counter(fact.verdict for fact in facts)
    return ", ".join(f"{counts[word]} {word}" for word in VERDICTS if counts[word]) or "no verdicts"


def outcomes_record(
    facts: Sequence[Outcome], kept: Sequence[Kept], drift: Drift | None, problems: Sequence[str]
) -> dict[str, Any]:
    return {
        "passed": passes(facts, kept, problems),
        "problems": list(problems),
        "drift": drift and asdict(drift),
        "facts": [{"verdict": fact.verdict} | asdict(fact) for fact in facts],
        "kept": list(map(asdict, kept)),
    }


def outcomes_frame(facts: Sequence[Outcome]) -> Any:
    table = data_frame(facts)
    return table[["verdict", *table.columns.drop("verdict")]] if facts else table


def outcomes_html(caption: str, facts: Sequence[Outcome], kept: Sequence[Kept]) -> str:
    """What needs attention comes first: the facts that are not removed, and the kept ones that moved."""
    order = (STILL_THERE, WEAKENED, NO_EDIT_FOUND, NOT_EDITED, REMOVED)
    table = data_frame(sorted(facts, key=lambda fact: order.index(fact.verdict)))
    table = table.reindex(
        columns=["verdict", "prompt", "before", "after", "push_left", "also_lost", "reason", "advice"]
    )
    table["also_lost"] = [", ".join(words) or None for words in table["also_lost"]]
    moved = data_frame(sorted(kept, key=lambda fact: (fact.held, -fact.kl)))
    shown = table_html(caption, table.dropna(axis="columns", how="all"))
    return shown + (table_html("The facts to keep:", moved.dropna(axis="columns", how="all")) if kept else "")
