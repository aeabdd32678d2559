"""`surgery reverse`: undo chosen edits."""

from typing import Annotated, Any

from typer import Option

from surgery.base.choices import parse_layers
from surgery.base.errors import check_choice, check_number
from surgery.cli import options as o
from surgery.cli.output import check_paths, finish, resumable
from surgery.cli.terminal import say, show_table
from surgery.reversal.registry import METHODS
from surgery.reversal.settings import reverse_settings


def reverse(
    model: o.ModelName,
    file: o.FactsFile,
    output: o.OutputOptions,
    layers: Annotated[str, Option(help="Such as 5, 4-8, or auto.")] = "auto",
    method: Annotated[str, Option(help="gates, project, reedit or global.")] = "gates",
    rank: Annotated[str | None, Option(help="A number, or auto. Default: auto, or the preset's.")] = None,
    preset: Annotated[str, Option(help="default, paper or released.")] = "default",
    seed: Annotated[int, Option(help="For the noise and the order of the facts.")] = 0,
    corpus: o.Corpus = None,
    settings: o.Settings = None,
    *,
    loading: o.ModelOptions,
    reading: o.FileOptions,
) -> None:
    """Undo the edits of these facts, and keep all others."""
    changes, chosen = o.parse_settings(settings), layers if layers == "auto" else parse_layers(layers)
    check_choice("--method", method, METHODS)
    check_number("--seed", seed)
    size = int(rank) if rank and rank.isdecimal() else rank
    if size not in (None, "auto"):
        check_number("--rank", size, 1, whole=True)
    reverse_settings(preset, 1, changes)
    check_paths(output, model, file, corpus)
    facts = reading.read(file)
    loaded = loading.load(model)
    from surgery.reversal.reversing import reverse

    how: dict[str, Any] = {"preset": preset, "seed": seed, "corpus": corpus and str(corpus)}
    with resumable(output.out) as work:
        result = reverse(loaded, facts, chosen, method=method, rank=size, checkpoint=work, **how, **changes)
        finish(output, loaded, result, command="reverse", model=model, **how)
    reached = sum(bool(fact.reached) for fact in result.facts)
    done = f"Layers {result.layers}, rank {result.rank}: {reached} of {len(facts)} facts reached the reference."
    say(done if result.layers else "Nothing looks edited for these facts. The model is unchanged.")
    rows = [(fact.prompt, fact.before, fact.after, fact.kl_after, fact.reached) for fact in result.facts]
    show_table(("prompt", "before", "after", "KL from reference", "reached"), rows)
