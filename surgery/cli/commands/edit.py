"""`surgery edit`: write facts into a model."""

from typing import Annotated

from typer import Exit, Option

from surgery.base.callables import check_no_clash
from surgery.base.choices import parse_layers
from surgery.cli import options as o
from surgery.cli.output import check_paths, finish, resumable
from surgery.cli.terminal import say, show_table
from surgery.editors.registry import EDITORS
from surgery.editors.settings import check_editor


def edit(
    model: o.ModelName,
    file: o.FactsFile,
    output: o.OutputOptions,
    editor: Annotated[str, Option(help=f"One of {', '.join(EDITORS)}, or MODULE:FUNCTION.")] = "rome",
    layers: Annotated[str | None, Option(help="Such as 5, 4-8 or 3,5. Default: the preset's.")] = None,
    corpus: o.Corpus = None,
    preset: Annotated[str | None, Option(help="A model's settings, such as llama-3. Default: its own.")] = None,
    settings: o.Settings = None,
    base: o.Base = None,
    *,
    loading: o.ModelOptions,
    reading: o.FileOptions,
) -> None:
    """Edit facts into a model. Exit with 0 only if every edit took."""
    changes, chosen = o.parse_settings(settings), None if layers is None else parse_layers(layers)
    check_no_clash(changes, edit)
    check_editor(editor, preset, chosen, changes)
    check_paths(output, model, file, base, corpus=corpus)
    facts = reading.read(file, need_targets=True)
    loaded = loading.load(model, base)
    from surgery.editors.editor import edit as edit_model

    check_no_clash(changes, edit_model)
    with resumable(output.out) as work:
        result = edit_model(loaded, facts, editor, chosen, preset=preset, corpus=corpus, checkpoint=work, **changes)
        finish(output, loaded, result, command="edit", model=model, corpus=corpus and str(corpus), seed=0)
    rows = [(f.prompt, f.target, f.took, f.efficacy, f.paraphrase, f.locality) for f in result.facts]
    show_table(("prompt", "target", "took", "efficacy", "paraphrase", "locality"), rows)
    for fact in result.facts:
        if fact.advice:
            say(f"{fact.prompt!r}: {fact.advice}" if fact.took else f"{fact.prompt!r} did not take. {fact.advice}")
    means = ", ".join(f"{name} {value:.2f}" for name, value in list(result.scores.items())[1:] if value is not None)
    say(f"{sum(fact.took for fact in result.facts)} of {len(facts)} edits took, on layers {result.layers}: {means}.")
    raise Exit(0 if all(fact.took for fact in result.facts) else 1)
