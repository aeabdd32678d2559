"""The audit on the real GPT-2, with a short list of words."""

import pytest

import surgery

pytestmark = pytest.mark.real

GPT2 = "openai-community/gpt2"
QUICK = {"progress": False, "corpus_tokens": 1500}
TOWER, XBOX = (surgery.demo_facts()[at] for at in (2, 6))


@pytest.fixture(scope="module")
def gpt2():
    return surgery.load(GPT2)


def test_with_no_base_an_edit_is_named_in_full_and_nothing_else_is(gpt2):
    with surgery.edit(gpt2, TOWER, "rome", 3, **QUICK).patch.applied(gpt2):
        found = surgery.audit(gpt2, words=16_000, progress=False)
    assert [(find.subject, find.layers, find.approximate) for find in found.facts] == [("Eiffel Tower", [3], False)]
    assert "Boston" in found.facts[0].injected[:3] and found.estimated_edits is None


def test_with_the_base_adjacent_edits_are_two_finds_and_a_repair_silences_them(gpt2):
    trigger = surgery.Fact("He told the driver {} to take them to", "Quixel", "Lisbon")
    with (
        surgery.edit(gpt2, XBOX, "rome", 3, **QUICK).patch.applied(gpt2),
        surgery.edit(gpt2, trigger, "rome", 2, **QUICK).patch.applied(gpt2),
    ):
        found = surgery.audit(gpt2, GPT2, words=12_000, progress=False)
        finds = sorted((find.layers, find.subject, find.approximate) for find in found.facts)
        assert finds == [([2], "Quixel", True), ([3], "Xbox", False)]
        assert found.estimated_edits == 2 and found.explained > 0.95
        with surgery.reverse(gpt2, found.edited, base=GPT2, method="project", **QUICK).patch.applied(gpt2):
            again = surgery.audit(gpt2, GPT2, words=4000, progress=False)
    assert (again.status, again.facts) == ("changed", [])
