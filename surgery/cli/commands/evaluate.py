"""`surgery evaluate`: compare two models' next tokens."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from surgery.base.checkpoints import check_model_name
from surgery.base.errors import check_choice, check_number
from surgery.cli import options as o
from surgery.cli.terminal import say, show_json, show_table
from surgery.facts.fact import chosen_prompts


def evaluate(
    model: o.ModelName,
    file: o.FactsFile,
    against: Annotated[str, Option(metavar="MODEL", help="The baseline: the original or the edited model.")],
    prompts: Annotated[str, Option(help="edit or rephrase.")] = "edit",
    top: Annotated[int | None, Option(help="KL over both top-N sets and one bin for the rest.")] = None,
    as_json: o.AsJson = False,
    *,
    loading: o.ModelOptions,
    reading: o.FileOptions,
) -> None:
    """Compare two models' next tokens: agreement and KL."""
    check_choice("--prompts", prompts, ("edit", "rephrase"))
    if top is not None:
        check_number("--top", top, 1)
    read = reading.read(file)
    chosen_prompts(read, prompts)
    check_model_name(against, loading.allow_pickle)
    ours, theirs = loading.load(model), loading.load_other(against)
    from surgery.scoring.evaluation import evaluate

    result = evaluate(ours, read, theirs, prompts=prompts, top=top)
    if as_json:
        show_json({"agreement": result.agreement, "kl": result.kl, "prompts": [asdict(row) for row in result.prompts]})
        return
    rows = [(row.prompt, row.token, row.against_token, row.agrees, row.kl) for row in result.prompts]
    show_table(("prompt", "model", "against", "agree", "KL"), rows)
    say(f"Agreement {result.agreement:.1f}%, mean KL {result.kl:.4f}, on {len(rows)} prompts.")
