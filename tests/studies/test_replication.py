"""docs/paper.md follows from the committed records, and those are of the shipped configs."""

import shutil

import pytest

import surgery
from analysis.study.config import read_config
from analysis.study.stages import VERSIONS
from analysis.study.tasks import TASKS
from studies.records import all_stored, figure
from studies.replication import tables
from tiny import ROOT, write_facts

FOLDER = ROOT / "studies" / "replication"


@pytest.fixture
def records():
    return all_stored(FOLDER)


def test_the_page_holds_the_records_and_shows_each(records):
    page = tables.PAGE.read_text(encoding="utf-8")
    assert tables.with_tables(page, records) == page, "Write it anew: python -m studies.replication.tables"
    assert "not run" not in page
    shown = [record for used in tables._tables(records).values() for record in used]
    assert [record["labels"] for record in records if record not in shown] == []


def test_every_cell_of_the_configs_has_a_record(records, tmp_path):
    shutil.copytree(FOLDER, copy := tmp_path / "studies" / "replication")
    (data := tmp_path / "data").mkdir()
    (data / "wikitext2_test_raw.txt").write_text("Some text.")
    facts = [surgery.Fact("{} is", f"Town {at}", "x", rephrases=["See {}"]) for at in range(1000)]
    write_facts(data / "counterfact_easyedit.json", facts)
    labels = []
    for config in sorted(copy.glob("*.toml")):
        lines = config.read_text().splitlines()
        config.write_text("\n".join(line for line in lines if line.partition(" = ")[0] not in TASKS))
        labels += [dict(cell.labels) for cell in read_config(config).cells]
    assert labels == [record["labels"] for record in records]


def test_a_new_version_of_the_papers_optimiser_marks_only_its_rows(records, monkeypatch):
    monkeypatch.setitem(VERSIONS, "paper", VERSIONS["paper"] + 1)
    rows = {name: "†" in "".join(cells) for name, *cells in tables.medium(tables._tables(records)[tables.medium])}
    assert rows["`released`"] and not rows["edited"]


def test_the_plot_draws_the_records_on_a_whole_scale(records):
    many = tables._tables(records)[tables.many_edits]
    for ax in (panels := tables.plot(many).axes):
        assert ax.get_ylim()[0] <= 0 and ax.get_ylim()[1] >= 100
    for line, method in zip(panels[1].lines, ("gates", "oracle"), strict=True):
        runs = [record for record in many if record["labels"]["method"] == method]
        assert list(line.get_xdata()) == [run["labels"]["n_edits"] for run in runs]
        assert list(line.get_ydata()) == [figure(run, "remaining", "same_answer", "edit")["value"] for run in runs]
