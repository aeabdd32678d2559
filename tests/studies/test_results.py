"""The docs' tables follow from the committed records and the stages' versions, and from nothing else."""

import os
import re
import shutil
import subprocess
import sys

import pytest

import surgery
from analysis.study.config import read_config
from analysis.study.stages import VERSIONS
from analysis.study.worker import Worker
from studies.records import stored, update
from studies.results.tables import PAGES, _tables, all_records, with_tables
from tiny import ROOT, write_facts

RESULTS = ROOT / "docs" / "results.md"


def tables(text):
    return dict(re.findall(r"<!-- table: (\w+) -->(.*?)<!-- end -->", text, re.DOTALL))


def test_the_docs_hold_the_tables_and_a_change_to_a_comment_leaves_them(tmp_path):
    for part in ("surgery", "analysis", "studies", "docs"):
        shutil.copytree(ROOT / part, tmp_path / part, ignore=shutil.ignore_patterns("__pycache__"))
    for file in tmp_path.rglob("*.py"):
        file.write_bytes(file.read_bytes() + b"# another comment\n")
    pages = {tmp_path / page.relative_to(ROOT): page.read_text(encoding="utf-8") for page in PAGES}
    for copy, text in pages.items():
        copy.write_text(re.sub(r"(?s)(<!-- table: \w+ -->).*?(<!-- end)", r"\1\2", text), encoding="utf-8")
    own = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "studies.results.tables"], cwd=tmp_path, env=own, check=True)
    for copy, text in pages.items():
        assert copy.read_text(encoding="utf-8") == text, "Write them anew: python -m studies.results.tables"
        assert tables(text) and all(table.strip() for table in tables(text).values())
    assert RESULTS.read_text(encoding="utf-8").count("Measured with") == 1


@pytest.mark.parametrize(
    ("stage", "marked"),
    [
        ("editing", "reversal verdicts verify stress audit derived detection paper"),
        ("detection", "reversal verdicts verify stress audit clean derived detection paper"),
        ("paper", "paper"),
        ("reversal", "reversal verdicts verify stress audit paper"),
        ("audit", "audit clean derived"),
    ],
)
def test_a_new_version_marks_its_figures_and_changes_none(monkeypatch, stage, marked):
    def figures(page):
        return [line.replace(" †", "") for line in page.splitlines() if line.startswith("|")]

    records, before = all_records(), RESULTS.read_text(encoding="utf-8")
    for record in records:
        record["made"]["stages"] = {name: VERSIONS[name] for name in record["made"]["stages"]}
    monkeypatch.setitem(VERSIONS, stage, VERSIONS[stage] + 1)
    after = with_tables(before, records)
    assert [name for name, table in tables(after).items() if "† |" in table] == marked.split()
    assert figures(after) == figures(before) and after.count(f"method of {stage} has") == 1
    oracles = [line for line in after.splitlines() if "| oracle |" in line]
    assert {"†" in line for line in oracles} == {stage == "editing"}


@pytest.fixture
def studies(tmp_path, checkpoint):
    """A copy of the configs, with made-up data and a tiny model in the place of each local one."""
    shutil.copytree(ROOT / "studies", tmp_path / "studies")
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "wikitext2_test_raw.txt").write_text("Some text.")
    many = [surgery.Fact("{} is", f"Town {at}", "x", rephrases=["See {}"]) for at in range(120)]
    for name in ("counterfact_easyedit.json", "zsre_mend_edit.json"):
        write_facts(tmp_path / "data" / name, many)
    for config in (ROOT / "studies" / "results").glob("*.toml"):
        for name in re.findall(r"runs/[\w/-]+", config.read_text()):
            shutil.copytree(checkpoint(), tmp_path / name)
    return tmp_path / "studies" / "results"


def test_every_cell_of_the_configs_is_in_a_table(studies):
    cells = [cell for config in studies.glob("*.toml") for cell in read_config(config).cells]
    paths = {cell.edit.model.path for cell in cells}
    assert "HuggingFaceTB/SmolLM2-135M-Instruct" in paths and "smollm2-135m" not in paths
    keys = [("verdicts", "", "no edit found"), ("reversed", "rephrase", "kl"), ("remaining", "edit", "agreement")]
    rows = [dict(zip(("group", "prompts", "metric"), key, strict=True), value=1, n=50) for key in keys]
    found = {"layers": [], "edited_layers": [], "status": "changed", "kinds": []}
    made = {"commit": "c", "versions": {}, "stages": {}}
    records = [
        {"labels": cell.labels, "rows": rows[cell.method.method not in ("gates", "project") :], **found}
        | {"made": made | {"processor": f"<{at}>"}}
        for at, cell in enumerate(cells)
    ]
    page = "".join(with_tables(page.read_text(encoding="utf-8"), records) for page in PAGES)
    assert {maker.__name__ for maker in _tables(records)} <= tables(page).keys()
    assert [dict(cell.labels) for at, cell in enumerate(cells) if f"<{at}>" not in page] == []


def test_committed_records_stand_in_for_their_cells_and_quote_no_data(tmp_path, checkpoint, monkeypatch):
    (tmp_path / "tiny").symlink_to(checkpoint())
    write_facts(tmp_path / "facts.json", surgery.demo_facts())
    (config := tmp_path / "study.toml").write_text(
        'models = "tiny"\ndatasets = "facts.json"\neditors = "rome"\nmethods = "edited"\nn_edits = 2\nn_reversed = 2\n'
        "measures = { unrelated = 0, text_tokens = 0 }\neditor.rome = { steps = 1, prefixes = 0, covariance = false }"
    )
    update(config, tmp_path / "first")
    (record,) = stored(config)
    assert record["rows"] and not any(fact.subject in str(record) for fact in surgery.demo_facts())
    monkeypatch.setattr(Worker, "run", None)
    update(config, tmp_path / "fresh")
    assert stored(config) == [record]
    monkeypatch.setitem(VERSIONS, "editing", VERSIONS["editing"] + 1)
    with pytest.warns(surgery.SurgeryWarning), pytest.raises(SystemExit, match="Nothing was stored"):
        update(config, tmp_path / "fresh")
    assert stored(config) == [record]
