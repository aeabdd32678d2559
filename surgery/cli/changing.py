"""The commands that write a patch and a model."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from surgery.base.errors import check_choice, check_number
from surgery.base.files import check_output
from surgery.base.names import METHODS, parse_layers
from surgery.base.runs import PATCH_FILE
from surgery.base.settings import overridden
from surgery.base.text import read_corpus
from surgery.cli import options as o
from surgery.cli.shell import say, show_table, tell
from surgery.editors.settings import check_layer_count, preset_for
from surgery.facts.reading import read_facts
from surgery.reversal.settings import reverse_settings


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the reversal's patch and run.json here.")] = None,
    force: o.Force = False,
    device: o.Device = None,
) -> None:
    """Edit 20 facts into SmolLM2-135M, and reverse half of them."""
    if out:
        check_output(out, force)
    tell("Loading SmolLM2-135M. The first run fetches and converts it.")
    model = o.load_model("smollm2-135m", device, None, None, None, False)
    from surgery.demo import STATES, run_demo
    from surgery.runs import write_run

    made = run_demo(model, tell)
    for group in ("reversed", "kept"):
        lines = [line for line in made.lines if line.group == group]
        rows = [(line.kind, line.prompt, *(line.answers[state] for state in STATES)) for line in lines]
        show_table(("asked with", "prompt", *STATES), rows, f"{group.capitalize()} facts")
    columns = ("facts", "asked with", "false answer, edited", "false answer, reversed", "agreement %", "KL")
    scores = [
        (
            row["group"],
            row["kind"],
            *(f"{row[state]} of {row['count']}" for state in STATES[1:]),
            row["agreement"],
            row["kl"],
        )
        for row in made.scores()
    ]
    show_table(columns, scores, "Against the original (reversed facts) or the edited model (kept facts)")
    say(f"Found layers {made.result.layers} and rank {made.result.rank}.")
    if out:
        record = {"command": "demo", "model": "smollm2-135m", "seed": 0, **made.result.record(), "demo": made.record()}
        write_run(out, model, made.result.patch, record, patch_only=False)


def edit(
    model: o.ModelName,
    file: o.FactsFile,
    out: o.Out,
    editor: Annotated[str, Option(help="rome, simie, memit or alphaedit.")] = "rome",
    layers: Annotated[str | None, Option(help="Such as 5, 4-8 or 3,5. Default: the preset's.")] = None,
    corpus: o.Corpus = None,
    preset: Annotated[str | None, Option(help="A model's settings, such as llama-3. Default: its own.")] = None,
    settings: o.Settings = None,
    force: o.Force = False,
    patch_only: o.PatchOnly = False,
    device: o.Device = None,
    device_map: o.DeviceMap = None,
    dtype: o.Dtype = None,
    bos: o.Bos = None,
    trust: o.Trust = False,
    skip_invalid: o.SkipInvalid = False,
    encoding: o.Encoding = None,
) -> None:
    """Edit facts into a model."""
    changes, chosen = o.parse_settings(settings), None if layers is None else parse_layers(layers)
    overridden(preset_for(editor, preset or "scaled", 1)[1], changes)
    check_layer_count(editor, chosen or [0])
    _check_paths(out, force, model, file, corpus)
    facts = read_facts(file, skip_invalid=skip_invalid, encoding=encoding, need_targets=True)
    loaded = o.load_model(model, device, device_map, dtype, bos, trust)
    from surgery.editors.editor import edit

    with _resumable(out) as work:
        result = edit(loaded, facts, editor, chosen, preset=preset, corpus=corpus, checkpoint=work, **changes)
        _finish(out, loaded, result, patch_only, command="edit", model=model, corpus=corpus and str(corpus), seed=0)
    rows = [(f.prompt, f.target, f.took, f.efficacy, f.paraphrase, f.locality) for f in result.facts]
    show_table(("prompt", "target", "took", "efficacy", "paraphrase", "locality"), rows)
    means = ", ".join(f"{name} {value:.2f}" for name, value in list(result.scores.items())[1:] if value is not None)
    say(f"{sum(fact.took for fact in result.facts)} of {len(facts)} edits took, on layers {result.layers}: {means}.")


def reverse(
    model: o.ModelName,
    file: o.FactsFile,
    out: o.Out,
    layers: Annotated[str, Option(help="Such as 5, 4-8, or auto.")] = "auto",
    method: Annotated[str, Option(help="gates, project, reedit or global.")] = "gates",
    rank: Annotated[str | None, Option(help="A number, or auto. Default: auto, or the preset's.")] = None,
    preset: Annotated[str, Option(help="default, paper or released.")] = "default",
    seed: Annotated[int, Option(help="For the noise and the order of the facts.")] = 0,
    corpus: o.Corpus = None,
    settings: o.Settings = None,
    force: o.Force = False,
    patch_only: o.PatchOnly = False,
    device: o.Device = None,
    device_map: o.DeviceMap = None,
    dtype: o.Dtype = None,
    bos: o.Bos = None,
    trust: o.Trust = False,
    skip_invalid: o.SkipInvalid = False,
    encoding: o.Encoding = None,
) -> None:
    """Undo the edits of these facts, and keep all others."""
    changes, chosen = o.parse_settings(settings), layers if layers == "auto" else parse_layers(layers)
    check_choice("--method", method, METHODS)
    check_number("--seed", seed)
    size = int(rank) if rank and rank.isdecimal() else rank
    if size not in (None, "auto"):
        check_number("--rank", size, 1, whole=True)
    reverse_settings(preset, 1, changes)
    _check_paths(out, force, model, file, corpus)
    facts = read_facts(file, skip_invalid=skip_invalid, encoding=encoding)
    loaded = o.load_model(model, device, device_map, dtype, bos, trust)
    from surgery.reversal.reversing import reverse

    how: dict[str, Any] = {"preset": preset, "seed": seed, "corpus": corpus and str(corpus)}
    with _resumable(out) as work:
        result = reverse(loaded, facts, chosen, method=method, rank=size, checkpoint=work, **how, **changes)
        _finish(out, loaded, result, patch_only, command="reverse", model=model, **how)
    reached = sum(bool(fact.reached) for fact in result.facts)
    done = f"Layers {result.layers}, rank {result.rank}: {reached} of {len(facts)} facts reached the reference."
    say(done if result.layers else "Nothing looks edited for these facts. The model is unchanged.")
    rows = [(fact.prompt, fact.before, fact.after, fact.kl_after, fact.reached) for fact in result.facts]
    show_table(("prompt", "before", "after", "KL from reference", "reached"), rows)


def apply(
    model: o.ModelName,
    file: Annotated[Path, Argument(metavar="PATCH", help="A patch file, or the folder that holds it.")],
    out: o.Out,
    undo: Annotated[bool, Option("--undo", help="Take the patch out instead.")] = False,
    force: o.Force = False,
    patch_only: o.PatchOnly = False,
    device: o.Device = None,
    device_map: o.DeviceMap = None,
    dtype: o.Dtype = None,
    trust: o.Trust = False,
) -> None:
    """Write a patch into a model, or take it out."""
    file = file / PATCH_FILE if file.is_dir() else file
    check_output(out, force, [model, file])
    from surgery.patch import Patch
    from surgery.runs import write_run

    patch = Patch.load(file)
    loaded = o.load_model(model, device, device_map, dtype, None, trust)
    (patch.undo if undo else patch.apply)(loaded)
    record = {"command": "apply", "model": model, "patch": str(file), "settings": {"undo": undo}, "facts": []}
    write_run(out, loaded, patch, record, patch_only)
    say(f"{'Undid' if undo else 'Applied'} the patch on layers {patch.layers}, and wrote {out}.")


def _check_paths(out: Path, force: bool, model: str, file: Path, corpus: Path | None) -> None:
    check_output(out, force, [model, file, *([corpus] if corpus else [])])
    if corpus:
        read_corpus(corpus)


@contextmanager
def _resumable(out: Path) -> Iterator[Path]:
    """A folder beside the output that holds the work so far, until the output is whole."""
    work = out.resolve().with_name(f".{out.resolve().name}.resume")
    if work.exists():
        tell("An earlier run was interrupted. Its work is used where the inputs are the same.")
    yield work
    shutil.rmtree(work, ignore_errors=True)


def _finish(out: Path, loaded: Any, result: Any, patch_only: bool, **record: Any) -> None:
    from surgery.runs import write_run

    result.patch.apply(loaded)
    write_run(out, loaded, result.patch, record | result.record(), patch_only)
    tell(f"Wrote {out}.")
