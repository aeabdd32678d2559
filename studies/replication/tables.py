"""python -m studies.replication.tables: write the committed records into docs/paper.md, and draw its plot."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from analysis.plots import axes, legend, style
from analysis.study.records import made
from studies.origins import origin
from studies.records import ROOT, all_stored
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
from surgery.base import write_text

PAGE, PLOT = ROOT / "docs" / "paper.md", ROOT / "docs" / "many-edits.png"
_METHODS = {
    "original": "original",
    "edited": "edited",
    "reference": "reference",
    "reedit": "Alpha-Reverse",
    "method-reedit": "Method-Reverse",
    "released": "`released`",
    "gates": "our default",
    "oracle": "oracle",
}
_ABLATIONS = {
    "short": "nothing",
    "no-ref": "L_ref",
    "no-int": "L_int",
    "no-renorm": "renormalisation",
    "no-noise": "noise",
    "v-only": "the gates on U",
    "u-only": "the gates on V",
}
_TASKS = {"sst2": "SST-2", "mrpc": "MRPC", "mmlu": "MMLU", "rte": "RTE", "cola": "CoLA", "nli": "NLI"}

# These are Jiang et al.'s figures for Reverse-50 after ROME in GPT2-XL on CounterFact, in the order of SIDES.
_THEIRS = {
    "edited": ("21/3.18", "0/7.32", "", ""),
    "reedit": ("85/0.13", "", "85/0.11", ""),
    "method-reedit": ("87/0.12", "", "77/0.47", ""),
    "released": ("96/0.02", "59/0.66", "74/0.50", "89/0.59"),
    "no-ref": ("21/3.18", "", "100/0.00", ""),
    "no-int": ("65/0.50", "", "23/3.35", ""),
    "no-renorm": ("95/0.02", "", "61/0.85", ""),
    "no-noise": ("", "54/0.80", "", ""),
}


def _scores(records: Records, title: str, methods: Mapping[str, str], theirs: Mapping[str, Sequence[str]]) -> Rows:
    yield title, *SIDES, "survive"
    for method, name in methods.items():
        if runs := where(records, method=method):
            ours = [agreement_and_kl(runs, *side) for side in SIDES.values()]
            beside = [f" ({text})" if text else "" for text in theirs.get(method, [""] * len(SIDES))]
            yield name, *map(str.__add__, ours, beside), out_of(runs, "counts", "survive", "took")


def reverse_50(records: Records) -> Rows:
    return _scores(records, "GPT-2, Reverse-50", _METHODS, _THEIRS)


def reverse_1(records: Records) -> Rows:
    return _scores(records, "GPT-2, Reverse-1", _METHODS, {})


def medium(records: Records) -> Rows:
    return _scores(records, "GPT-2 medium, Reverse-50", _METHODS, {})


def ablations(records: Records) -> Rows:
    return _scores(records, "left out", _ABLATIONS, _THEIRS)


def continuation(records: Records) -> Rows:
    yield "", "first token", "next ten"
    for record in records:
        shares = (mean_of([record], "reversed", metric, "edit") for metric in ("agreement", "continuation"))
        yield _METHODS[record["labels"]["method"]], *(marked(f"{share:.0f}", [record]) for share in shares)


def tasks(records: Records) -> Rows:
    yield "", *_TASKS.values()
    yield "chance", *(f"{mean_of(records, 'tasks', 'f1_chance', task):.0f}" for task in _TASKS)
    for record in records:
        scores = (mean_of([record], "tasks", "f1", task) for task in _TASKS)
        yield _METHODS[record["labels"]["method"]], *(marked(f"{score:.0f}", [record]) for score in scores)


def many_edits(records: Records) -> Rows:
    yield "edits", "method", "layers right", "survive", "called `removed`", "others kept", "KL from the original"
    for record in records:
        labels, run = record["labels"], [record]
        is_ours = labels["method"] == "gates"
        yield (
            f"{labels['n_edits']:,}",
            _METHODS[labels["method"]],
            marked("yes" if mean_of(run, "run", "layers_right") else "no", run) if is_ours else "",
            out_of(run, "counts", "survive", "took"),
            marked(count_of(run, "verdicts", "removed"), run) if is_ours else "",
            marked(f"{_kept_share(run):.1f}%", run),
            marked(f"{mean_of(run, 'reversed', 'kl', 'edit'):.2f}", run),
        )


def _kept_share(run: Records) -> float:
    return mean_of(run, "remaining", "same_answer", "edit")


def _surviving_share(run: Records) -> float:
    return 100 * count_of(run, "counts", "survive") / max(1, count_of(run, "counts", "took"))


def plot(records: Records) -> Figure:
    """Both panels show the whole range, so that a few points do not look like a collapse."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    counts = sorted({record["labels"]["n_edits"] for record in records})
    panels = {"Undone edits that survive": _surviving_share, "Other edits that answer as before": _kept_share}
    for ax, (title, share) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes(ax, title, "edits in the model", "%")
        for at, method in enumerate(("gates", "oracle")):
            shares = [share(where(records, method=method, n_edits=count)) for count in counts]
            ax.plot(counts, shares, label=_METHODS[method], linestyle="--" if at else "-", **style(at))
        ax.set(xscale="log", xticks=counts, xticklabels=[f"{count:,}" for count in counts], ylim=(-4, 104))
        ax.minorticks_off()
        legend(ax)
    return figure


def _tables(records: Records) -> dict[Callable[[Records], Rows], Records]:
    """Each table, and the records that it rests on."""
    fifty = where(records, model="gpt2", editor="rome", n_reversed=50)
    return {
        reverse_50: where(fifty, method=tuple(method for method in _METHODS if method != "original")),
        reverse_1: where(records, n_reversed=1),
        medium: where(records, model="gpt2-medium"),
        ablations: where(fifty, method=_ABLATIONS),
        continuation: where(fifty, method=("edited", "released", "gates")),
        tasks: where(fifty, method=("original", "edited", "released", "gates")),
        many_edits: where(records, editor="memit"),
    }


def with_tables(page: str, records: Records) -> str:
    tables = _tables(records)
    blocks = {maker.__name__: markdown(maker(used)) for maker, used in tables.items()}
    return with_blocks(page, blocks | {"origin": origin(made(one) for used in tables.values() for one in used)})


def write_page() -> None:
    records = all_stored(Path(__file__).parent)
    write_text(PAGE, with_tables(PAGE.read_text(encoding="utf-8"), records))
    plot(_tables(records)[many_edits]).savefig(PLOT, dpi=110)


if __name__ == "__main__":
    write_page()
