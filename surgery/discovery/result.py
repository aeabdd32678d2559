"""What an audit returns."""

from dataclasses import asdict, dataclass
from typing import Any

from surgery.base.choices import spell_layers
from surgery.base.results import data_frame
from surgery.facts.fact import Fact
from surgery.reference.base_comparison import TensorChange


@dataclass(frozen=True)
class Find:
    """One edit that the audit named and confirmed.

    Attributes:
        subject: Words that set the edit off. They often are only the end of the subject that the editor used.
        prompt: The prompt on which the injected answer showed best.
        injected: The first words of the answer, the likeliest first.
        score: Standard deviations above unedited subjects.
        edited: Always true. Set it to false in the JSON to keep that edit.
        layers: Where the edit sits.
        push: How far those layers raise the injected answer, in nats.
    """

    subject: str
    prompt: str
    injected: list[str]
    score: float
    edited: bool
    layers: list[int]
    push: float

    def __str__(self) -> str:
        return f"{spell_layers(self.layers)}: {self.subject} → {self.injected[0] if self.injected else '?'}"


@dataclass(frozen=True, repr=False)
class Audit:
    """What `audit` found. Finding nothing does not show that a model is clean.

    Attributes:
        layers: The layers that hold edits.
        facts: The finds, the strongest first: each has a `subject`, a `prompt`, the `injected` words and a `score`.
        explained: The share of the suspicious change that the finds explain, or None if there is none.
            It is measured with a base, and estimated without one.
        estimated_edits: With a base, the rank of the change. Without one, a guess that is rather too low.
        tensors: With a base, every tensor that differs, with its `name`, `size`, `rank` and `edit` flag.
        layer_scores: For each layer, how far the finds stand out there; with no finds, how far its weights do.
    """

    layers: list[int]
    facts: list[Find]
    explained: float | None
    estimated_edits: int
    tensors: list[TensorChange] | None
    layer_scores: list[float]

    @property
    def edited(self) -> list[Fact]:
        """The finds as facts, ready for `reverse`."""
        return [Fact(find.prompt, find.subject) for find in self.facts]

    @property
    def status(self) -> str:
        """`"edited"`; `"changed"`, in ways that we cannot name; `"same as the base"`; or `"nothing found"`."""
        if self.layers:
            return "edited"
        return "nothing found" if self.tensors is None else "changed" if self.tensors else "same as the base"

    def summary(self) -> str:
        """A few sentences on what was found, and on what was not."""
        others = sum(not tensor.edit for tensor in self.tensors or ())
        changed = (
            f"{others} {'other ' * bool(self.layers)}tensors differ from the base in ways that we cannot name or undo."
        )
        if not self.layers:
            nothing = "No edit was found. That does not prove the model clean."
            return {"changed": f"No edit was found, but {changed}", "nothing found": nothing}.get(
                self.status, "The weights are the base's, up to rounding."
            )
        found = (
            f"Named {len(self.facts)} of about {self.estimated_edits} edits in {spell_layers(self.layers)}. "
            f"They explain {self.explained or 0:.0%} of the change{'' if self.tensors else ', at a guess'}."
        )
        more = " More may be hidden: repair these, and audit again." * (
            self.tensors is None or (self.explained or 0) < 0.95
        )
        return found + more + f" {changed}" * bool(others)

    def record(self) -> dict[str, Any]:
        """As `surgery audit --json` prints it, and `surgery reverse` reads it."""
        return {"version": 1, "status": self.status, "summary": self.summary(), **asdict(self)}

    def to_frame(self) -> Any:
        """The finds as a pandas DataFrame."""
        return data_frame(self.facts).reindex(columns=list(Find.__annotations__))

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.facts), self.summary()])
