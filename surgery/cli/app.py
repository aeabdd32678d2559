"""The `surgery` command's entry point, which lists the commands."""

from surgery.cli import apply, audit, demo, detect, edit, evaluate, facts, reverse
from surgery.cli.option_groups import with_option_groups
from surgery.cli.terminal import make_app, run

_COMMANDS = (
    demo.demo,
    facts.facts,
    edit.edit,
    audit.audit,
    reverse.reverse,
    evaluate.evaluate,
    detect.detect,
    apply.apply,
)


def main() -> None:
    app = make_app("Find the knowledge edits in a language model, undo the chosen ones, and keep the rest.")
    for command in _COMMANDS:
        app.command()(with_option_groups(command))
    run(app)
