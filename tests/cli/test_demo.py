"""The demo, on a model of the user's choice."""

import json

import analysis


def test_it_runs_on_another_model_and_gives_a_report(checkpoint, command, tmp_path):
    done = command("demo", "--model", checkpoint(), "--out", tmp_path / "demo")
    run = json.loads((tmp_path / "demo" / "run.json").read_text(encoding="utf-8"))
    assert done.code == 0 and "Kept facts" in done.out and (run["model"], len(run["facts"])) == (str(checkpoint()), 10)
    assert "Verdicts" in analysis.write_report(tmp_path / "demo").read_text(encoding="utf-8")


def test_it_never_replaces_the_model_that_it_reads(checkpoint, command):
    done = command("demo", "--model", checkpoint(), "--out", checkpoint(), "--force")
    assert done.code == 2 and "overlaps" in done.err and (checkpoint() / "model.safetensors").exists()
