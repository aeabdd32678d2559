"""The `surgery` command's entry point, which lists the commands."""

from importlib import import_module

from surgery.cli.exit_codes import reporting_faults

# Each is a function in the module of its name.
_COMMANDS = ("demo", "facts", "edit", "audit", "reverse", "verify", "evaluate", "detect", "apply")


def main() -> None:
    with reporting_faults():
        from surgery.cli.option_groups import with_option_groups
        from surgery.cli.terminal import make_app, run

        app = make_app("Find the knowledge edits in a language model, undo the chosen ones, and keep the rest.")
        for name in _COMMANDS:
            app.command()(with_option_groups(getattr(import_module(f"surgery.cli.commands.{name}"), name)))
        run(app)
