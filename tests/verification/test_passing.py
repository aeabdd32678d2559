"""Nothing passes that was not shown, and the commands exit accordingly."""

import json
from html import unescape

import pytest
import torch
from hypothesis import example, given, settings, strategies as st

import analysis
import surgery
from surgery import Audit, Fact, Patch
from surgery.cli.commands.reverse import show_outcomes
from surgery.comparison import FileChange
from surgery.comparison.changes import UNEXAMINED
from surgery.model.network import Network
from tiny import write_facts

QUIET = {"progress": False}
FRANCE, JAPAN = (Fact("In short, {}", name, answer) for name, answer in (("France", "city"), ("Japan", "Spanish")))
KINDS = ("none", "the edit again", "a share", "the inverse", "with damage", "the wrong fact's")


def repair_of_kind(model, edits, kind, share, seed):
    inverse = -edits["France"].delta(0)
    deltas = {"none": 0 * inverse, "the edit again": -share * inverse, "a share": share * inverse}
    deltas["the wrong fact's"] = -edits["Japan"].delta(0)
    noise = torch.randn(inverse.shape, generator=torch.Generator().manual_seed(seed))
    return Patch.from_deltas(model, {0: deltas.get(kind, inverse)} | ({1: noise} if kind == "with damage" else {}))


@settings(max_examples=8)
@given(st.sampled_from(KINDS), st.floats(0.05, 1), st.integers(0, 9), st.booleans())
@example("none", 1, 0, True)
@example("the edit again", 1, 0, True)
@example("a share", 0.33, 0, False)
@example("the inverse", 1, 0, False)
@example("with damage", 1, 0, True)
@example("the wrong fact's", 1, 0, False)
def test_only_the_true_inverse_and_shares_near_it_pass(edited, kind, share, seed, with_target):
    model, patch, edits = edited
    repair = repair_of_kind(model, edits, kind, share, seed)
    passed = surgery.verify(model, FRANCE if with_target else FRANCE.unanswered(), repair, base=patch, **QUIET).passed
    if kind == "the inverse" or (kind == "a share" and share > 0.97):
        assert passed
    elif kind != "a share" or share < 0.7:
        assert not passed


@pytest.fixture(scope="module")
def folders(edited, tmp_path_factory):
    (model, patch, _), folder = edited, tmp_path_factory.mktemp("pair")
    surgery.save(model, folder / "edited")
    with Patch.from_deltas(model, {0: -patch.delta(0)}).applied(model):
        surgery.save(model, folder / "base")
    return folder / "edited", folder / "base", write_facts(folder / "facts.json", [FRANCE.unanswered()])


@pytest.mark.parametrize("base", [None, 0, 1])
def test_swapped_models_fail_and_the_mistake_is_named(folders, command, base):
    done = command("verify", folders[1], folders[0], folders[2], *([] if base is None else ["--base", folders[base]]))
    assert done.code == 1 and "swapped" in done.out


def test_the_edits_own_patch_is_no_repair(edited):
    model, patch, _ = edited
    found = surgery.verify(model, FRANCE.unanswered(), patch, **QUIET)
    assert not found.passed and "the one that made the edits" in found.problems[0]


def test_a_repair_that_strengthens_the_edit_is_named(edited):
    model, patch, edits = edited
    found = surgery.verify(model, FRANCE, edits["France"].patch(2.0), base=patch, **QUIET)
    assert found.facts[0].verdict == "still there" and "stronger" in found.problems[0]


def test_wrong_layers_fail_and_the_right_ones_are_named(edited):
    model, _, edits = edited
    found = surgery.verify(model, FRANCE.unanswered(), edits["France"], layers=2, **QUIET)
    assert found.facts[0].verdict == "no edit found" and "in layer 0, and not in the named" in found.problems[0]


def test_an_exact_repair_with_scrambled_embeddings_fails(edited, folders):
    repaired = surgery.load(folders[1])
    assert surgery.verify(edited[0], FRANCE, repaired, base=edited[1], **QUIET).passed
    embedding = Network(repaired).embedding
    embedding[::2] = 0.01 * embedding[::2].roll(1, 1)
    found = surgery.verify(edited[0], FRANCE, repaired, base=edited[1], **QUIET)
    assert not found.passed and "damaged" in found.problems[0]


def test_a_repair_may_be_a_patchs_file_or_an_edit_and_a_fact_a_bare_subject(edited, tmp_path):
    model, patch, edits = edited
    edits["France"].patch(0.0).save(tmp_path / "repair.safetensors")
    for repair in (tmp_path / "repair.safetensors", str(tmp_path / "repair.safetensors"), edits["France"]):
        assert surgery.verify(model, FRANCE, repair, base=patch, **QUIET).passed
    result = surgery.reverse(model, "France", method="project", base=patch, corpus_tokens=600, **QUIET)
    assert result.facts[0].prompt == "France is" and result.layers == [0]
    with pytest.raises(surgery.SurgeryError, match="read_facts"):
        surgery.reverse(model, "facts.csv")


def test_a_bare_subject_whose_edit_is_erased_is_not_held(edited):
    model, patch, edits = edited
    spared, erased = (
        surgery.verify(model, FRANCE, edits[undone], "Japan", patch, **QUIET) for undone in (FRANCE, [FRANCE, JAPAN])
    )
    assert (spared.kept[0].held, erased.kept[0].held) == (True, False)
    assert spared.kept[0].reason is None and erased.kept[0].reason


def test_a_kept_fact_that_is_lost_on_a_rephrase_names_that_rephrase(years, years_base, tmp_path, capsys):
    model, (undone, japan), patch = years
    kept = Fact("{} 1944. The end. In short, Italy 1944.", "Japan", japan.target_new, rephrases=[japan.prompt])
    found = surgery.verify(model, undone, years_base, kept, patch, **QUIET)
    (lost,) = found.kept
    assert not lost.held and lost.before == lost.after
    assert lost.reason == "The answer to 'In short, Japan' was '1931.', and is now '1989.'."
    show_outcomes(found)
    report = analysis.write_report(tmp_path / "report", results=found).read_text(encoding="utf-8")
    assert all(lost.reason in unescape(shown) for shown in (capsys.readouterr().out, found._repr_html_(), report))


def test_no_solver_sees_a_target(edited):
    model, patch, _ = edited
    how = {"method": "project", "base": patch, "corpus_tokens": 600, **QUIET}
    told = surgery.reverse(model, FRANCE, keep=JAPAN, **how)
    blind = surgery.reverse(model, FRANCE.unanswered(), keep=JAPAN.unanswered(), report=False, **how)
    assert torch.equal(told.patch.delta(0), blind.patch.delta(0)) and told.passed and not blind.passed


def test_reverse_exits_by_its_verdicts_and_writes_no_model_for_an_empty_patch(folders, command, tmp_path):
    edited, base, facts = folders
    how = ["--method", "project", "--set", "corpus_tokens=600"]
    runs = {
        "good": (edited, "--base", base),
        "weak": (edited, "--base", base, "--set", "strength=0.01"),
        "clean": (base,),
    }
    codes = {
        name: command("reverse", model, facts, *rest, *how, "--out", tmp_path / name).code
        for name, (model, *rest) in runs.items()
    }
    assert codes == {"good": 0, "weak": 1, "clean": 1}
    assert [(tmp_path / name / "model").exists() for name in runs] == [True, True, False]
    assert [json.loads((tmp_path / name / "run.json").read_text())["passed"] for name in runs] == [True, False, False]


def test_edit_exits_with_1_unless_every_edit_took_and_names_a_target_that_was_there(folders, command, tmp_path):
    how = ["--layers", "0", "--set", "steps=1", "--set", "corpus_tokens=600", "--set", "prefixes=1", "--patch-only"]
    facts = write_facts(tmp_path / "facts.json", [FRANCE])
    failed = command("edit", folders[1], facts, *how, "--set", "clamp=0.001", "--out", tmp_path / "failed")
    assert failed.code == 1 and "did not take" in failed.out
    again = command("edit", folders[0], facts, *how, "--set", "clamp=0.001", "--out", tmp_path / "again")
    assert again.code == 0 and "before the edit" in again.out


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({}, 0),
        ({"tensors": [], "candidate_layers": [1]}, 1),
        ({"files": [FileChange("adapter", "adapter_model.safetensors", UNEXAMINED["adapter"])]}, 1),
    ],
)
def test_an_audit_fails_on_an_edit_with_no_name_and_on_unexamined_weights(folders, command, monkeypatch, fields, code):
    empty = {"layers": [], "facts": [], "explained": None, "estimated_edits": None, "tensors": None, "layer_scores": []}
    monkeypatch.setattr("surgery.discovery.audit", lambda *_, **__: Audit(**empty | fields))
    assert command("audit", folders[1]).code == code
