"""Choosing a folder's sections, and rendering them as one page."""

from collections.abc import Iterable
from pathlib import Path

from jinja2 import Environment, PackageLoader

from analysis.plots import Result
from analysis.report.result_sections import result_section
from analysis.report.run_sections import run_sections
from analysis.report.study_sections import study_sections
from analysis.study.folder import STUDY_FILE, read_study
from surgery import SurgeryError
from surgery.base import RUN_FILE, PathLike, read_run, visible, write_text


def write_report(folder: PathLike, results: Iterable[Result] = ()) -> Path:
    """Write one HTML page that works offline.

    Args:
        folder: A command's output folder, or a study's.
        results: Your own analyses, such as a trace or a view of tokens. Each gets a section.

    Returns:
        The path of `report.html` in it.

    Raises:
        SurgeryError: If the folder holds no run or study, or a damaged one.
    """
    home = Path(folder)
    if (home / STUDY_FILE).exists():
        study = read_study(home)
        title, sections = study.name, list(study_sections(study))
    elif (home / RUN_FILE).exists():
        run = read_run(home)
        try:
            title, sections = f"surgery {run['command']}: {run['model']}", list(run_sections(home, run))
        except (KeyError, TypeError) as error:
            raise SurgeryError(f"{home / RUN_FILE} is damaged: it lacks {error}.") from error
    else:
        raise SurgeryError(
            f"{folder} holds neither {RUN_FILE} nor {STUDY_FILE}. Give a reversal's folder or a study's."
        )
    sections += map(result_section, results)
    templates = Environment(loader=PackageLoader("analysis.report", "."), autoescape=True, trim_blocks=True)
    templates.finalize = lambda value: visible(value) if type(value) is str else value
    write_text(home / "report.html", templates.get_template("page.html").render(title=title, sections=sections))
    return home / "report.html"
