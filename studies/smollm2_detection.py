"""Whether `auto` names the edited layer, and how often a clean model raises an alarm.

python studies/smollm2_detection.py
"""

from pathlib import Path

import surgery
from analysis.study.draws import draw
from surgery.detection.key_evidence import KeyEvidence, read_evidence
from surgery.model.adapter import Adapter

DATA = Path(__file__).parent.parent / "data"
# editor, facts, layer, whether the edit's prompts start with BOS
EDITS = [
    ("rome", 1, 5, False),
    ("rome", 1, 9, True),
    ("rome", 1, 13, False),
    ("rome", 1, 16, False),
    ("rome", 16, 5, True),
    ("rome", 16, 9, False),
    ("simie", 100, 12, False),
]


def main() -> None:
    model = surgery.load("smollm2-135m")
    drawn = draw(surgery.read_facts(DATA / "counterfact_easyedit.json")[:2000], 100, 300, seed=1)

    def named(facts: list[surgery.Fact], bos: bool) -> list[int]:
        model.cfg.default_prepend_bos = bos
        return read_evidence(Adapter(model), [fact.rephrased() for fact in facts]).layers()

    print("| edit | layer | made with BOS | named, read without BOS | named, read with BOS | from the weights alone |")
    print("|---" * 6 + "|")
    for at, (editor, count, layer, bos) in enumerate(EDITS):
        model.cfg.default_prepend_bos = bos
        facts = list(drawn.edits[at : at + 1] if count == 1 else drawn.edits[:count])
        light = {"prefixes": min(2, 16 // count), "kl_weight": 0, "covariance": False}
        with surgery.Editor(model, editor, layer, **light).patch(facts, progress=False).applied(model):
            found = named(facts[:50], False), named(facts[:50], True), surgery.detect(model).layers
        print(f"| {editor}, {count} | {layer} | {'yes' if bos else 'no'} | {' | '.join(map(str, found))} |", flush=True)

    model.cfg.default_prepend_bos = False
    print()
    seen = {fact.subject for fact in drawn.unrelated}
    for name, first in (("counterfact_easyedit.json", 800), ("zsre_mend_edit.json", 0)):
        fresh = {fact.subject: fact for fact in surgery.read_facts(DATA / name) if fact.subject not in seen}
        # The subjects in `seen`, and the first 800 others of CounterFact, helped to shape the rules.
        evidence = read_evidence(Adapter(model), list(fresh.values())[first : first + 400])
        alone = sum(
            bool(KeyEvidence(*pair).layers())
            for pair in zip(evidence.gain[:, None], evidence.alignment[:, None], strict=True)
        )
        print(f"Clean model, 400 subjects of {name}: layers {evidence.layers()} at once; {alone} name a layer alone.")
    print(f"From the weights alone: layers {surgery.detect(model).layers}.")


if __name__ == "__main__":
    main()
