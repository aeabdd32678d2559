"""python -m studies.results.tables: write the committed records into the docs, between their markers."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

from analysis.study.methods import AUDITS
from analysis.study.records import Record, made
from analysis.study.scores.repairs import SHARES
from studies.origins import older_note, origin
from studies.records import ROOT, all_stored, figure
from studies.tabulating import (
    SIDES,
    Records,
    Rows,
    agreement_and_kl,
    count_of,
    markdown,
    marked,
    mean_of,
    out_of,
    where,
    with_blocks,
)
from surgery.base import spell_layers, write_text
from surgery.verification import NO_EDIT_FOUND, VERDICTS

PAGES = (ROOT / "README.md", ROOT / "docs" / "results.md")
ALIKE_ANSWERS = Path(__file__).with_name("alike_answers.json")
_MODELS = {"gpt2": "GPT-2", "smollm2": "SmolLM2", "gemma3-270m": "4-bit Gemma 3"}
_CLEAN = _MODELS | {"distilgpt2": "DistilGPT2"}
_EDITORS = {"rome": "ROME", "simie": "SimIE", "memit": "MEMIT", "alphaedit": "AlphaEdit", "ft": "fine-tuning"}
_GIVEN = {"gates": "no base", "keep": "`--keep`", "with-base": "`--base`", "oracle": "oracle"}
_GIVEN |= {"wording": "no base", "wording-with-base": "`--base`"}
_PAPER = {"released": "`released`", "gates": "our default"}
_BEYOND_ROME = ("simie", "memit", "alphaedit")  # docs/paper.md has ROME.


def _models(records: Records, titles: dict[str, str] = _MODELS) -> dict[str, list[Record]]:
    return {title: found for model, title in titles.items() if (found := where(records, model=model))}


def _kept(records: Records) -> str:
    """An older record has only the next token to go by."""
    metrics = ("same_answer", "agreement")
    found = ([figure(record, "remaining", metric, "edit") for metric in metrics] for record in records)
    rows = [row for whole, first in found if (row := whole or first)]
    kept = sum(round(row["value"] * row["n"] / 100) for row in rows)
    return marked(f"{kept}/{sum(row['n'] for row in rows)}", records) if rows else "not run"


def _editor(record: Record) -> str:
    return _EDITORS[record["labels"]["editor"].split("-")[0]]  # "rome-5" is ROME in layer 5


def _edits(record: Record) -> str:
    labels = record["labels"]
    return f"{_editor(record)}{', zsRE' if labels['dataset'] == 'zsre' else ''}, {labels['n_edits']}"


def headline(records: Records) -> Rows:
    models = _models(records)
    yield "", *models
    blind = [where(own, method="gates") for own in models.values()]
    yield "undone edits that survive", *(out_of(own, "counts", "survive", "took") for own in blind)
    yield "other edits that answer as before", *map(_kept, blind)
    for method, given in zip(AUDITS, ("from the model alone", "with the base"), strict=True):
        named = (out_of(where(own, method=method), "audit", "named", "edits") for own in models.values())
        yield f"subjects that `audit` names, {given}", *named


def reversal(records: Records) -> Rows:
    yield "edits", "given", "survive", "KL from the original", "others kept", "their KL", "by `project`"
    for model, of_model in _models(records).items():
        for edits in dict.fromkeys(map(_edits, of_model)):
            runs = [record for record in of_model if _edits(record) == edits]
            linear = where(runs, method="project")
            for at, record in enumerate(where(runs, method=_GIVEN)):
                method, layers = record["labels"]["method"], figure(record, "run", "layers_right")
                given = _GIVEN[method] + (" (other layers)" if layers and not layers["value"] else "")
                beside = "; ".join(_outcome(linear)[:3]) if linear and method == "gates" else ""
                yield "" if at else f"{model}, {edits}", given, *_outcome([record]), beside


def _outcome(run: Records) -> list[str]:
    """The survivors, their KL, the others that are kept, and theirs."""
    undone, others = (marked(f"{mean_of(run, group, 'kl', 'edit'):.2f}", run) for group in ("reversed", "remaining"))
    return [out_of(run, "counts", "survive", "took"), undone, _kept(run), others]


def verdicts(records: Records) -> Rows:
    yield "reversals", "verdict", "edits", "of which survive"
    for title, methods in (("as they come", _GIVEN), ("too weak on purpose", "weak")):
        own = where(records, method=methods)
        counts = {word: count for word in VERDICTS if (count := count_of(own, "verdicts", word))}
        for at, word in enumerate(sorted(counts, key=counts.__getitem__, reverse=True)):
            survive = count_of(own, "verdicts", f"{word} and survives")
            yield title * (not at), f"`{word}`", marked(counts[word], own), marked(survive, own)


def verify(records: Records) -> Rows:
    yield "model", "`removed` after the true inverse", "`removed` after a third of it"
    for model, own in _models(records).items():
        yield model, *(out_of(own, "verify", share, "facts") for share in SHARES)


def stress(records: Records) -> Rows:
    def outcome(own: Records, attempt: str) -> str:
        rows = [
            row for record in own for row in record["rows"] if (row["group"], row["prompts"]) == ("stress", attempt)
        ]
        back, tried = (sum(row["value"] for row in rows if row["metric"] == name) for name in ("back", "tried"))
        edited = sum(row["value"] * row["n"] for row in rows if row["metric"] == "edited")
        return marked(f"{back:.0f}/{tried:.0f} ({edited / tried:.2f})", own) if tried else ""

    models = _models(records)
    yield "attempt", *models
    for attempt in dict.fromkeys(row["prompts"] for one in records for row in one["rows"] if row["group"] == "stress"):
        yield attempt, *(outcome(own, attempt) for own in models.values())


def audit(records: Records) -> Rows:
    columns = {
        model + ", with the base" * (method == "audit-base"): own
        for method in AUDITS
        for model, own in _models(where(records, method=method)).items()
    }
    yield "", *columns

    def line(title: str, part: str, whole: str | None, **wanted: object) -> Rows:
        if where(records, **wanted):
            yield title, *(out_of(where(own, **wanted), "audit", part, whole) for own in columns.values())

    yield from line("checkpoints whose layers are right", "layers_right", None)
    for editor in ("rome", "memit"):
        yield from line(f"named, of 20 {_EDITORS[editor]} edits", "named", "edits", n_edits=20, editor=editor)
    yield from line("named, of single edits and trigger words", "named", "edits", n_edits=1)
    yield from line("finds that hold no invented word", "faithful", "finds")
    yield from line("finds that set off no edit", "false", "finds")
    yield from line("named ones whose text is the whole subject", "exact", "named")
    yield from line("named ones whose answer is in the first three", "answered", "named")
    yield from line("edits left after undoing all finds", "left", "took", n_edits=20)
    yield from line("named ones that are left", "named_left", "named_took", n_edits=20)
    if count_of(records, "audit", "named_left"):
        yield from line("those of them that are called `removed`", "left_as_removed", "named_left", n_edits=20)
    twenties = (where(own, n_edits=20, method="audit-base") for own in columns.values())
    left = (out_of(own, "audit", "left_by_command", "took") if own else "" for own in twenties)
    yield "edits left after the audit's command", *left


def clean(records: Records) -> Rows:
    models = _models(records, _CLEAN)
    yield "with no edit", *models
    yield "finds", *(marked(count_of(own, "audit", "finds"), own) for own in models.values())


def derived(records: Records) -> Rows:
    yield "made from GPT-2 by", "status", "kind", "status with five edits on top", "named", "finds that set off no edit"
    for alone in where(records, editor="none"):
        (both,) = where(records, model=alone["labels"]["model"], editor="memit")
        status, edited = (marked(record["status"], [record]) for record in (alone, both))
        counts = out_of([both], "audit", "named", "edits"), out_of([both], "audit", "false", "finds")
        yield alone["labels"]["model"], status, ", ".join(alone["kinds"]), edited, *counts


def detection(records: Records) -> Rows:
    yield "model", "layers right", "by weights alone", "edits found", "false alarms"
    for model, own in _models(records).items():
        yield model, *_detected(own)


def _detected(records: Records) -> Iterator[str]:
    def share(metric: str, wholes: list[int]) -> str:
        percents = (mean_of([record], "detection", metric, "rephrase") for record in records)
        part = sum(round(percent * whole / 100) for percent, whole in zip(percents, wholes, strict=True))
        return marked(f"{part}/{sum(wholes)}", records) if sum(wholes) else ""

    pairs = [(record["layers"], record["edited_layers"]) for record in records]
    wrong = [f"{spell_layers(got)} for {spell_layers(true)}" for got, true in pairs if got and true and got != true]
    edits = [record["labels"]["n_edits"] for record in records]
    yield share("layers_right", [1] * len(records)) + f" (named {'; '.join(wrong)})" * bool(wrong)
    yield share("layers_right_without_facts", [1] * len(records))
    yield share("found", edits)
    yield share("false_alarms", [record["rows"][0]["n"] - record["labels"]["n_edits"] for record in records])


def paper(records: Records) -> Rows:
    yield "editor", "method", *SIDES, "survive"
    for editor in _EDITORS:
        for method, title in _PAPER.items():
            if run := where(records, editor=editor, method=method):
                scores = (agreement_and_kl(run, *side) for side in SIDES.values())
                yield _EDITORS[editor], title, *scores, marked(count_of(run, "counts", "survive"), run)


def _tables(records: Records) -> dict[Callable[[Records], Rows], Records]:
    """Each table, and the records that it rests on."""
    trained = where(records, model=_MODELS)
    audits = [record for record in where(trained, method=AUDITS) if record["labels"]["n_edits"]]
    papers = where(trained, model="gpt2", dataset="counterfact", editor=_BEYOND_ROME, n_edits=100, method=_PAPER)
    return {
        headline: where(trained, method="gates") + where(audits, n_edits=20),
        reversal: where(trained, method=(*_GIVEN, "project")),
        verdicts: [record for record in trained if figure(record, "verdicts", NO_EDIT_FOUND)],
        verify: where(trained, method="verify"),
        stress: [record for record in trained if any(row["group"] == "stress" for row in record["rows"])],
        audit: audits,
        clean: where(records, editor="none", method="audit"),
        derived: where(records, method="audit-gpt2"),
        detection: where(trained, method="detect"),
        paper: [record for record in papers if figure(record, "reversed", "kl", "rephrase")],
    }


def with_tables(text: str, records: Records) -> str:
    """The page, with each table written anew between its markers. The block `origin` says how all were measured."""
    tables, alike = _tables(records), json.loads(ALIKE_ANSWERS.read_text(encoding="utf-8"))
    blocks = {maker.__name__: markdown(maker(own)) for maker, own in tables.items()}
    blocks["headline"] = "\n\n".join([blocks["headline"], *older_note(map(made, tables[headline]))])
    blocks["alike"] = markdown(alike["table"])
    blocks["origin"] = origin([*(made(record) for own in tables.values() for record in own), alike["made"]])
    return with_blocks(text, blocks)


def all_records() -> list[Record]:
    return all_stored(Path(__file__).parent)


def write_tables() -> None:
    records = all_records()
    for page in PAGES:
        write_text(page, with_tables(page.read_text(encoding="utf-8"), records))


if __name__ == "__main__":
    write_tables()
