"""What a reversal returns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from statistics import fmean
from typing import Any

from jaxtyping import Float
from torch import Tensor

from surgery.base.results import data_frame
from surgery.facts.fact import Fact
from surgery.model.adapter import Adapter
from surgery.model.tokens import Prompt
from surgery.reversal.gate_optimiser import Step
from surgery.reversal.settings import ReverseSettings
from surgery.scoring.metrics import answers, kl_divergence, logits_in_parts
from surgery.weights.gates import Gates
from surgery.weights.patch import Patch

_CLOSE = 0.1  # nats


@dataclass(frozen=True)
class Outcome:
    """One fact. The answers continue its main prompt; the KLs, from the reference, are means over its prompts.

    `reached`: on every prompt the likeliest token is the reference's, or the KL is under 0.1. None if nothing was done.
    """

    subject: str
    prompt: str
    before: str
    after: str
    reference: str | None = None
    kl_before: float | None = None
    kl_after: float | None = None
    reached: bool | None = None


@dataclass(frozen=True, repr=False)
class ReverseResult:
    """If nothing looked edited, the patch is empty, `layers` too, and `rank` is None."""

    patch: Patch
    history: list[Step]
    facts: list[Outcome]
    method: str
    rank: int | None
    settings: ReverseSettings

    @property
    def layers(self) -> list[int]:
        return self.patch.layers

    @property
    def gates(self) -> Mapping[int, Gates]:
        """By layer. Only the `gates` method has any."""
        return self.patch.gates

    def record(self) -> dict[str, Any]:
        """All but the patch, as `run.json` holds it."""
        lists = {"facts": [asdict(fact) for fact in self.facts], "history": [asdict(step) for step in self.history]}
        return {"method": self.method, "rank": self.rank, "settings": asdict(self.settings), **lists}

    def to_frame(self) -> Any:
        return data_frame(self.facts)

    def __repr__(self) -> str:
        if not self.layers:
            return "ReverseResult(nothing looks edited)"
        reached = f"{sum(bool(fact.reached) for fact in self.facts)} of {len(self.facts)} facts reached the reference"
        return f"ReverseResult({self.method} on layers {self.layers}, rank {self.rank}: {reached})"


def outcomes(
    adapter: Adapter,
    facts: Sequence[Fact],
    prompts: Sequence[Prompt],
    reference: Float[Tensor, "prompt vocab"] | None,
    patch: Patch,
    length: int,
) -> list[Outcome]:
    starts = [adapter.encoder.text(fact.prompt) for fact in facts]
    before = answers(adapter, starts, length)
    if reference is None:
        return [Outcome(fact.subject, fact.prompt, text, text) for fact, text in zip(facts, before, strict=True)]
    far = iter(_distances(adapter, prompts, reference))
    with patch.applied(adapter.model):
        after, near = answers(adapter, starts, length), iter(_distances(adapter, prompts, reference))
    lines = []
    for fact, old, new in zip(facts, before, after, strict=True):
        was, now = (list(islice(distances, len(fact.prompts))) for distances in (far, near))
        reached = all(token == wanted or kl < _CLOSE for kl, token, wanted in now)
        start, end = (fmean(kl for kl, _, _ in distances) for distances in (was, now))
        token = adapter.encoder.decode([now[0][2]])
        lines.append(Outcome(fact.subject, fact.prompt, old, new, token, start, end, reached))
    return lines


def _distances(adapter: Adapter, prompts: Sequence[Prompt], reference: Tensor) -> list[tuple[float, int, int]]:
    """For each prompt: the KL, the model's likeliest token and the reference's."""
    found: list[tuple[float, int, int]] = []
    for logits in logits_in_parts(adapter, [prompt.row() for prompt in prompts]):
        wanted = reference[len(found) : len(found) + len(logits)]
        kls = kl_divergence(wanted, logits).clamp(min=0).tolist()
        found += zip(kls, logits.argmax(1).tolist(), wanted.argmax(1).tolist(), strict=True)
    return found
