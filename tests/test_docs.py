"""The manual's examples run on the real GPT-2, its commands exist, and its links lead somewhere.

To save time, `surgery` runs in this process, and audits and key statistics read less than they do by default.

Some commands are checked and not run:
- `make` would start these tests again, or work for hours. Its targets must exist.
- `pip install`, `git clone` and `source` would change the environment. The extras that pip is asked for must exist.
- Commands in `text` and `yaml` blocks hold placeholders or need a cluster. The flags of ours must exist.
  `ray start` is among them, and the tests marked `cluster` start a cluster of their own.
"""

import json
import re
import shlex
import subprocess
import tempfile
import tomllib
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import pytest
import typer
from matplotlib import pyplot

from analysis.cli import commands as analysis_commands
from surgery.cli.app import _COMMANDS
from surgery.cli.option_groups import with_option_groups
from tiny import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "studies" / "README.md"]
PAGES += sorted((ROOT / "docs").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
OURS, NOT_RUN = ("surgery", "surgery-analysis"), ("make", "pip", "git", "source")
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
FLAG = r"(?<![\w-])--[a-z][a-z-]*"


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def text_of(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] != "code")
    return text


def shell_commands(block):
    """A command is a line, with its continuation lines or its here-document."""
    found = re.finditer(r"^.*<<'?(\w+)'?.*\n(?:.*\n)*?\1$|^.+", block.replace("\\\n", ""), re.MULTILINE)
    return [match[0] for match in found if not match[0].startswith("#")]


def steps(page):
    """What there is to run, as (language, code) pairs."""
    found = []
    for language, code in FENCED.findall(text_of(page)):
        if language == "python":
            found.append((language, code))
        elif language == "sh":
            found += [(language, line) for line in shell_commands(code) if line.split()[0] not in NOT_RUN]
    return found


def run_ours(line, command):
    words, target = shlex.split(line, comments=True)[1:], None
    if words[-2:-1] == [">"]:
        *words, _, target = words
    done = command(*words)
    assert done.code in ((0, 1) if words[0] == "audit" else (0,)), f"{line}\n{done.err}"
    if target:
        Path(target).write_text(done.out, encoding="utf-8")


@pytest.fixture
def smaller_defaults(monkeypatch):
    monkeypatch.setattr("surgery.discovery.auditing._WORDS", 4000)
    monkeypatch.setattr("surgery.keys.statistics._OWN_TOKENS_PER_NEURON", 1)
    monkeypatch.setattr("surgery.keys.protected._TOKENS_PER_NEURON", 1)


@each([page for page in PAGES if steps(page)])
@pytest.mark.examples
@pytest.mark.filterwarnings("error::surgery.SurgeryWarning")
def test_the_examples_run(page, command, smaller_defaults):
    names = {}
    # Unlike tmp_path, this folder goes at once, with its checkpoints of 500 MB each.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for language, code in steps(page):
            if language == "python":
                exec(compile(code, f"an example in {page.name}", "exec"), names)
            elif code.split()[0] in OURS:
                run_ours(code, command)
            else:
                subprocess.run(["bash", "-ec", code], check=True)
    pyplot.close("all")
    names.clear()


@pytest.fixture
def flags_of(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")

    def read(name):
        done = command(name, "--help")
        assert done.code == 0, f"There is no command {name}."
        return set(re.findall(FLAG, re.sub(r"\x1b\[[\d;]*m", "", done.out)))

    return read


@each(PAGES)
def test_the_commands_that_it_shows_exist(page, flags_of):
    text = text_of(page)
    blocks = FENCED.findall(text)
    assert {language for language, _ in blocks} <= {"python", "sh", "text", "yaml", "toml", "json", "mermaid"}
    code = "\n".join(code for language, code in blocks if language in ("sh", "text", "yaml"))
    code = re.sub(r"\\\n|\n +(?=--)", " ", code) + "\n" + "\n".join(re.findall(r"`([^`]+)`", FENCED.sub("", text)))
    start = r"(?m)(?:^ *|run: )"

    for name, rest in re.findall(start + r"surgery(?:-analysis)? ([a-z]+)(.*)", code):
        assert set(re.findall(FLAG, rest)) <= flags_of(name), (name, rest)
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text(encoding="utf-8"))
    assert set(re.findall(start + r"make ([\w-]+)", code)) <= set(targets)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for wanted, extras in re.findall(r"""pip install (?:-e )?['"]?([^\s'"\[]+)(?:\[(.*?)\])?""", code):
        assert wanted != project["name"], "It is not on PyPI."
        assert set(re.findall(r"\w+", extras)) <= set(project["optional-dependencies"])


def test_the_page_has_every_command_and_each_option_has_help():
    text, app = text_of(ROOT / "docs" / "commands.md"), typer.Typer()
    for name in _COMMANDS:
        app.command()(with_option_groups(getattr(import_module(f"surgery.cli.commands.{name}"), name)))
    app.command()(analysis_commands.study)
    app.command()(analysis_commands.report)
    commands = typer.main.get_command(app).commands
    assert set(re.findall(r"(?m)^\| `surgery(?:-analysis)? (\w+)", text)) == set(commands)
    options = [part for one in commands.values() for part in one.params if part.param_type_name == "option"]
    assert options and [option.name for option in options if not option.help] == []


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.+)", FENCED.sub("", text_of(page)))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES + NOTEBOOKS)
def test_its_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCED.sub("", text_of(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
