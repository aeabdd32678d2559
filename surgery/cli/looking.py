"""The commands that write nothing."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from surgery.base.errors import check_choice, check_number
from surgery.base.names import check_model_name
from surgery.cli import options as o
from surgery.cli.shell import say, show_json, show_table
from surgery.facts.fact import chosen_prompts
from surgery.facts.reading import read_facts


def facts(
    file: o.FactsFile, as_json: o.AsJson = False, skip_invalid: o.SkipInvalid = False, encoding: o.Encoding = None
) -> None:
    """Show how a fact file is read."""
    names = ("subject", "prompt", "rephrases", "target_new", "target_true")
    read = read_facts(file, skip_invalid=skip_invalid, encoding=encoding)
    if as_json:
        show_json([{name: getattr(fact, name) for name in names} for fact in read])
        return
    show_table(names, [(f.subject, f.prompt, len(f.rephrases), f.target_new, f.target_true) for f in read[:50]])
    rest = " The first 50 are shown; --json prints all." if len(read) > 50 else ""
    say(f"{len(read)} facts with {sum(len(fact.rephrases) for fact in read)} rephrases.{rest}")


def evaluate(
    model: o.ModelName,
    file: o.FactsFile,
    against: Annotated[str, Option(metavar="MODEL", help="The baseline: the original or the edited model.")],
    prompts: Annotated[str, Option(help="edit or rephrase.")] = "edit",
    top: Annotated[int | None, Option(help="KL over both top-N sets and one bin for the rest.")] = None,
    as_json: o.AsJson = False,
    device: o.Device = None,
    device_map: o.DeviceMap = None,
    dtype: o.Dtype = None,
    bos: o.Bos = None,
    trust: o.Trust = False,
    skip_invalid: o.SkipInvalid = False,
    encoding: o.Encoding = None,
) -> None:
    """Compare two models' next tokens: agreement and KL."""
    check_choice("--prompts", prompts, ("edit", "rephrase"))
    if top is not None:
        check_number("--top", top, 1)
    read = read_facts(file, skip_invalid=skip_invalid, encoding=encoding)
    chosen_prompts(read, prompts)
    check_model_name(against)
    ours, theirs = (o.load_model(name, device, device_map, dtype, bos, trust) for name in (model, against))
    from surgery.evaluation import evaluate

    result = evaluate(ours, read, theirs, prompts=prompts, top=top)
    if as_json:
        show_json({"agreement": result.agreement, "kl": result.kl, "prompts": [asdict(row) for row in result.prompts]})
        return
    rows = [(row.prompt, row.token, row.against_token, row.agrees, row.kl) for row in result.prompts]
    show_table(("prompt", "model", "against", "agree", "KL"), rows)
    say(f"Agreement {result.agreement:.1f}%, mean KL {result.kl:.4f}, on {len(rows)} prompts.")


def detect(
    model: o.ModelName,
    file: Annotated[Path | None, Argument(metavar="[FACTS]", help="Candidate facts.")] = None,
    as_json: o.AsJson = False,
    device: o.Device = None,
    device_map: o.DeviceMap = None,
    dtype: o.Dtype = None,
    bos: o.Bos = None,
    trust: o.Trust = False,
    skip_invalid: o.SkipInvalid = False,
    encoding: o.Encoding = None,
) -> None:
    """Say which layers and which candidate facts look edited. `reverse` reads the --json output."""
    read = None if file is None else read_facts(file, skip_invalid=skip_invalid, encoding=encoding)
    loaded = o.load_model(model, device, device_map, dtype, bos, trust)
    from surgery.reversal.detection import detect

    found = detect(loaded, read)
    if as_json:
        show_json(asdict(found))
        return
    if read:
        rows = [(fact.prompt, fact.score, fact.edited, fact.answer, fact.original) for fact in found.facts]
        show_table(("prompt", "score", "edited", "answer now", "likely original"), rows)
        say(f"{len(found.edited)} of {len(read)} facts look edited.")
    say(f"Layers that look edited: {', '.join(map(str, found.layers)) or 'none'}.")
    if not read:
        say("The weights alone do not show edits that are few or spread over layers. Give candidate facts to see more.")
