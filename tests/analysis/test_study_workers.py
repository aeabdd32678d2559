"""A cell gives the same wherever it runs, and holds one model."""

import pytest

import surgery
from analysis.study.config import read_config
from analysis.study.worker import Worker
from surgery.editors import value_search
from surgery.editors.registry import EDITORS
from tiny import write_facts

CONFIG = """
models = ["tiny"]
datasets = ["facts.json"]
editors = ["memit"]
methods = ["edited", "oracle", "audit-base"]
n_edits = 4
n_reversed = 2
measures = { unrelated = 0, text_tokens = 0 }
editor.memit = { layers = 1, steps = 2, prefixes = 0, corpus_tokens = 256 }
"""


@pytest.fixture
def config(checkpoint, tmp_path):
    (tmp_path / "tiny").symlink_to(checkpoint())
    write_facts(tmp_path / "facts.json")
    (tmp_path / "study.toml").write_text(CONFIG)
    return tmp_path / "study.toml"


def test_an_oracle_does_not_depend_on_what_ran_before_it(config, tmp_path, monkeypatch):
    search = value_search._Pool.optimise
    # On any processor, this stands for rounding that depends on the batch.
    monkeypatch.setattr(value_search._Pool, "optimise", lambda pool: search(pool) * (1 + len(pool.goals) / 100))
    cells = read_config(config).cells[:4]
    local, remote = Worker(cells[0].edit.model, tmp_path / "work"), Worker(cells[0].edit.model, None)
    patch = local.edit(cells[0].edit)
    assert [local.run(cell, patch) for cell in cells][-1] == remote.run(cells[-1], patch)


def test_an_audit_with_the_base_is_given_its_folder(config, checkpoint, monkeypatch):
    cell = read_config(config).cells[-1]
    worker = Worker(cell.edit.model, None)

    def audit(model, base, **_):
        raise LookupError(base)

    monkeypatch.setattr(surgery, "audit", audit)
    with pytest.raises(LookupError) as given:
        worker.run(cell, worker.edit(cell.edit))
    assert given.value.args == (str(checkpoint().resolve()),)


@pytest.mark.parametrize("editor", EDITORS)
def test_a_study_takes_every_editor(config, editor):
    config.write_text(CONFIG.replace('["memit"]', f'["{editor}"]'))
    assert {cell.edit.editor.editor for cell in read_config(config).cells} == {editor}
