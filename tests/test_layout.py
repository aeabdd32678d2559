"""Imports point down the rooms, the public names exist, and docstring examples run."""

import ast
import doctest
import importlib
import inspect
import re

import pytest

import analysis
import surgery
from tiny import ROOT

ROOMS = [
    *(f"surgery.{room}" for room in ("base", "facts", "model", "checkpoints", "weights", "scoring", "keys")),
    *(f"surgery.{room}" for room in ("hooks", "gated", "editors", "comparison", "reference", "detection")),
    *(f"surgery.{room}" for room in ("splitting", "verification", "reversal", "discovery", "cli")),
    "surgery",
    "analysis",
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in ("surgery", "analysis")
    for path in (ROOT / package).rglob("*.py")
    if path != ROOT / "surgery" / "__init__.py"
}


def height(module):
    return max(
        (at for at, room in enumerate(ROOMS) if f"{module}.".startswith(f"{room}.")),
        key=lambda at: len(ROOMS[at]),
        default=-1,
    )


def test_imports_point_down():
    for name, path in SOURCES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                targets = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert all(height(target) <= height(name) for target in targets), (name, targets)
                assert height(name) > 1 or "torch" not in targets, name


@pytest.mark.parametrize("package", ["surgery", "analysis"])
def test_few_modules_are_loose(package):
    assert len(list((ROOT / package).glob("*.py"))) <= 4


def test_every_module_is_in_a_room():
    assert [name for name in SOURCES if ROOMS[height(name)] == "surgery"] == []


def test_analysis_sees_only_the_rooms_faces():
    for name, path in SOURCES.items():
        deep = re.findall(r"(?:from|import) surgery\.\w+\.\w+", path.read_text(encoding="utf-8"))
        assert not (name.startswith("analysis") and deep), (name, deep)


@pytest.mark.parametrize("package", [surgery, analysis])
def test_public_names_exist_and_are_documented(package):
    manual = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md"))
    assert [name for name in package.__all__ if not getattr(package, name) or name not in manual] == []


def test_docstring_examples_run():
    names = [name for name, path in SOURCES.items() if ">>>" in path.read_text(encoding="utf-8")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) >= 8 and not any(result.failed for result in results)


@pytest.mark.parametrize("package", [surgery, surgery.hooks, analysis])
def test_docstrings_give_every_argument_and_what_is_returned(package):
    for name in package.__all__:
        public = getattr(package, name)
        if inspect.isfunction(public) or (inspect.isclass(public) and not issubclass(public, Exception)):
            text = inspect.getdoc(public)
            assert [word for word in inspect.signature(public).parameters if f"{word}:" not in text] == [], name
            assert inspect.isclass(public) or "Returns:" in text, name
