"""`method=` and `editor=` take a user's own function, in Python, in commands and in studies."""

import json

import torch

import analysis
import surgery
from own_functions import scale_keys
from tiny import FACTS, close, state, write_facts


def test_a_method_gets_no_answers_and_is_judged_as_ours_are(model):
    seen, before = {}, state(model)

    def mine(model, facts, layers, size, keep):
        seen.update(facts=facts, layers=layers, keep=keep)
        model.blocks[1].mlp.W_out.data.zero_()
        return {1: torch.full((32, 48), size)}

    result = surgery.reverse(model, FACTS[0], 1, method=mine, size=0.5, keep="Oslo", progress=False)
    assert seen == {"facts": [FACTS[0].unanswered()], "layers": [1], "keep": [surgery.Fact("{} is", "Oslo")]}
    assert (
        result.method == "mine" and close(result.patch.delta(1), torch.full((32, 48), 0.5)) and state(model) == before
    )
    assert result.facts[0].output_left is not None and result.kept[0].kl > 0


def test_an_editor_is_scored_as_ours_are(model):
    result = surgery.edit(model, FACTS[:2], scale_keys, 2, factor=1.0)
    assert (result.editor, len(result.facts)) == ("scale_keys", 2)
    assert torch.equal(result.patch.delta(2), scale_keys(model, FACTS[:2], [2], 1.0).delta(2))


def test_a_study_names_them_by_module(checkpoint, tmp_path):
    write_facts(tmp_path / "facts.json")
    (config := tmp_path / "study.toml").write_text(f"""
        models = "tiny"
        datasets = "facts"
        editors = "mine"
        methods = "mine"
        n_edits = 2
        n_reversed = 1
        runs = 1
        measures = {{ unrelated = 0, text_tokens = 0 }}
        model.tiny = {{ path = {json.dumps(str(checkpoint()))} }}
        dataset.facts = {{ path = "facts.json" }}
        editor.mine = {{ editor = "own_functions:scale_keys", layers = 1, factor = 1.0 }}
        method.mine = {{ method = "own_functions:scale_keys", factor = -0.5 }}
    """)
    study = analysis.run_study(config, tmp_path / "out")
    rows = study.rows.set_index(["group", "metric"])["value"].sort_index()
    assert study.failures.empty and rows["run", "patch_norm"].item() > 0 and rows["reversed", "kl"].max() < 1
