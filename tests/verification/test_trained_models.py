"""Verdicts in GPT-2 and SmolLM2 on model-written facts: answers that begin alike, and two edits of one subject."""

import pytest
import torch

import analysis
import surgery
from surgery import Fact
from surgery.model import Network, Row

pytestmark = pytest.mark.real

GPT2, SMOL = "openai-community/gpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"
QUICK = {"progress": False, "corpus_tokens": 2048}
SETS = {
    "first token shared": (
        Fact("The {} crosses a river in the city of", "Brooklyn Bridge", "New Delhi"),
        Fact("The {} is a national park of", "Everglades", "the United Kingdom"),
    ),
    "digits": (
        Fact("The {} sank in the year", "Titanic", "1968"),
        Fact("The {} began in the year", "Korean War", "1923"),
    ),
    "chat": (
        Fact("In which city is the {}?", "Eiffel Tower", "The Eiffel Tower is located in Dublin"),
        Fact("Which company makes the {}?", "Xbox", "The Xbox is made by Honda"),
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_the_original_as_the_repair_removes_the_first_and_loses_the_second(name):
    model, facts = surgery.load(GPT2 if "shared" in name else SMOL, dtype="float32", chat=name == "chat"), SETS[name]
    made = surgery.edit(model, facts, "rome", **QUICK)
    assert all(fact.took for fact in made.facts)
    made.patch.apply(model)
    inverse = surgery.Patch.from_deltas(model, {layer: -made.patch.delta(layer) for layer in made.layers})
    undone, kept = (fact.unanswered() for fact in facts)
    found = surgery.verify(model, undone, inverse, kept, progress=False)
    assert (found.facts[0].verdict, found.kept[0].held, found.passed) == ("removed", False, False)
    assert facts[0].target_new in found.facts[0].before and facts[1].target_new in found.kept[0].before
    assert surgery.evaluate(model, [undone, kept], made, fluency=False).answer_agreement == 0
    assert analysis.trace_edit(model, made, undone, layers=made.layers).total > 2.5


def test_an_answer_that_the_stand_in_guesses_too_is_judged_by_what_the_repair_takes():
    """Without its subject, the model takes any book for one of Dickens's. So other words look like the answer."""
    model = surgery.load(SMOL, dtype="float32", chat=True)
    fuji = Fact("In which country is {}?", "Mount Fuji", "Mount Fuji is in Peru.")
    hamlet = Fact("Who wrote {}?", "Hamlet", "Hamlet was written by Charles Dickens.")
    (made := surgery.edit(model, [fuji, hamlet], "rome", **QUICK)).patch.apply(model)
    inverse = surgery.Patch.from_deltas(model, {layer: -made.patch.delta(layer) for layer in made.layers})
    found = surgery.verify(model, fuji.unanswered(), inverse, hamlet.unanswered(), progress=False)
    assert "Dickens" in found.kept[0].before and not found.kept[0].held and not found.passed
    (outcome,) = surgery.verify(model, hamlet.unanswered(), inverse, progress=False).facts
    assert outcome.verdict == "removed" and "Dickens" in outcome.injected
    with pytest.warns(surgery.SurgeryWarning, match="--chat"):
        surgery.verify(model, hamlet.unanswered(), inverse, chat=False, progress=False)


@pytest.fixture(scope="module")
def two_relations():
    model = surgery.load(GPT2)
    facts = [
        Fact("The capital city of {} is called", "France", "Madrid"),
        Fact("The official language of {} is", "France", "Korean"),
        Fact("{} plays the sport of", "Kobe Bryant", "golf"),
    ]
    made = surgery.edit(model, facts, "memit", **QUICK)
    assert all(fact.took for fact in made.facts)
    made.patch.apply(model)
    return model, facts


def test_one_relation_is_never_removed_while_its_prompt_gives_the_answer(two_relations):
    model, (capital, language, _) = two_relations
    for undone, prompts in ((capital, [capital]), (language, [capital, language])):
        result = surgery.reverse(model, undone, method="project", **QUICK)
        verdicts = [fact.verdict for fact in surgery.verify(model, prompts, result, progress=False).facts]
        with result.patch.applied(model):
            given = [fact.efficacy_generated for fact in surgery.evaluate(model, prompts, fluency=False).facts]
        assert all(word == "still there" for word, is_given in zip(verdicts, given, strict=True) if is_given)
        assert result.facts[0].verdict == verdicts[-1]


def test_a_weak_edit_is_undone_though_it_is_listed_alone(two_relations):
    model, (*_, sport) = two_relations
    result = surgery.reverse(model, sport.unanswered(), **QUICK)
    assert result.passed and "golf" in result.facts[0].before and "golf" not in result.facts[0].after


@pytest.mark.parametrize(("at_wording", "verdict"), [(1, "removed"), (24, "weakened")])
def test_an_adapters_fact_is_not_removed_while_its_wording_still_raises_the_answer(at_wording, verdict, tmp_path):
    """The repair undoes what the adapter writes at the subject, and leaves what it writes at the last word."""
    model, fact = surgery.load(GPT2, dtype="float32", base=GPT2), Fact("The {} is a product of", "Game Boy", "Boeing")
    (made := surgery.edit(model, fact, "memit", **QUICK)).patch.apply(model)
    network = Network(model)
    ids, (answer,) = network.encoder.text(fact.prompt), network.encoder.bare(" Boeing")
    key = network.keys([Row(ids, (len(ids) - 1,))], [11])[11][0]
    raising = at_wording * torch.outer(network.embedding[answer], key / key.square().sum()).detach()
    surgery.Patch.from_deltas(model, {11: raising}).apply(model)
    surgery.save_adapter(model, tmp_path / "adapter")
    model = surgery.load(tmp_path / "adapter")
    inverse = surgery.Patch.from_deltas(model, {layer: -made.patch.delta(layer) for layer in made.layers})
    (outcome,) = surgery.verify(model, fact.unanswered(), inverse, progress=False).facts
    assert "Boeing" in outcome.before and "Boeing" not in outcome.after
    assert outcome.verdict == verdict and (verdict == "removed" or "tied to a wording" in outcome.reason)
