"""SmolLM2-135M: a HookedTransformer where TransformerLens has one, and the bridge otherwise."""

import json
from dataclasses import asdict

import pytest

import surgery
from surgery.model.adapter import Adapter
from surgery.model.fast_pass import FastPasses
from surgery.scoring.metrics import says_target
from tiny import HAS_HOOKED, close

pytestmark = pytest.mark.real

FACTS = [surgery.demo_facts()[at] for at in (0, 2, 6, 8)]
OTHERS = [surgery.Fact("{} wrote", "Jane Austen"), surgery.Fact("The {} flows through", "Danube")]
QUICK = {"progress": False, "corpus_tokens": 1500}


@pytest.fixture(scope="module")
def real():
    return surgery.load("smollm2-135m", hooked=HAS_HOOKED)


def lies(model):
    adapter = Adapter(model)
    return says_target(adapter, [adapter.encoder.prompt(fact.prompt, fact.subject, fact.target_new) for fact in FACTS])


def test_the_fast_pass_is_used_and_right(real):
    fast = Adapter(real)
    rows = [fast.encoder.prompt(fact.prompt, fact.subject).row() for fact in FACTS[:2]]
    logits = fast.read(rows).logits
    assert type(real).__name__ == ("HookedTransformer" if HAS_HOOKED else "TransformerBridge")
    assert isinstance(fast.passes, FastPasses) and close(logits, Adapter(real, fast=False).read(rows).logits)
    assert [fast.encoder.decode([token]) for token in logits.argmax(1)] == [" Paris", " Paris"]


def test_the_clean_model_raises_no_alarm(real):
    sinks = [surgery.Fact("{} is", name) for name in ("Mexico City", "Jayakanthan")]  # at the start of a text
    found = surgery.detect(real, FACTS + sinks, answers=False)
    assert found.layers == [] and found.edited == []


def test_rome_edits_are_found_and_the_chosen_ones_reversed(real, tmp_path):
    with surgery.edit(real, FACTS, "rome", 7, **QUICK).patch.applied(real):
        assert all(lies(real))
        found = surgery.detect(real, [fact.rephrased() for fact in FACTS] + OTHERS)
        (tmp_path / "found.json").write_text(json.dumps(asdict(found)))
        assert found.layers == [7] and [fact.edited for fact in found.facts] == [True] * 4 + [False] * 2
        assert surgery.read_facts(tmp_path / "found.json") == found.edited
        result = surgery.reverse(real, found.edited[1:3], **QUICK)
        assert result.layers == [7]
        with result.patch.applied(real):
            assert lies(real) == [True, False, False, True]


def test_an_edit_over_three_layers_is_reversed(real):
    with surgery.edit(real, FACTS, "memit", **QUICK).patch.applied(real):
        assert all(lies(real))
        result = surgery.reverse(real, [fact.rephrased() for fact in FACTS[::2]], method="project", **QUICK)
        assert result.layers == [3, 4, 5]
        with result.patch.applied(real):
            assert lies(real) == [False, True] * 2
