"""Every name, argument and flag that has been released still works. The list only ever grows."""

import inspect
import json
from importlib.metadata import version
from pkgutil import resolve_name

import pytest

from tiny import ROOT

RELEASED = json.loads((ROOT / "tests" / "released_interface.json").read_text(encoding="utf-8"))


def resolved(name):
    package, _, rest = name.partition(".")
    return resolve_name(f"{package}:{rest}")


def test_names_are_still_public():
    for name, attributes in RELEASED["attributes"].items():
        package, _, leaf = name.rpartition(".")
        assert leaf in resolve_name(package).__all__
        assert set(attributes.split()) <= set(dir(resolved(name))), name


def test_old_calls_still_bind_to_the_same_arguments():
    """In the list, `*` marks a keyword-only argument, `**` the settings, and `=` a default."""
    for name, listed in RELEASED["callables"].items():
        signature, words = inspect.signature(resolved(name)), listed.split()
        for given in (words, [word for word in words if not word.endswith("=")]):
            positional = [word.strip("=") for word in given if not word.startswith("*")]
            keywords = {word.strip("*="): 0 for word in given if word.startswith("*")}
            assert list(signature.bind(*positional, **keywords).arguments)[: len(positional)] == positional, name


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_flags_are_still_there(command, monkeypatch, name):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 300)
    monkeypatch.setattr("typer.rich_utils.FORCE_TERMINAL", False)
    assert set(RELEASED["commands"][name].split()) <= set(command(name, "--help").out.split())


def test_both_commands_give_their_version(command, monkeypatch, capsys):
    from analysis.cli import main

    wanted = f"lens-surgery {version('lens-surgery')}\n"
    assert command("--version").out == wanted
    with pytest.raises(SystemExit):
        main()
    assert capsys.readouterr().out == wanted
