"""One function for each kind of cell. Each returns plain numbers."""

from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch

import analysis
import surgery
from analysis.study.audits import audit_counts
from analysis.study.draws import subject_key
from studies.results.derived_models import derived, derived_and_edited
from studies.results.edited_models import GPT2, ROOT, WORK, Edited, drawn, loaded
from surgery.model import Adapter
from surgery.scoring import kl_divergence

_QUIET: dict[str, Any] = {"report": False, "progress": False}


def _ask(model: Any, facts: list[surgery.Fact]) -> tuple[torch.Tensor, torch.Tensor]:
    """On the edit prompts: the next token's logits, and whether the whole injected answer follows."""
    adapter = Adapter(model)
    prompts = [adapter.encoder.asking(fact) for fact in facts]
    parts = adapter.read([prompt.row() for prompt in prompts]).logits.split([len(p.target) for p in prompts])
    said = [tuple(part.argmax(1).tolist()) == prompt.target for part, prompt in zip(parts, prompts, strict=True)]
    return torch.stack([part[0] for part in parts]), torch.tensor(said)


def _next(model: Any, facts: list[surgery.Fact]) -> torch.Tensor:
    adapter = Adapter(model)
    return adapter.read([adapter.encoder.prompt(fact.prompt, fact.subject).row() for fact in facts]).logits


def _rephrases(facts: list[surgery.Fact]) -> list[surgery.Fact]:
    return [fact.rephrased().alone() for fact in facts]


def reversal(edited: Edited, oracle: bool = False, keep: bool = False, **options: Any) -> dict[str, Any]:
    """Reverse the first half from one rephrase each. The `oracle` makes only the second half's edits.

    Fine-tuning is tied to its wording, so it is reversed from the edit prompts. `keep` gets the others' rephrases.
    """
    (chosen, kept), model = edited.halves, loaded(edited.model)
    given = [fact.alone() for fact in chosen] if edited.editor == "ft" else _rephrases(chosen)
    # One subject cannot be both undone and kept, and zsRE repeats some.
    listed = _rephrases([fact for fact in kept if subject_key(fact) not in map(subject_key, chosen)])
    original, true_already = _ask(model, chosen)
    result = None
    with edited.applied():
        took, (before, _) = _ask(model, chosen)[1] & ~true_already, _ask(model, kept)
        if not oracle:
            result = surgery.reverse(model, given, keep=listed if keep else None, progress=False, **options)
            with result.patch.applied(model):
                (now, said), (after, _) = _ask(model, chosen), _ask(model, kept)
    if result is None:
        with replace(edited, start=edited.stop - len(kept)).applied():
            (now, said), (after, _) = _ask(model, chosen), _ask(model, kept)
    survives = (said & ~true_already).tolist()
    verdicts = Counter(
        (fact.verdict, (fact.reason or "").startswith("Probably gone"), left)
        for fact, left, did in zip(result.facts if result else (), survives, took, strict=False)
        if did
    )
    return {
        "count": len(chosen),
        "took": int(took.sum()),
        "survive": sum(survives),
        "agree": int((now.argmax(1) == original.argmax(1)).sum()),
        "kl": float(kl_divergence(original, now).mean()),
        "kept": int((after.argmax(1) == before.argmax(1)).sum()),
        "kept_kl": float(kl_divergence(before, after).mean()),
        "layers_right": result is None or result.layers == edited.patch.layers,
        "verdicts": [
            {"verdict": word, "probably_gone": gone, "survives": left, "count": count}
            for (word, gone, left), count in verdicts.items()
        ],
    }


def paper(edited: Edited, **options: Any) -> dict[str, Any]:
    """The paper's measures: agreement and KL, on rephrases and on edit prompts. All are told the layers."""
    (chosen, kept), model = edited.halves, loaded(edited.model)
    groups = [_rephrases(chosen), chosen, _rephrases(kept), kept]
    baselines = [_next(model, group) for group in groups[:2]]
    true_already = _ask(model, chosen)[1]
    with edited.applied():
        baselines += [_next(model, group) for group in groups[2:]]
        with surgery.reverse(model, groups[0], edited.patch.layers, **options, **_QUIET).patch.applied(model):
            pairs = list(zip(baselines, (_next(model, group) for group in groups), strict=True))
            survive = int((_ask(model, chosen)[1] & ~true_already).sum())
    agreements = [float((was.argmax(1) == now.argmax(1)).float().mean()) for was, now in pairs]
    return {"agree": agreements, "kl": [float(kl_divergence(*pair).mean()) for pair in pairs], "survive": survive}


def detection(model: str, edited: Edited | None, unedited: int) -> dict[str, Any]:
    facts = edited.facts if edited else []
    candidates = _rephrases([*facts, *drawn("counterfact").unrelated[:unedited]])
    with edited.applied() if edited else nullcontext(loaded(model)) as suspect:
        found, alone = surgery.detect(suspect, candidates, answers=False, progress=False), surgery.detect(suspect)
    flags = [fact.edited for fact in found.facts]
    return {
        "true": edited.patch.layers if edited else [],
        "layers": found.layers,
        "alone": alone.layers,
        "found": sum(flags[: len(facts)]),
        "edits": len(facts),
        "alarms": sum(flags[len(facts) :]),
        "unedited": unedited,
    }


def audit(edited: Edited, with_base: bool) -> dict[str, Any]:
    """Of 20 edits, all finds are then reversed, and the edits that are left are counted."""
    base, patch = edited.model if with_base else None, edited.patch
    with edited.applied() as model:
        found = surgery.audit(model, base, progress=False)
        counts: dict[str, Any] = audit_counts(model, found, edited.facts, patch)
        counts["took"] = counts["left"] = int(_ask(model, edited.facts)[1].sum())
        if len(edited.facts) == 20 and found.facts:
            repair = surgery.reverse(model, found.edited, base=base, likely_layers=found.layers, **_QUIET).patch
            with repair.applied(model):
                counts["left"] = int(_ask(model, edited.facts)[1].sum())
    return counts | {"layers": found.layers}


def clean_audit(model: str, rounded: bool) -> dict[str, Any]:
    """The `rounded` copy has been through bfloat16."""
    suspect = surgery.load(model, device="cpu")
    for part in suspect.parameters() if rounded else ():
        part.data.copy_(part.data.bfloat16())
    found = surgery.audit(suspect, progress=False)
    return {"finds": len(found.facts), "layers": found.layers, "status": found.status}


def derived_audit(name: str, edits: int) -> dict[str, Any]:
    """An audit, against GPT-2, of a model that was made from it in one of the usual ways, and then edited or not."""
    home, facts = WORK / "derived", list(drawn("counterfact").edits[:edits])
    folder = derived_and_edited(home, name, facts, corpus_tokens=3072) if edits else derived(home, name)
    found = surgery.audit(surgery.load(folder, device="cpu"), GPT2, progress=False)
    named = sum(any(fact.subject.split()[-1] in find.subject.split() for find in found.facts) for fact in facts)
    return {"status": found.status, "kinds": found.kinds, "named": named, "finds": len(found.facts)}


def anatomy(edited: Edited) -> dict[str, Any]:
    """Where the edits sit, and how sparse and how separable the gates are. It draws the picture too."""
    from matplotlib.figure import Figure

    facts, patch, ranks = edited.halves[0], edited.patch, [16, 64, 128, 256]
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    with edited.applied() as model:
        share, flow = analysis.update_share(model, patch).table, analysis.component_flow(model, facts, patch.layers[0])
        result = surgery.reverse(model, _rephrases(facts), patch.layers, **_QUIET)
        pruning = analysis.pruning_curve(model, result, facts[:25], (1, 3, 10, 30, 100))
        singles = analysis.reverse_each(model, _rephrases(facts[:4]), patch.layers, rank=result.rank, **_QUIET)
        harm = analysis.interference(model, facts[:20], singles).table
    flow.plot(left), pruning.plot(right)
    figure.savefig(ROOT / "docs" / "where-edits-live.png", dpi=110)
    return {
        "share": share[share["rank"].isin(ranks)].to_dict("list"),
        "flow": flow.table[flow.table["rank"].isin(ranks)].to_dict("list"),
        "sparsity": analysis.gate_sparsity(result).table.to_dict("list"),
        "pruning": pruning.table.to_dict("list"),
        "overlap": analysis.gate_overlap(singles).table.to_dict("list"),
        "harm": {"own": harm["own"].mean(), "others": harm["others_mean"].mean()},
    }
