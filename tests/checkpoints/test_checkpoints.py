"""Loading and saving."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig

import surgery
from surgery import SurgeryError
from tiny import EDIT, FACTS, HAS_HOOKED, close, logits


def tensors(folder):
    return {name: value for file in folder.glob("*.safetensors") for name, value in load_file(file).items()}


@torch.no_grad()
def plain_logits(folder, model):
    batch = surgery.hooks.tokenize(model, FACTS)
    return AutoModelForCausalLM.from_pretrained(folder)(batch.tokens).logits[batch.attention_mask.bool()]


def test_a_saved_model_gives_the_same_logits_in_plain_transformers(each_model, tmp_path):
    before = logits(each_model)
    patch = surgery.edit(each_model, FACTS[0], layers=1, covariance=False, **EDIT).patch
    patch.apply(each_model)
    surgery.save(each_model, tmp_path / "out")
    saved = plain_logits(tmp_path / "out", each_model)
    assert close(saved, logits(each_model)) and not close(saved, before, 0.01)
    again = surgery.load(tmp_path / "out")
    assert patch.is_applied(again)
    assert again.cfg.default_prepend_bos == each_model.cfg.default_prepend_bos


@pytest.mark.skipif(not HAS_HOOKED, reason="TransformerLens 4 has no HookedTransformer")
@pytest.mark.parametrize("name", ["gpt2", "llama3"])
def test_a_hooked_transformer_with_processed_weights_saves(checkpoint, name, tmp_path):
    model = surgery.load(checkpoint(name), hooked=True)
    model.process_weights_(center_writing_weights=name == "gpt2")
    surgery.save(model, tmp_path / "out")
    assert close(plain_logits(tmp_path / "out", model).log_softmax(1), logits(model).log_softmax(1), 1e-3)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_a_sharded_bfloat16_checkpoint_comes_back_bit_for_bit(checkpoint, tmp_path, dtype):
    source, out = checkpoint(dtype=torch.bfloat16, shard="30KB"), tmp_path / "out"
    model = surgery.load(source, dtype=dtype)
    surgery.edit(model, FACTS[0], layers=1, covariance=False, **EDIT).patch.apply(model)
    surgery.save(model, out)
    old, new = tensors(source), tensors(out)
    assert len(list(out.glob("*.safetensors"))) > 2
    assert {file.name for file in out.iterdir()} == {file.name for file in source.iterdir()}
    assert {value.dtype for value in new.values()} == {torch.bfloat16}
    assert [name for name in old if not torch.equal(old[name], new[name])] == ["model.layers.1.mlp.down_proj.weight"]
    assert "messages" in AutoTokenizer.from_pretrained(out).chat_template
    assert GenerationConfig.from_pretrained(out).max_new_tokens == 17


def test_saving_never_overwrites_the_source_and_asks_before_anything_else(checkpoint, tmp_path):
    model = surgery.load(checkpoint())
    with pytest.raises(SurgeryError, match="overlaps the input"):
        surgery.save(model, checkpoint(), force=True)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(SurgeryError, match="force"):
        surgery.save(model, tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_bos_follows_the_tokenizer_unless_chosen(load, checkpoint):
    firsts = [surgery.hooks.tokenize(load(checkpoint(), bos=bos), FACTS).tokens[0, 0] for bos in (None, False, True)]
    assert [int(first) == 1 for first in firsts] == [False, False, True]


def test_a_device_map_gives_the_same_model(checkpoint):
    spread = surgery.load(checkpoint(), device_map={"model": "cpu", "lm_head": "cpu"})
    assert close(logits(spread), logits(surgery.load(checkpoint())))


def cut_weights(folder):
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:5000])


def pickled(folder):
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")


def drop_a_tensor(folder):
    held = {name: value.clone() for name, value in tensors(folder).items() if "1.mlp.down" not in name}
    save_file(held, folder / "model.safetensors", {"format": "pt"})


def other_architecture(folder):
    AutoConfig.for_model("mixtral").save_pretrained(folder)


def no_tokenizer(folder):
    for file in folder.glob("tokenizer*"):
        file.unlink()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (cut_weights, "Cannot load"),
        (pickled, "Pickled"),
        (drop_a_tensor, "lacks weights"),
        (other_architecture, "mixtral is not supported"),
        (no_tokenizer, "tokenizer"),
        (lambda folder: (folder / "config.json").write_text("{"), "Cannot load"),
    ],
)
def test_a_bad_checkpoint_is_refused_with_its_cause(checkpoint, tmp_path, damage, cause):
    damage(folder := shutil.copytree(checkpoint(), tmp_path / "model"))
    with pytest.raises(SurgeryError, match=cause):
        surgery.load(folder)


def test_a_checkpoints_own_code_does_not_run_unasked(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint(), tmp_path / "model")
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    config = json.loads((folder / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    (folder / "config.json").write_text(json.dumps(config))
    assert surgery.load(folder).cfg.n_layers == 4
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("options", [{"dtype": "int8"}, {"device": "abacus"}, {"device": "cpu", "device_map": "auto"}])
def test_bad_options_are_named(checkpoint, options):
    with pytest.raises(SurgeryError, match=next(iter(options))):
        surgery.load(checkpoint(), **options)
