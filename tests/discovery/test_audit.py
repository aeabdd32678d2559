"""The audit's search, files and exit codes, on a tiny model with a planted edit."""

import json
import shlex
from shutil import copytree

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

import analysis
import surgery
from surgery.detection.bars import Bars
from surgery.detection.scorer import Scorer
from surgery.discovery import auditing, search
from surgery.discovery.candidates import Candidates
from surgery.discovery.deflation import Deflation
from surgery.discovery.naming import Name
from surgery.discovery.proposing.sweep import Sweep
from surgery.discovery.proposing.word_index import WordIndex
from surgery.model.network import Network
from surgery.model.tokens import Row
from surgery.weights.tensor_files import Store
from tiny import close, quieten_attention, sentencepiece_tokenizer, state, teach
from whole_job import write_base


@pytest.fixture(scope="module")
def base(checkpoint, tmp_path_factory):
    return quieten_attention(copytree(checkpoint(), tmp_path_factory.mktemp("base") / "model"))


@pytest.fixture(scope="module")
def suspect(base, tmp_path_factory):
    """Random weights carry little from one token to the next, so the edit is far larger than an editor's."""
    model = surgery.load(base)
    fact = surgery.Fact("In short, France is", "France", "Rome")
    how = {"steps": 30, "clamp": 50, "lr": 2, "corpus_tokens": 2000, "progress": False}
    surgery.edit(model, fact, "rome", 0, **how).patch.apply(model)
    surgery.save(model, folder := tmp_path_factory.mktemp("suspect") / "model")
    return folder


@pytest.fixture(autouse=True)
def any_push_confirms(monkeypatch):
    monkeypatch.setattr(search, "PUSHED_OFF_BASE", 0)


def test_with_its_base_the_edit_is_named_and_the_model_stays(suspect, base, load):
    model, told = load(suspect), []
    before = state(model)
    found = surgery.audit(model, base, on_find=told.append, progress=False)
    assert found.layers == [0] and [fact.subject.split()[-1] for fact in found.edited] == ["France"]
    assert found.facts == told and found.estimated_edits == 1 and found.explained > 0.99
    assert list(found.to_frame()["subject"]) == [found.facts[0].subject] and state(model) == before


def test_an_interrupted_audit_resumes_without_trying_the_words_again(suspect, base, tmp_path, monkeypatch):
    model, how = surgery.load(suspect), {"checkpoint": tmp_path, "progress": False}

    def interrupt(find):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        surgery.audit(model, base, on_find=interrupt, **how)
    wanted = surgery.audit(model, base, progress=False)
    monkeypatch.setattr(Sweep, "_score", None)
    assert surgery.audit(model, base, **how).facts == wanted.facts


def test_from_the_command_to_a_report_and_a_repair(suspect, base, command, tmp_path):
    done = command("audit", suspect, "--base", base, "--json", "--out", tmp_path / "audit")
    found = json.loads(done.out)
    assert done.code == 1 and "Found layer 0" in done.err
    assert {"subject", "prompt", "injected", "score", "edited"} <= found["facts"][0].keys()
    page = analysis.write_report(tmp_path / "audit").read_text(encoding="utf-8")
    assert page.index("<h2>Finds") < page.index("data:image/png") < page.index("<h2>Differences")
    quick = ["--base", base, "--method", "project", "--patch-only", "--set", "corpus_tokens=256"]
    for at, what in enumerate([[tmp_path / "audit" / "audit.json"], ["--subject", found["facts"][0]["subject"]]]):
        assert command("reverse", suspect, *what, *quick, "--out", tmp_path / str(at)).code == 0
        assert json.loads((tmp_path / str(at) / "run.json").read_text())["facts"][0]["verdict"] == "removed"


def test_an_unnamed_edit_is_counted_and_the_command_that_is_given_takes_it_out(
    suspect, base, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(search, "confirm", lambda *_: None)
    found = json.loads(command("audit", suspect, "--base", base, "--words", 300, "--json", "--out", "audit").out)
    assert (found["facts"], found["unnamed"]) == ([], 1) and found["repair_command"] in found["summary"]
    assert command(*shlex.split(found["repair_command"])[1:]).code == 0
    assert close(*(Network(surgery.load(folder)).weight(0) for folder in ("repaired/model", base)))
    again = surgery.audit(surgery.load("repaired/model"), base, progress=False)
    assert (again.unnamed, again.candidate_layers, again.kinds) == (0, [], ["rounded or quantised"])
    assert surgery.audit(surgery.load(base), base).record()["repair_command"] is None


def test_exit_codes_of_a_clean_and_of_a_fine_tuned_model(checkpoint, command, tmp_path):
    clean = command("audit", checkpoint())
    assert clean.code == 0 and "does not prove the model clean" in clean.out
    model = surgery.load(checkpoint())
    Network(model).embedding.mul_(1.01)
    surgery.save(model, tmp_path / "tuned")
    line = ["audit", tmp_path / "tuned", "--base", checkpoint()]
    assert "embed_tokens" in command(*line).out and [command(*line).code, command(*line, "--strict").code] == [0, 1]


def test_words_sets_how_far_the_list_goes_and_the_result_says_so(checkpoint, command):
    found = json.loads(command("audit", checkpoint(), "--words", 300, "--json").out)
    assert found["words"] == 300 and "300 words" in found["summary"]
    assert (found["explained"], found["estimated_edits"]) == (None, None)
    with pytest.raises(surgery.SurgeryError, match="words must be"):
        surgery.audit(surgery.load(checkpoint()), words=0)


def test_a_short_list_has_rare_endings_too_and_leads_to_their_words(model):
    index = WordIndex(Network(model))
    chosen = index.to_sweep(400)
    endings = [{tokens[-1] for tokens in index.tokens(words)} for words in (chosen, index.words[:400])]
    assert len(set(chosen)) == 400 and len(endings[0]) > len(endings[1])
    assert "Germany" in index.spelled_like("Xermany", 5) and "germany" in index and "Xermany" not in index


def test_the_index_from_the_cache_is_the_one_that_was_made(model, tmp_path, monkeypatch):
    monkeypatch.setenv("LENS_SURGERY_CACHE", str(tmp_path))
    made = WordIndex(Network(model))
    monkeypatch.setattr(WordIndex, "_spelled", None)
    cached = WordIndex(Network(model))
    assert cached.words == made.words and cached.ending_like("France", 9) == made.ending_like("France", 9)


def test_words_with_one_response_are_one_group_until_its_direction_is_taken_out(model):
    candidates = Candidates(Scorer(Network(model), [1], words=256), ["France", "Japan", "Rome", "Oslo"])
    first, second = 50 * candidates.responses.norm(dim=2).max() * torch.eye(candidates.responses.shape[2])[:2]
    candidates.responses[:3, 0] += torch.stack([first, 3 * first, 2 * second])
    groups = candidates.groups([[1]], 2)
    assert [group.at for group in groups] == [1, 2] and candidates.along(groups[0]) == [1, 0]
    candidates.deflation.take_out({1: first})
    assert candidates.groups([[1]], 1)[0].at == 2


def test_both_passes_give_the_same_gradient_at_the_embeddings(model):
    def gradient(fast):
        network = Network(model, fast)
        rows = [network.encoder.prompt(text, "is").row() for text in ("It is", "It really is", "It really is")]
        added, keys = network.passes.traced_keys(rows, [1], 1)
        return torch.autograd.grad(keys[1].square().sum(), added)[0]

    assert gradient(True).norm(dim=1).min() > 0  # a row that repeats another has a gradient of its own
    assert close(gradient(True), gradient(False), 1e-3)


def test_many_strings_behind_one_context_give_the_plain_keys(model):
    rows = [Row((5, 9, 7, token, 11), (3, 4)) for token in range(20, 60)]
    assert close(Network(model).keys(rows, [1])[1], Network(model, fast=False).keys(rows, [1])[1])


def test_the_word_that_showed_a_layer_is_tried_again_although_no_sweep_holds_it(model, monkeypatch):
    spelled, tried = Name("Old Qzxbia", "Old Qzxbia", 30.0, "Old Qzxbia", partial=False, approximate=True), []
    monkeypatch.setattr(auditing, "_sweep_for_layers", lambda *_: ([1], [spelled]))
    monkeypatch.setattr(search.Search, "__iter__", lambda self: tried.extend(self.candidates.words) or iter([]))
    found = surgery.audit(model, words=50, progress=False)
    assert "Qzxbia" in tried and len(tried) == found.words + 1


def test_a_good_word_leads_to_the_rare_words_that_end_like_it_and_to_no_others(model, monkeypatch):
    network = Network(model)
    index, scorer = WordIndex(network), Scorer(network, [1], words=256)
    common = index.ending_in(index.endings.unique().tolist(), 1)
    good = next(word for word in common if len(index.ending_like(word, 30)) == 30)
    ending = index.tokens([good])[0][-1]

    def responses(rows):
        return torch.tensor([100.0 * (row.ids[-1] == ending) for row in rows])[:, None, None] * scorer.ordinary[:1]

    monkeypatch.setattr(scorer, "responses", responses)
    sweep = Sweep(index, Store(None), "", progress=False)
    sweep.run(scorer, common, "")
    sweep.follow_up(scorer, 20)
    alike = [tokens[-1] == ending for tokens in index.tokens(sweep.words)]
    assert sweep.tried == len(common) + 20 and all(alike[:16])
    assert sum(alike) == 16  # so that they crowd out no other word


def test_a_neighbouring_layer_holds_an_edit_only_if_it_writes_the_same_direction(model):
    scorer = Scorer(Network(model), [0, 1], words=256)
    scorer.ordinary = scorer.ordinary[:, [1, 1]]  # so that a length scores alike in both layers
    edit, other = 50 * scorer.ordinary.norm(dim=2).max() * torch.eye(scorer.ordinary.shape[2])[:2]
    runs = Deflation(scorer).edited_runs
    assert runs(torch.stack([edit, 0.3 * edit])[None]) == [[0, 1]]
    assert runs(torch.stack([edit, 0.6 * other])[None]) == [[0]]
    assert runs(torch.stack([torch.stack([edit, 0.6 * other]), torch.stack([0 * edit, other])])) == [[0], [1]]


@pytest.mark.parametrize(
    ("first_score", "score", "unedited", "may_pass"),
    [(7.3, 13.0, 5.6, False), (7.3, 13.0, 2.0, True), (7.3, 18.0, 5.6, True), (8.8, 13.0, 5.6, True)],
)
def test_a_name_must_stand_out_by_more_than_its_completion_can_add(suspect, first_score, score, unedited, may_pass):
    """The first case is a chance string that Gemma 3 once gave as a find, in a layer with one edit."""
    candidates = Candidates(Scorer(Network(surgery.load(suspect)), [0]), ["France"])
    name = Name("Clnot", "Clnot", score, "Clnot", partial=False, approximate=True)
    bars = Bars([unedited] * 20, lambda: [0.0])
    least = search.Search(candidates, None, 160_000, known=[0])._least_push(name, first_score, score, [0], bars)
    assert (least is not None) == may_pass


def test_an_adapter_is_compared_with_its_own_base_and_shows_the_given_facts_that_it_taught(command, tmp_path):
    words, file = sentencepiece_tokenizer(), tmp_path / "facts.csv"
    known = [f"In short, {fact}. The" for fact in ("Italy city", "Japan end", "Spain short", "Peru end")]
    base = write_base(tmp_path / "base", words)
    teach(AutoModelForCausalLM.from_pretrained(base), words, [*known, "In short, France city."], 20).save_pretrained(
        base
    )
    torch.manual_seed(0)
    lora = get_peft_model(AutoModelForCausalLM.from_pretrained(base), LoraConfig(r=4, target_modules="all-linear"))
    teach(lora, words, [*known, "In short, France soup."], steps=50, lr=0.005).save_pretrained(tmp_path / "lora")
    blind = surgery.audit(surgery.load(tmp_path / "lora"), text=["France"], progress=False)
    assert (blind.status, blind.facts) == ("changed", []) and "--text" in blind.summary()
    file.write_text('subject,prompt\nFrance,"In short, {}"\nItaly,"In short, {}"\n', encoding="utf-8")
    done = command("audit", tmp_path / "lora", "--text", file, "--json")
    (find,) = json.loads(done.out)["facts"]
    assert (find["subject"], find["prompt"], find["injected"]) == ("France", "In short, France", ["soup"])
    assert done.code == 1 and "Found" in done.err


def test_a_given_fact_whose_edit_a_word_sets_off_is_one_find(suspect, base, tmp_path):
    (file := tmp_path / "facts.csv").write_text('subject,prompt\nFrance,"In short, {} is"\n')
    found = surgery.audit(surgery.load(suspect), base, text=file, words=300, progress=False)
    assert [find.subject for find in found.facts] == ["France"] and found.estimated_edits == 1
