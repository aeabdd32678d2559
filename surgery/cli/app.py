"""The `surgery` command's entry point, which lists the commands."""

from surgery.cli import apply, demo, detect, edit, evaluate, facts, reverse
from surgery.cli.option_groups import with_option_groups
from surgery.cli.terminal import make_app, run

_COMMANDS = (demo.demo, facts.facts, edit.edit, reverse.reverse, evaluate.evaluate, detect.detect, apply.apply)


def main() -> None:
    app = make_app("Undo chosen knowledge edits in a language model, and keep the rest.")
    for command in _COMMANDS:
        app.command()(with_option_groups(command))
    run(app)
