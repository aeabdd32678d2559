"""`surgery audit`: name a suspect model's edits."""

import sys
from dataclasses import astuple
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from surgery.base.errors import check_number
from surgery.base.files import cache_folder, check_output, digest, staged, write_json
from surgery.base.run_folder import AUDIT_FILE
from surgery.cli import options as o
from surgery.cli.output import resumable, write_record
from surgery.cli.terminal import say, show_json, show_table, tell
from surgery.facts.leads import read_leads


def audit(
    model: o.ModelName,
    base: o.Base = None,
    text: Annotated[Path | None, Option(metavar="FILE", help="Leads: a text, a list of names, or a fact file.")] = None,
    words: Annotated[int | None, Option(metavar="N", min=1, help="How many words to try. More take longer.")] = None,
    base_revision: o.BaseRevision = None,
    as_json: o.AsJson = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep audit.json here, for reverse and a report.")] = None,
    force: o.Force = False,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 unless the model is the same as the base.")] = False,
    *,
    loading: o.ModelOptions,
) -> None:
    """Name the edits and what they inject. Exit with 1 on an edit, named or not, and on unexamined weights."""
    check_number("--words", words or 1, 1, sys.maxsize, whole=True)
    if out:
        check_output(out, force, [part for part in (model, base, text) if part])
    if text:
        read_leads(text)  # so that a bad file is refused before the model loads
    loaded = loading.load(model, base, base_revision)
    from surgery.checkpoints import base_of
    from surgery.discovery import audit, repair_command

    base = base or base_of(loaded)
    if out and base:
        check_output(out, force, [base])  # An adapter's base is known only now.
    options = ["--base-revision", base_revision] if base_revision else []
    options += ["--revision", loading.revision] if loading.revision else []
    options += ["--allow-pickle"] if loading.allow_pickle else []
    command = repair_command(model, str(out or AUDIT_FILE), base or "BASE", *options)
    home = out or cache_folder() / "audits" / digest(str(Path(model).resolve()), base)
    with resumable(home, alone=bool(out)) as work:
        how: dict[str, Any] = {"text": text, "checkpoint": work, "allow_pickle": loading.allow_pickle}
        how |= {"words": words, "base_revision": base_revision}
        found = audit(loaded, base, on_find=lambda find: tell(f"Found {find}"), **how)
        if out:
            about = {"command": "audit", "model": model, "base": base, "base_revision": base_revision}
            with staged(out, folder=True, force=force) as draft:
                write_json(draft / AUDIT_FILE, found.record(command))
                write_record(draft, found.record(command) | about)
    if as_json:
        show_json(found.record(command))
    else:
        show_audit(found, command)
        if found.unnamed and not out:
            say(f"To get that {AUDIT_FILE}, run the audit with --out.")
    if not found.passed or (strict and found.status in ("changed", "partly compared")):
        raise typer.Exit(1)


def show_audit(found: Any, command: str | None = None) -> None:
    if found.facts:
        rows = [(find, ", ".join(find.injected[1:3]), find.score, find.prompt) for find in found.facts]
        show_table(("edit", "or", "score", "shown by"), rows)
    if found.tensors:
        from surgery.comparison import tensor_rows

        show_table(("tensor that differs", "size", "rank", "kind"), tensor_rows(found.record()["tensors"]))
    if found.files:
        show_table(("part", "file or setting", "what we found"), map(astuple, found.files))
    say(found.summary(command))
