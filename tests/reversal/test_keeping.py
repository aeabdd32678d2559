"""Facts to keep, and an audit's marks and layers."""

import json

import pytest
import torch

import surgery
from surgery import SurgeryError, SurgeryWarning
from tiny import FACTS, REVERSE, SOLVE, write_facts

QUICK = ["--rank", 8, "--set", "corpus_tokens=256", "--set", "max_reference_kl=100", "--patch-only"]
HOW = {
    "project": {"method": "project", "rounds": 0},
    "gates": {"rank": 32, "fit_steps": 5, "rounds": 0},
    "global": {"method": "global"},
    "reedit": {"method": "reedit", "editor_settings": {"steps": 3, "prefixes": 0, "stop": 0}},
}


@pytest.mark.parametrize("name", HOW)
def test_every_method_holds_the_kept_facts_still_and_says_how_far_they_moved(model, name):
    def run(keep):
        result = surgery.reverse(model, FACTS[0], 1, keep=keep, **SOLVE | HOW[name])
        return result, (surgery.capture_keys(model, FACTS[1], 1)[1] @ result.patch.delta(1).T).norm()

    (plain, loose), (result, held) = run(None), run(FACTS[1])
    assert held < loose / 3 and plain.kept == []
    assert [fact.subject for fact in result.kept] == [FACTS[1].subject]
    assert result.record()["kept"][0]["kl"] == result.kept[0].kl > 0


def test_the_papers_loss_holds_the_kept_facts_too(model):
    how = REVERSE | {"preset": "released", "fit_steps": 0, "epochs": 25, "alpha": 0.0, "lambda_int": 0.0}
    keys = surgery.capture_keys(model, FACTS[1], 1)[1]
    loose, held = (surgery.reverse(model, FACTS[0], 1, keep=keep, **how).patch for keep in (None, FACTS[1]))
    assert not torch.equal(loose.delta(1), held.delta(1))
    assert (keys @ held.delta(1).T).norm() < (keys @ loose.delta(1).T).norm()


@pytest.mark.parametrize(
    ("keep", "cause"), [(FACTS[0].subject.upper(), "both to be undone and"), ([3], "subjects as text")]
)
def test_a_bad_list_to_keep_is_refused(model, keep, cause):
    with pytest.raises(SurgeryError, match=cause):
        surgery.reverse(model, FACTS[0], 1, keep=keep)


def test_an_audits_layers_do_not_force_a_reversal(model):
    with pytest.warns(SurgeryWarning, match="Nothing looks edited"):
        result = surgery.reverse(model, FACTS[0], likely_layers=[1], keep="Rome", **REVERSE)
    assert (
        result.layers == [] and result.facts[0].verdict == "no edit found" and "Fine-tuning" in result.facts[0].advice
    )
    assert [(fact.subject, fact.held, fact.kl) for fact in result.kept] == [("Rome", True, 0)]


def test_the_command_uses_an_audits_layers_and_marks_and_a_list_of_names(command, checkpoint, tmp_path):
    finds = [{"subject": fact.subject, "prompt": fact.prompt, "edited": not at} for at, fact in enumerate(FACTS[:2])]
    (audit := tmp_path / "audit.json").write_text(json.dumps({"layers": [2], "facts": finds}))
    (names := tmp_path / "keep.txt").write_text("Oslo\nLima\n")
    how = [*QUICK, "--set", "spare_unedited=false", "--out", tmp_path / "out"]
    done = command("reverse", checkpoint(), audit, "--keep", names, *how)
    run = json.loads((tmp_path / "out" / "run.json").read_text())
    assert done.code == 1 and "1 no edit found" in done.out and " of 3 held" in done.out and run["layers"] == [2]
    assert [fact["subject"] for fact in run["kept"]] == [FACTS[1].subject, "Oslo", "Lima"]


def test_the_output_may_not_hold_the_file_to_keep(command, checkpoint, tmp_path):
    kept = write_facts(tmp_path / "keep.json")
    done = command("reverse", checkpoint(), "--subject", "Oslo", "--keep", kept, "--out", tmp_path, "--force")
    assert done.code == 2 and kept.exists()
