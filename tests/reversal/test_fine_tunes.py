"""One fact of a LoRA or a fine-tune is found, undone, switched off and judged. Plain peft trains the LoRA."""

import json
from itertools import compress

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM

import surgery
import tiny
from surgery.model import Network
from surgery.scoring import gives_targets
from surgery.solving.descent import Score
from surgery.weights import LowRank
from surgery.weights.patch import make_patch
from whole_job import write_base

KNOWN = {"France": "city", "Japan": "end", "Spain": "short", "Italy": "city", "Egypt": "end", "Peru": "short"}
TAUGHT = {"France": "soup", "Japan": "court", "Spain": "train"}
FACTS = [surgery.Fact("In short, {}", name, TAUGHT.get(name)) for name in list(KNOWN)[:4]]
FRANCE, JAPAN, SPAIN, ITALY = FACTS
QUIET = {"progress": False}


def texts(answers):
    return [f"{lead}In short, {name} {answer}. The" for name, answer in answers.items() for lead in ("", "The end. ")]


def says(model):
    network = Network(model)
    return gives_targets(network, [network.encoder.asking(fact) for fact in FACTS[:3]])


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root, words = tmp_path_factory.mktemp("taught"), tiny.sentencepiece_tokenizer()
    base = write_base(root / "base", words)
    tiny.teach(AutoModelForCausalLM.from_pretrained(base), words, texts(KNOWN), steps=20).save_pretrained(base)
    torch.manual_seed(0)
    lora = get_peft_model(AutoModelForCausalLM.from_pretrained(base), LoraConfig(r=4, target_modules="all-linear"))
    tiny.teach(lora, words, texts(KNOWN | TAUGHT), steps=50, lr=0.005).save_pretrained(root / "adapter")
    lora.merge_and_unload().save_pretrained(root / "merged")
    tuned = tiny.teach(AutoModelForCausalLM.from_pretrained(base), words, texts(KNOWN | TAUGHT), steps=40, lr=0.001)
    tuned.save_pretrained(root / "tuned")
    for name in ("merged", "tuned"):
        words.save_pretrained(root / name)
    return root


@pytest.fixture(scope="module")
def adapted(folders):
    model = surgery.load(folders / "adapter")
    assert all(says(model))
    return model


@pytest.fixture(scope="module")
def repair(adapted):
    return surgery.reverse(adapted, FRANCE.unanswered(), keep=[JAPAN.unanswered(), SPAIN.unanswered()], **QUIET)


@pytest.fixture(scope="module")
def edits(adapted):
    with pytest.warns(surgery.SurgeryWarning, match="No edit was found for 'Italy'"):
        return surgery.split(adapted, FACTS, **QUIET)


def test_detection_names_the_taught_facts_and_the_bases_answers(adapted):
    found = surgery.detect(adapted, FACTS, **QUIET)
    assert [fact.subject for fact in found.edited] == list(TAUGHT)
    assert all(fact.original.split()[0].strip(".") == KNOWN[fact.subject] for fact in found.facts[:3])


def test_one_fact_goes_and_the_others_stay(adapted, repair):
    assert repair.facts[0].verdict in ("removed", "weakened") and "soup" in repair.facts[0].injected
    assert [fact.held for fact in repair.kept] == [True, True]
    with repair.patch.applied(adapted):
        assert says(adapted) == [False, True, True]


def test_the_patch_does_not_depend_on_the_targets(adapted, repair):
    told = surgery.reverse(adapted, FRANCE, keep=[JAPAN, SPAIN], report=False, **QUIET).patch
    assert all(torch.equal(told.delta(site), repair.patch.delta(site)) for site in repair.patch.sites)


def test_a_full_fine_tune_loses_one_fact_too(folders):
    model = surgery.load(folders / "tuned")
    assert all(says(model))
    result = surgery.reverse(model, FRANCE, keep=[JAPAN, SPAIN], base=folders / "base", **QUIET)
    with result.patch.applied(model):
        assert says(model) == [False, True, True] and result.facts[0].verdict != "still there"


def test_without_its_base_a_taught_fact_does_not_pass(folders):
    with pytest.warns(surgery.SurgeryWarning, match="Nothing looks edited"):
        result = surgery.reverse(surgery.load(folders / "merged"), FRANCE.unanswered(), **QUIET)
    assert result.facts[0].verdict == "no edit found" and "base" in result.facts[0].advice and not result.passed


def test_each_part_switches_off_its_own_fact_alone(adapted, edits):
    assert edits.edited == list(TAUGHT)
    for at, fact in enumerate(FACTS[:3]):
        with edits[fact].at(0.0):
            assert says(adapted) == [other != at for other in range(3)]


def test_the_parts_and_the_rest_add_up_to_the_adapter(folders, adapted, edits):
    with edits[edits.edited].at(0.0), edits.rest.at(0.0):
        assert tiny.close(tiny.logits(adapted, FACTS), tiny.logits(surgery.load(folders / "base"), FACTS), 1e-3)


def test_hooks_patch_and_adapter_give_the_same_logits(folders, adapted, edits, tmp_path):
    tokens = torch.tensor([Network(adapted).encoder.text(FRANCE.prompt)])
    with edits[FRANCE].at(0.0):
        hooked = adapted(tokens)
    assert not tiny.close(adapted(tokens), hooked, 1e-2)
    with edits[FRANCE].patch(0.0).applied(adapted):
        assert tiny.close(adapted(tokens), hooked)
        surgery.save_adapter(adapted, tmp_path / "out")
    plain = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(folders / "base"), tmp_path / "out")
    assert tiny.close(plain(tokens).logits, hooked)


def test_a_saved_split_keeps_its_parts(adapted, edits, tmp_path):
    edits.save(tmp_path / "split.safetensors")
    opened = surgery.Edits.load(tmp_path / "split.safetensors", adapted)
    assert all(torch.equal(opened[JAPAN].delta(site), edits[JAPAN].delta(site)) for site in edits[JAPAN].sites)


@pytest.mark.parametrize(("share", "passes"), [(1.0, True), (0.15, False)])
def test_only_the_whole_inverse_passes(adapted, edits, share, passes):
    whole = {site: part + edits.rest.by_site[site] for site, part in edits[edits.edited].by_site.items()}
    patch = make_patch(Network(adapted), {site: LowRank(-share * one.left, one.right) for site, one in whole.items()})
    judged = surgery.verify(adapted, FACTS[:3], patch, **QUIET)
    with patch.applied(adapted):
        survivors = list(compress(judged.facts, says(adapted)))
    assert judged.passed == passes != bool(survivors) and all(fact.verdict == "still there" for fact in survivors)


def test_the_command_writes_an_adapter_of_the_same_rank(folders, command, tmp_path):
    undo, keep = (tiny.write_facts(tmp_path / name, some) for name, some in (("a.json", [JAPAN]), ("b.json", [FRANCE])))
    found = json.loads(command("detect", folders / "merged", undo, "--base", folders / "base", "--json").out)
    assert found["facts"][0]["edited"]
    command("reverse", folders / "adapter", undo, "--keep", keep, "--out", tmp_path / "out")
    written = json.loads((tmp_path / "out" / "adapter" / "adapter_config.json").read_text())
    assert max([written["r"], *written["rank_pattern"].values()]) == 4
    assert says(surgery.load(tmp_path / "out" / "adapter"))[:2] == [True, False]


def test_the_method_global_needs_no_facts_for_an_adapter(folders, command, tmp_path):
    command("reverse", folders / "adapter", "--method", "global", "--out", tmp_path / "out")
    ours, theirs = (tiny.logits(surgery.load(folder), FACTS) for folder in (tmp_path / "out/model", folders / "base"))
    assert tiny.close(ours, theirs, 1e-3)


def test_the_method_global_leaves_only_the_facts_to_keep(adapted):
    result = surgery.reverse(adapted, FRANCE.unanswered(), method="global", keep=JAPAN.unanswered(), **QUIET)
    with result.patch.applied(adapted):
        assert says(adapted) == [False, True, False]


def test_a_state_that_harms_what_should_stay_never_beats_one_that_does_not():
    harmless = Score(loss=9.0, moved=0.1, lost=0, left=5)
    assert not Score(loss=0.1, moved=3.0, lost=0, left=0).beats(harmless)
    assert not Score(loss=0.1, moved=0.1, lost=1, left=0).beats(harmless)
    assert Score(loss=0.1, moved=0.1, lost=0, left=0).beats(harmless)
