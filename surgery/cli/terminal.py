"""Results to standard output; progress, warnings and errors to standard error."""

import json
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surgery.base.errors import SurgeryError, SurgeryWarning
from surgery.base.escape import visible
from surgery.base.run_folder import versions


def make_app(about: str) -> typer.Typer:
    app = typer.Typer(help=about, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
        ] = False,
    ) -> None:
        pass

    return app


def _show_version(asked: bool) -> None:
    if asked:
        say(f"lens-surgery {versions()['lens-surgery']}")
        raise typer.Exit


def run(app: typer.Typer) -> None:
    """A user's mistake ends in one message and exit code 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", SurgeryWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
        try:
            app()
        except (SurgeryError, OSError) as error:
            cause = str(error)
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and not re.search("out of memory|can't allocate memory", str(error)):
                raise
            cause = (
                "There is not enough memory. Give fewer facts at once, or try --dtype bfloat16 or --device-map auto."
            )
        else:
            return
    # Outside the handler, so that the memory which the error holds on to is free again.
    tell(f"Error: {cause}")
    sys.exit(2)


def tell(message: str) -> None:
    typer.echo("\n".join(map(visible, message.split("\n"))), err=True)


def say(message: str) -> None:
    typer.echo(visible(message))


def show_json(value: Any) -> None:
    typer.echo(json.dumps(value, indent=1))


def show_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    table = Table(box=box.SIMPLE_HEAD, title=title, title_justify="left", pad_edge=False)
    for column in columns:
        table.add_column(column, overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    # Into a pipe, a row stays on one line.
    Console(width=None if sys.stdout.isatty() else 100_000).print(table)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}"
    return "-" if value is None else visible(str(value).strip(" "))
