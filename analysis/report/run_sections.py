"""The sections for a command's output folder."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from analysis.plots import axes, legend, short, style
from analysis.report.audit_sections import audit_sections
from analysis.report.loss_curves import loss_history
from analysis.report.parts import Section, Table, Verdict
from analysis.sparsity.concentration import gate_sparsity
from surgery import Patch

# These keys of a record have another name as a column.
_HEADINGS = {"reason": "why", "kl": "KL (nats)", "kl_before": "KL before", "kl_after": "KL after"}
_STAGES = {"fit": "How far the gates are from the local solution.", "epoch": "The loss, with noise."}


def run_sections(run: dict[str, Any], patch: Patch | None) -> Iterator[Section]:
    if run["command"] == "audit" or "audit" in run:
        yield from audit_sections(run.get("audit", run))
    if patch is None:
        return
    if run["command"] == "edit":
        yield _edits(run["facts"])
    else:
        yield from verdict_sections(run)
    if "demo" in run:
        yield _demo(run["demo"])
        if run["demo"].get("dial"):
            yield _dial(run["demo"]["dial"])
    if patch.gates:
        yield _gates(patch)
    if run.get("history"):
        history = loss_history(run["history"])
        present = [stage for stage in _STAGES if stage in set(history.table["stage"])]
        yield Section("Optimisation", pictures={_STAGES[at]: partial(history.plot, stage=at) for at in present})
    sizes = [
        vars(site) | {"factors": part.left.shape[1], "size of the change": float(part.dense().norm())}
        for site, part in patch.by_site.items()
    ]
    plain = {name: value for name, value in run.items() if not isinstance(value, dict | list)}
    settings = plain | run.get("settings", {}) | run.get("versions", {})
    rows = [{"name": name, "value": value} for name, value in settings.items()]
    tables = [Table(sizes, "The patch", cards=False), Table(rows, "Settings and versions", folded=True, cards=False)]
    yield Section("The run", tables=tables)


def verdict_sections(run: dict[str, Any], title: str = "Verdicts") -> Iterator[Section]:
    """Of a reversal's record, or a verification's."""
    if any("verdict" not in fact for fact in run["facts"]):
        yield _reached(run)
    elif run["facts"] or run.get("problems"):
        yield _verdicts(run, title)
    if kept := run.get("kept"):
        verdicts = [Verdict("held" if fact["held"] else "changed", fact["held"]) for fact in kept]
        note = f"{sum(fact['held'] for fact in kept)} of {len(kept)} held."
        yield Section("Facts to keep", note, [_table(verdicts, kept, "prompt", "before", "after", "kl", "reason")])


def _table(verdicts: list[Any], facts: list[dict[str, Any]], *keys: str) -> Table:
    """Each fact's verdict, and those of the keys that any fact has a value for."""
    shown = [key for key in keys if any(fact.get(key) is not None for fact in facts)]
    rows = [{_HEADINGS.get(key, key.replace("_", " ")): fact.get(key) for key in shown} for fact in facts]
    return Table([{"verdict": verdict} | row for verdict, row in zip(verdicts, rows, strict=True)])


def _verdicts(run: dict[str, Any], title: str) -> Section:
    """A run of the first release does not say whether it passed, and there `not edited` was no proof."""
    facts, passing = run["facts"], ("removed", "not edited") if "passed" in run else ("removed",)
    verdicts = [Verdict(fact["verdict"], fact["verdict"] in passing) for fact in facts]
    counts = Counter(fact["verdict"] for fact in facts)
    tally = ", ".join(f"{count} {word}" for word, count in counts.most_common()) or "no verdicts"
    if moved := sum(not fact["held"] for fact in run.get("kept", ())):
        tally += f"; {moved} of the facts to keep changed"
    outcome = {True: "The repair passed: ", False: "The repair did not pass: ", None: ""}[run.get("passed")]
    notes = [f"{outcome}{tally}.", *run.get("problems", ())]
    notes += dict.fromkeys(f"If {fact['verdict']}: {fact['advice']}" for fact in facts if fact.get("advice"))
    if drift := run.get("drift"):
        subjects, text = (math.inf if drift[name] is None else drift[name] for name in ("subjects", "text"))
        notes.append(f"Ordinary subjects moved by {subjects:.3f} nats, and plain text by {text:.3f}.")
    table = _table(verdicts, facts, "prompt", "injected", "before", "after", "push_left", "reason")
    return Section(title, " ".join(notes), [table])


def _reached(run: dict[str, Any]) -> Section:
    """For a run from before there were verdicts."""
    words = [{True: "reached", False: "not reached", None: "unchanged"}[fact["reached"]] for fact in run["facts"]]
    table = _table(words, run["facts"], "prompt", "before", "after", "reference", "kl_before", "kl_after")
    note = (
        f"{words.count('reached')} of {len(words)} facts reached the reference, by "
        f"{run['method']} on layers {run['layers']} at rank {run['rank']}. The reference is the edited model without "
        "its top singular components: a guess at the original. Reaching it does not show that an edit is gone."
    )
    nothing = "Nothing looked edited for these facts, so nothing was changed."
    return Section("Verdicts", note if run["layers"] else nothing, [table])


def _edits(facts: list[dict[str, Any]]) -> Section:
    verdicts = [Verdict("took" if fact["took"] else "did not take", fact["took"]) for fact in facts]
    table = _table(verdicts, facts, "prompt", "target", "efficacy", "paraphrase", "locality", "advice")
    return Section("Verdicts", f"{sum(fact['took'] for fact in facts)} of {len(facts)} edits took.", [table])


def _demo(demo: dict[str, Any]) -> Section:
    keys = ("group", "kind", "edited", "reversed", "count", "agreement", "kl")
    header = ("facts", "asked with", "false answers, edited", "false answers, reversed", "of", "agreement (%)", "KL")
    scores = [{name: row[key] for name, key in zip(header, keys, strict=True)} for row in demo["scores"]]
    lines = [
        {"fact": line["group"], "asked with": line["kind"], "prompt": line["prompt"], **line["answers"]}
        for line in demo["lines"]
    ]
    note = "The demo made the edits itself, so it can compare with the original."
    return Section("Against the original", note, [Table(scores), Table(lines, "Every answer", folded=True)])


def _dial(dial: dict[str, Any]) -> Section:
    def plot(ax: Axes) -> None:
        axes(ax, f"{short(dial['prompt'], 60)} …", f"strength of the edit of {short(dial['subject'])}", "probability")
        for at, (answer, curve) in enumerate(dial["answers"].items()):
            ax.plot(dial["strengths"], curve, label=short(answer), **style(at))
        legend(ax).set_ylim(0, 1.02)

    note = (
        "The demo split the change that it made into one edit for each subject. The other edits stay at full strength."
    )
    caption = "At strength 1 the model is as edited, and at 0 this one edit is switched off."
    return Section("One edit, dialled", note, pictures={caption: plot})


def _gates(patch: Patch) -> Section:
    found = gate_sparsity(patch)
    pictures: dict[str, Any] = {
        "Reversals of unedited subjects are concentrated too, so this is no sign of an edit.": found.plot,
        "The factors on the singular vectors' entries, after renormalising.": found.plot_gates,
        "The share of the change that lies in the top components.": found.plot_components,
        "The neurons whose weights change most. They need not have most effect.": found.plot_neurons,
    }
    shown = found.table.drop(columns="gini_vectors").rename(columns=lambda name: name.replace("_", " "))
    return Section("Gates", tables=[Table(shown.to_dict("records"))], pictures=pictures)
