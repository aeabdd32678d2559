"""`surgery reverse`: undo chosen edits."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from surgery.base.callables import check_no_clash, user_function
from surgery.base.checkpoints import is_adapter
from surgery.base.choices import parse_layers, spell_layers
from surgery.base.errors import SurgeryError, check_number
from surgery.base.run_folder import AUDIT_FILE
from surgery.cli import options as o
from surgery.cli.output import check_paths, finish, resumable
from surgery.cli.terminal import say, show_table
from surgery.facts.fact import Fact
from surgery.facts.keeping import facts_to_keep
from surgery.facts.layouts import Leftovers
from surgery.reversal.registry import METHODS
from surgery.reversal.settings import reverse_settings


def reverse(
    model: o.ModelName,
    output: o.OutputOptions,
    file: Annotated[Path | None, Argument(metavar="[FACTS]", help="A fact file, or an audit's JSON or folder.")] = None,
    subject: Annotated[list[str] | None, Option(metavar="TEXT", help="A subject to undo. Repeatable.")] = None,
    keep: Annotated[Path | None, Option(metavar="FACTS", help="Facts, or a list of subjects, to hold still.")] = None,
    base: o.Base = None,
    base_revision: o.BaseRevision = None,
    layers: Annotated[str, Option(help="Such as 5, 4-8, or auto.")] = "auto",
    method: Annotated[str, Option(help="gates, project, reedit, global, or MODULE:FUNCTION.")] = "gates",
    rank: Annotated[str | None, Option(help="A number, or auto. Default: auto, or the preset's.")] = None,
    preset: Annotated[str, Option(help="default, paper or released.")] = "default",
    seed: Annotated[int, Option(help="For all random numbers that the gates depend on.")] = 0,
    corpus: o.Corpus = None,
    settings: o.Settings = None,
    *,
    loading: o.ModelOptions,
    reading: o.FileOptions,
) -> None:
    """Undo the edits of these facts, and keep all others. Exit with 0 only if the repair passes."""
    changes, chosen = o.parse_settings(settings), layers if layers == "auto" else parse_layers(layers)
    check_no_clash(changes, reverse)
    function = user_function("--method", method, METHODS)
    check_number("--seed", seed, whole=True)
    size = int(rank) if rank and rank.isdecimal() and len(rank) < 100 else rank
    if size not in (None, "auto"):
        check_number("--rank", size, 1, whole=True)
    reverse_settings(preset, 1, {} if function else changes, method)
    may_know_its_base = is_adapter(Path(model)) or not Path(model).exists()  # A hub name shows that only once loaded.
    whole_change = method == "global" and (bool(base) or may_know_its_base)
    if file is None and not subject and not whole_change:
        raise SurgeryError("Say what to undo: give a fact file, or --subject.")
    check_paths(output, model, file, keep, base, corpus=corpus)
    listed, rest = reading.read_all(within_audit(file), may_be_none=whole_change) if file else ([], Leftovers())
    facts = listed + [Fact("{} is", text) for text in subject or ()]
    # A subject that is also named to be undone overrules its mark, which `detect` may have set.
    named = {fact.subject.casefold() for fact in facts[len(listed) :]}
    marked = [fact for fact in rest.kept if fact.subject.casefold() not in named]
    kept = facts_to_keep(marked + (reading.read_subjects(within_audit(keep)) if keep else []), facts)
    loaded = loading.load(model, base, base_revision)
    from surgery.reversal.reversing import reverse as reverse_model

    check_no_clash(changes, reverse_model)
    how: dict[str, Any] = {"preset": preset, "seed": seed, "corpus": corpus and str(corpus), "base": base}
    how |= {"base_revision": base_revision}
    with resumable(output.out) as work:
        result = reverse_model(
            loaded,
            facts,
            chosen,
            method=method,
            rank=size,
            keep=kept,
            likely_layers=rest.layers,
            checkpoint=work,
            allow_pickle=loading.allow_pickle,
            **how,
            **changes,
        )
        finish(output, loaded, result, command="reverse", model=model, **how)
    show_verdicts(result)
    raise Exit(0 if result.passed else 1)


def within_audit(path: Path) -> Path:
    """An audit's folder stands for its JSON."""
    return path / AUDIT_FILE if (path / AUDIT_FILE).exists() else path


def show_verdicts(result: Any) -> None:
    """Ends with a line for each fact, and whether the repair passes."""
    if result.layers and not result.facts:
        say(f"The whole change of the matrices in {spell_layers(result.layers)} was taken out.")
    elif result.layers:
        rank = f", at rank {result.rank}" if result.rank else ""
        say(f"{result.tally()}; in {spell_layers(result.layers)}{rank}.")
    else:
        say("Nothing looks edited for these facts. No model was written.")
    show_outcomes(result)


def show_outcomes(result: Any) -> None:
    """Of a reversal or a verification."""
    if result.drift:
        say(f"Ordinary subjects moved by {result.drift.subjects:.3f} nats, and plain text by {result.drift.text:.3f}.")
        if not result.drift.is_sound and not result.problems:
            say("That is a move back toward the base.")
    if result.kept:
        say(f"Of the facts to keep, {sum(fact.held for fact in result.kept)} of {len(result.kept)} held.")
        moves = [(fact.held, fact.prompt, fact.before, fact.after, f"{fact.kl:.3f}") for fact in result.kept]
        show_table(("held", "prompt", "before", "after", "KL"), moves)
        for fact in result.kept:
            if fact.reason:
                say(f"{fact.subject} (not held): {fact.reason}")
        if not all(fact.held for fact in result.kept):
            say("If one did not hold: give more of its wordings as rephrases, or undo fewer facts at once.")
    for subject, word, reason in dict.fromkeys((fact.subject, fact.verdict, fact.reason) for fact in result.facts):
        if reason:
            say(f"{subject} ({word}): {reason}")
    for fact in result.facts:
        if fact.also_lost:
            say(f"{fact.subject}: other answers about it have moved too ({', '.join(fact.also_lost)}).")
    for word, advice in dict.fromkeys((fact.verdict, fact.advice) for fact in result.facts if fact.advice):
        say(f"If {word}: {advice}")
    guesses = (", ".join(fact.candidates[:3]) or None for fact in result.facts)
    pairs = zip(result.facts, guesses, strict=True)
    rows = [(fact.verdict, fact.prompt, guess, fact.before, fact.after, fact.reached) for fact, guess in pairs]
    columns = ("verdict", "prompt", "injected", "before", "after", "like the reference")
    count = len(columns) - all(fact.reached is None for fact in result.facts)
    if rows:
        show_table(columns[:count], [row[:count] for row in rows])
    for problem in result.problems:
        say(problem)
    say("The repair passes." if result.passed else "The repair does not pass.")
