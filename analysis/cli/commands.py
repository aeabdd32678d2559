"""The commands of `surgery-analysis`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from surgery.cli import say, show_text, tell


def study(
    config: Annotated[Path, Argument(metavar="CONFIG.toml")],
    out: Annotated[Path, Option(metavar="DIR", help="The study's folder. If it exists, the study resumes.")],
    ray: Annotated[str | None, Option(metavar="ADDRESS", help="Run the cells on this Ray cluster.")] = None,
) -> None:
    """Run a grid of edits and reversals. Exits with 1 if a cell failed."""
    from analysis.study.runner import run_study

    result = run_study(config, out, ray=ray)
    show_text(result.markdown())
    tell(f"Wrote {len(result.rows)} rows to {out}.")
    if len(result.failures):
        tell(
            f"{len(result.failures)} cells failed: see {out / 'failures.jsonl'}. They are tried again on the next run."
        )
        raise typer.Exit(1)


def report(folder: Annotated[Path, Argument(metavar="DIR", help="The folder of a run, an audit or a study.")]) -> None:
    """Write DIR/report.html, one page that works offline."""
    from analysis.report.page import write_report

    say(str(write_report(folder)))
