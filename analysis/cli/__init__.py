"""The `surgery-analysis` command's entry point."""

from surgery.cli import reporting_faults


def main() -> None:
    with reporting_faults():
        from analysis.cli.commands import report, study
        from surgery.cli import make_app, run

        app = make_app("Studies and reports for lens-surgery.")
        app.command()(study)
        app.command()(report)
        run(app)
