"""Absurd arguments get one short message, and odd names stay text."""

import json
import re
import shutil

import pytest

import analysis
import surgery
from surgery.base import csv_cell
from tiny import FACTS, REVERSE, ROOT, write_facts

STORED = ROOT / "tests" / "stored" / "v1"


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("reverse", ["--seed", 2**64], "--seed.*at most 18,446,744,073,709,551,615"),
        ("reverse", ["--rank", 10**400], "--rank"),
        ("reverse", ["--rank", "9" * 5000], "--rank"),
        ("reverse", ["--layers", "0-9999"], "layers must be.*0 to 3"),
        ("edit", ["--layers", "0-9999"], "one layer"),
        ("edit", ["--set", f"lr={10**400}"], "lr"),
        ("edit", ["--set", f"corpus_tokens={10**15}"], "corpus_tokens"),
        ("audit", ["--words", 2**63], "--words"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_huge_argument_gets_one_short_message(command, checkpoint, tmp_path, name, flags, cause):
    facts = [write_facts(tmp_path / "facts.json")] * (name != "audit")
    done = command(name, checkpoint(), *facts, *flags, "--out", tmp_path / "out")
    assert done.code == 2 and re.fullmatch(f"Error: .*{cause}.*\n", done.err) and len(done.err) < 250


def test_the_largest_seed_is_the_same_in_python(model):
    assert surgery.reverse(model, FACTS[0], 1, seed=2**64 - 1, report=False, **REVERSE).patch.layers == [1]
    with pytest.raises(surgery.SurgeryError, match=r"seed.*a huge number"):
        surgery.reverse(model, FACTS[0], 1, seed=10**5000)


def test_a_missing_argument_is_the_users_mistake(command):
    done = command("facts")
    assert done.code == 2 and "Missing argument" in done.err


def test_an_escape_character_in_a_name_reaches_no_report_and_no_csv(tmp_path):
    run = shutil.copytree(STORED / "audit", tmp_path / "audit") / "run.json"
    run.write_text(json.dumps(json.loads(run.read_text()) | {"model": "a\x1b[2J\u202eb"}))
    page = analysis.write_report(run.parent).read_text(encoding="utf-8")
    assert r"a\x1b[2J\u202eb</h1>" in page and not {"\x1b", "\u202e"} & set(page)
    assert [csv_cell(name) for name in ("a\x1b[2J", "=\x9b1")] == [r"a\x1b[2J", r"'=\x9b1"]
