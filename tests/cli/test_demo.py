"""The demo, on a model of the user's choice."""

import json

import pytest

import analysis


@pytest.mark.slow
def test_it_runs_on_another_model_and_gives_a_report(checkpoint, command, tmp_path):
    done = command("demo", "--model", checkpoint(), "--out", tmp_path / "demo")
    run = json.loads((tmp_path / "demo" / "run.json").read_text(encoding="utf-8"))
    assert done.code == 0 and "Kept facts" in done.out and (run["model"], len(run["facts"])) == (str(checkpoint()), 10)
    assert "Verdicts" in analysis.write_report(tmp_path / "demo").read_text(encoding="utf-8")


def test_without_the_audit_it_dials_an_edit_and_says_that_it_edits_one_layer(checkpoint, command, tmp_path):
    done = command("demo", "--model", checkpoint(), "--no-audit", "--out", tmp_path)
    run = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))
    assert done.code == 0 and "a single layer" in done.err and "audit" not in run and "Audit" not in done.err
    assert [len(curve) for curve in run["demo"]["dial"]["answers"].values()] == [26, 26]
    assert "One edit, dialled" in analysis.write_report(tmp_path).read_text(encoding="utf-8")


def test_it_never_replaces_the_model_that_it_reads(checkpoint, command):
    done = command("demo", "--model", checkpoint(), "--out", checkpoint(), "--force")
    assert done.code == 2 and "overlaps" in done.err and (checkpoint() / "model.safetensors").exists()
