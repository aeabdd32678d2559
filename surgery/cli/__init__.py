"""The `surgery` command. Torch is imported inside the commands that need it, after their arguments are checked."""

from surgery.cli import changing, looking
from surgery.cli.shell import make_app, run

__all__ = ["main"]


def main() -> None:
    app = make_app("Undo chosen knowledge edits in a language model, and keep the rest.")
    commands = (changing.demo, looking.facts, changing.edit, changing.reverse, looking.evaluate, looking.detect)
    for command in (*commands, changing.apply):
        app.command()(command)
    run(app)
