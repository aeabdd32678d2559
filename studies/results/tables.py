"""python -m studies.results.tables: write the stored cells into the docs, between their markers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from studies.results.cells import TABLES, Cell, NotMeasuredError
from studies.results.edited_models import MODELS, ROOT, TITLES, Edited
from surgery.base import spell_layers

Rows = Iterator[Iterable[object]]


def _name(edited: Edited) -> str:
    return f"{TITLES[edited.model]}, {TITLES[edited.editor]}" + ", zsRE" * (edited.source == "zsre")


def _total(cells: Iterable[Cell]) -> Counter[str]:
    total = Counter[str]()
    for cell in cells:
        total.update({name: value for name, value in cell.result.items() if isinstance(value, int)})
    return total


def _of(part: int, whole: int) -> str:
    return f"{part}/{whole}" if whole else "not run"


def _done(cells: Iterable[Cell]) -> list[Cell]:
    """The cells that the present code has measured."""
    if not (done := [cell for cell in cells if cell.is_current]):
        raise NotMeasuredError
    return done


def _scores(cells: list[Cell]) -> Rows:
    yield "edits", "given", "survive", "KL from the original", "others kept", "their KL"
    for above, cell in zip([None, *(cell.given["edited"] for cell in cells)], cells, strict=False):
        got, edited = cell.result, cell.given["edited"]
        yield (
            f"{_name(edited)}, {len(edited.facts)}" * (edited != above),
            cell.label + " (other layers)" * (not got["layers_right"]),
            _of(got["survive"], got["took"]),
            f"{got['kl']:.2f}",
            _of(got["kept"], got["count"]),
            f"{got['kept_kl']:.2f}",
        )


def coverage() -> Rows:
    yield "group", "cells measured", "processor"
    for name, cells in TABLES.items():
        processors = [cell.result["processor"] for cell in cells if cell.is_current]
        yield f"`{name}`", _of(len(processors), len(cells)), "; ".join(dict.fromkeys(processors))


def headline() -> Rows:
    yield "", *(TITLES[model] for model in MODELS)
    blind = [cell for cell in _done(TABLES["reversal"] + TABLES["twenty"]) if cell.label == "no base"]
    blind = [cell for cell in blind if cell.given["edited"].editor != "ft"]
    totals = [_total(cell for cell in blind if cell.given["edited"].model == model) for model in MODELS]
    yield "undone edits that survive", *(_of(total["survive"], total["took"]) for total in totals)
    yield "other edits that answer as before", *(_of(total["kept"], total["count"]) for total in totals)
    for base, label in ((False, "from the model alone"), (True, "with the base")):
        totals = [_total(_audits("20", base, model)) for model in MODELS]
        yield f"subjects that `audit` names, {label}", *(_of(total["named"], total["edits"]) for total in totals)


def reversal() -> Rows:
    return _scores(_done(TABLES["reversal"] + TABLES["twenty"]))


def paper() -> Rows:
    groups = ("reversed, rephrase", "reversed, edit prompt", "remaining, rephrase", "remaining, edit prompt")
    yield "editor", "method", *groups, "survive"
    done = _done(TABLES["paper"])
    for cell in TABLES["paper"]:
        scores = ["not run", *[""] * len(groups)]
        if cell in done:
            pairs = zip(cell.result["agree"], cell.result["kl"], strict=True)
            scores = [*(f"{100 * agree:.0f} / {kl:.2f}" for agree, kl in pairs), cell.result["survive"]]
        yield TITLES[cell.given["edited"].editor], cell.label, *scores


def verdicts() -> Rows:
    yield "reversals", "verdict", "edits", "of which survive"
    for label, names in (("as they come", ("reversal", "twenty")), ("too weak on purpose", ("weak",))):
        count = Counter[tuple[str, bool]]()
        for cell in _done(cell for name in names for cell in TABLES[name]):
            for line in cell.result["verdicts"]:
                word = f"`{line['verdict']}`" + ", probably gone" * line["probably_gone"]
                count[word, line["survives"]] += line["count"]
        for at, word in enumerate(dict.fromkeys(word for (word, _), _ in count.most_common())):
            yield label * (not at), word, count[word, True] + count[word, False], count[word, True]


def derived() -> Rows:
    yield "made from GPT-2 by", "status", "kind", "status with five edits on top", "named"
    for plain, edited in zip(TABLES["derived"][::2], TABLES["derived"][1::2], strict=True):
        alone, both = plain.result, edited.result
        yield plain.given["name"], alone["status"], ", ".join(alone["kinds"]), both["status"], _of(both["named"], 5)


def clean() -> Rows:
    yield "model", "finds"
    done = _done(TABLES["clean"])
    for cell in TABLES["clean"]:
        title = TITLES[cell.given["model"]] + ", through bfloat16" * cell.given["rounded"]
        yield title, cell.result["finds"] if cell in done else "not run"


def detection() -> Rows:
    yield "model", "edits", "layers right", "by weights alone", "edits found", "false alarms"
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for cell in sorted(_done(TABLES["detection"]), key=lambda cell: MODELS.index(cell.given["model"])):
        edited = cell.given["edited"]
        kind = f"{len(edited.facts)} by {TITLES[edited.editor]}" if edited else "none"
        groups.setdefault((TITLES[cell.given["model"]], kind), []).append(cell.result)
    for (model, kind), results in groups.items():
        wrong = [
            spell_layers(got["layers"]) + " for " + spell_layers(got["true"])
            for got in results
            if got["layers"] and got["layers"] != got["true"] and got["true"]
        ]
        right, alone = (
            _of(sum(got[key] == got["true"] for got in results), len(results)) for key in ("layers", "alone")
        )
        found, edits, alarms, unedited = (
            sum(got[key] for got in results) for key in ("found", "edits", "alarms", "unedited")
        )
        note = f" (named {'; '.join(wrong)})" * bool(wrong)
        yield model, kind, right + note, alone, _of(found, edits) * bool(edits), _of(alarms, unedited) * bool(unedited)


def _audits(label: str | None, base: bool, model: str) -> list[Cell]:
    return [
        cell
        for cell in TABLES["audit"]
        if label in (None, cell.label) and cell.given["with_base"] == base and cell.given["edited"].model == model
        if cell.is_current
    ]


def audit() -> Rows:
    columns = [(base, model) for base in (False, True) for model in MODELS]
    yield "", *(TITLES[model] + ", with the base" * base for base, model in columns)

    def line(title: str, label: str | None, part: str, whole: str | None, editor: str | None = None) -> list[str]:
        chosen = [
            [c for c in _audits(label, *column) if editor in (None, c.given["edited"].editor)] for column in columns
        ]
        counts = [(_total(cells)[part], _total(cells)[whole] if whole else len(cells)) for cells in chosen]
        return [title, *(_of(*pair) if cells else "not run" for pair, cells in zip(counts, chosen, strict=True))]

    yield line("checkpoints whose layers are right", None, "layers_right", None)
    for editor in ("rome", "memit"):
        yield line(f"named, of 20 {TITLES[editor]} edits", "20", "named", "edits", editor)
    yield line("named, of 100 MEMIT edits", "100", "named", "edits")
    yield line("named, of single edits and trigger words", "single", "named", "edits")
    yield line("finds that hold no invented word", None, "faithful", "finds")
    yield line("finds that set off no edit", None, "false", "finds")
    yield line("named ones whose text is the whole subject", None, "exact", "named")
    yield line("named ones whose answer is in the first three", None, "answered", "named")
    for editor in ("rome", "memit"):
        yield line(f"{TITLES[editor]} edits left after undoing all finds", "20", "left", "took", editor)


def components() -> Rows:
    got = TABLES["anatomy"][0].result
    yield "top components", *got["share"]["rank"]
    for title, values in (
        ("share of the true update", got["share"]["share"]),
        ("the same for a random change", got["share"]["chance"]),
        ("share of the output at edited subjects", got["flow"]["facts"]),
        ("the same at ordinary subjects", got["flow"]["controls"]),
    ):
        yield title, *(f"{value:.0%}" for value in values)


def gates() -> Rows:
    got = TABLES["anatomy"][0].result
    sparsity, pruning, overlap = got["sparsity"], got["pruning"], got["overlap"]
    yield "measure", "value", "baseline"
    both = [", ".join(f"{value:.2f}" for value in sparsity[name]) for name in ("gini", "gini_vectors")]
    yield "Gini of the changes to U and V", both[0], f"{both[1]}, the vectors themselves"
    tenth = [value for value, percent in zip(pruning["reversal"], pruning["percent"], strict=True) if percent == 10]
    yield "reversal with the strongest 10% of the changes", f"{tenth[0]:.0%}", f"{tenth[1]:.0%}, with a random 10%"
    yield "Jaccard overlap of two facts' gates", f"{overlap['mean'][0]:.3f}", f"{overlap['shuffled'][0]:.3f}, shuffled"
    yield (
        "KL on other facts when one is reversed",
        f"{got['harm']['others']:.3f}",
        f"{got['harm']['own']:.2f}, on that one",
    )


def _markdown(match: re.Match[str]) -> str:
    makers = (coverage, headline, reversal, paper, verdicts, detection, audit, clean, derived, components, gates)
    try:
        head, *body = (list(map(str, row)) for row in {maker.__name__: maker for maker in makers}[match[1]]())
    except NotMeasuredError:
        lines = ["This table has not been measured on the present code."]
    else:
        lines = [f"| {' | '.join(row)} |" for row in (head, *body)]
        lines.insert(1, "|---" * len(head) + "|")
    return "\n".join([f"<!-- table: {match[1]} -->", *lines, "<!-- end -->"])


if __name__ == "__main__":
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        text = re.sub(
            r"<!-- table: (\w+) -->.*?<!-- end -->", _markdown, page.read_text(encoding="utf-8"), flags=re.DOTALL
        )
        page.write_text(text, encoding="utf-8")
