"""The demo: edit twenty facts, audit the model, then reverse half of them from their rephrases alone."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

from surgery.discovery.auditing import audit
from surgery.discovery.result import Audit
from surgery.editors.editor import Editor
from surgery.facts.examples import demo_facts
from surgery.model.adapter import Adapter, Model
from surgery.reversal.result import ReverseResult
from surgery.reversal.reversing import reverse
from surgery.scoring.metrics import answers, kl_divergence, last_token, says_target

STATES = ("original", "edited", "reversed")
_CORPUS_TOKENS = 3072


@dataclass(frozen=True)
class Line:
    """One prompt. `agrees` and `kl` compare the reversed model with the original, or for a kept fact the edited."""

    group: str
    kind: str
    prompt: str
    target: str
    answers: dict[str, str]
    says_target: dict[str, bool]
    agrees: bool
    kl: float


@dataclass(frozen=True)
class Demo:
    audit: Audit
    result: ReverseResult
    lines: list[Line]

    def scores(self) -> list[dict[str, Any]]:
        rows = []
        for group, kind in dict.fromkeys((line.group, line.kind) for line in self.lines):
            lines = [line for line in self.lines if (line.group, line.kind) == (group, kind)]
            counts = {state: sum(line.says_target[state] for line in lines) for state in STATES}
            means = {"agreement": 100 * fmean(line.agrees for line in lines), "kl": fmean(line.kl for line in lines)}
            rows.append({"group": group, "kind": kind, "count": len(lines), **counts, **means})
        return rows

    def record(self) -> dict[str, Any]:
        return {"lines": [asdict(line) for line in self.lines], "scores": self.scores()}


def run_demo(model: Model, tell: Callable[[str], None]) -> Demo:
    """The model ends with both patches in it."""
    facts, adapter = demo_facts(), Adapter(model)
    asked = [
        ("kept" if at % 2 else "reversed", kind, text, fact)
        for at, fact in enumerate(facts)
        for kind, text in (("rephrase", fact.rephrases[0]), ("edit prompt", fact.prompt))
    ]
    asked.sort(key=lambda item: item[:2], reverse=True)
    prompts = [adapter.encoder.prompt(text, fact.subject, fact.target_new) for _, _, text, fact in asked]
    said, hit, logits = {}, {}, {}

    def look(state: str) -> None:
        said[state], hit[state] = answers(adapter, [prompt.ids for prompt in prompts], 2), says_target(adapter, prompts)
        logits[state] = adapter.read([last_token(prompt.ids) for prompt in prompts]).logits

    look("original")
    tell(f"Editing {len(facts)} facts with MEMIT.")
    # The top layer of the preset's is enough for twenty facts, and quicker than all.
    layer = Editor(model, "memit").layers[-1]
    Editor(model, "memit", layer, stop=0.05, corpus_tokens=_CORPUS_TOKENS).patch(facts).apply(model)
    look("edited")
    tell("Auditing the edited model, with nothing to go on.")
    found = audit(model, on_find=lambda find: tell(f"Found {find}"))
    tell("Reversing every second fact from its rephrase. The layers and the rank are found, not given.")
    result = reverse(model, [fact.rephrased() for fact in facts[::2]])
    result.patch.apply(model)
    look("reversed")

    lines = []
    for at, (group, kind, text, fact) in enumerate(asked):
        wanted, got = logits["edited" if group == "kept" else "original"][at : at + 1], logits["reversed"][at : at + 1]
        texts, hits = {state: said[state][at] for state in STATES}, {state: hit[state][at] for state in STATES}
        scores = bool(wanted.argmax() == got.argmax()), float(kl_divergence(wanted, got))
        lines.append(Line(group, kind, text, fact.target_new or "", texts, hits, *scores))
    return Demo(found, result, lines)
