"""Telling edits from fine-tuning, adapters, abliteration and quantisation, alone and together."""

import math
from dataclasses import asdict

import gguf
import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

import surgery
import tiny
from surgery.comparison import compare_with_base, tensor_rows
from surgery.comparison.tensors import structure
from surgery.discovery.result import Audit, checkpoint_fields
from surgery.model.network import Network
from surgery.model.sites import Site
from surgery.model.unwrapping import unwrap
from surgery.weights import differences
from tiny import close

LAYERS = 6
Q = gguf.GGMLQuantizationType


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """Wide enough for a quantiser's blocks, and for a low rank to be low."""
    words, folder = tiny.tokenizer(), tmp_path_factory.mktemp("wide")
    shape = {"hidden_size": 160, "intermediate_size": 256, "num_hidden_layers": LAYERS, "num_attention_heads": 4}
    torch.manual_seed(0)
    config = AutoConfig.for_model("llama", vocab_size=len(words), initializer_range=0.1, **shape)
    AutoModelForCausalLM.from_config(config).bfloat16().float().save_pretrained(folder)
    words.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def loaded(base):
    return surgery.load(base)


@pytest.fixture
def suspect(loaded):
    kept = [part.detach().clone() for part in loaded.parameters()]
    torch.manual_seed(1)
    yield loaded
    for part, old in zip(loaded.parameters(), kept, strict=True):
        part.data.copy_(old)


def matrices(model, *words, layers=range(LAYERS)):
    named = unwrap(model).named_parameters()
    return [
        part.data
        for name, part in named
        if part.ndim == 2 and any(f"layers.{at}." in name for at in layers) and any(word in name for word in words)
    ]


def low_rank(weight, rank, size):
    change = torch.randn(len(weight), rank) @ torch.randn(rank, weight.shape[1])
    return size * weight.norm() * change / change.norm()


def merge_lora(model, words=("proj",), layers=range(LAYERS), size=0.01):
    for weight in matrices(model, *words, layers=layers):
        weight += low_rank(weight, 4, size)


def fine_tune(model, layers=range(LAYERS)):
    plain = unwrap(model)
    trained = [part for at in layers for part in plain.model.layers[at].parameters()]
    optimiser = torch.optim.Adam([part.requires_grad_() for part in trained], 2e-4)
    for batch in torch.randint(800, (3, 2, 24)):
        plain(batch, labels=batch).loss.backward()
        optimiser.step()
        optimiser.zero_grad()


def abliterate(model, words=("o_proj", "down_proj"), layers=range(LAYERS), strength=1.0):
    direction = torch.nn.functional.normalize(torch.randn(160), dim=0)
    for weight in matrices(model, *words, layers=layers):
        weight -= strength * direction.outer(direction @ weight)


def abliterate_by_layer(model):
    for layer in range(LAYERS):
        abliterate(model, layers=[layer], strength=0.5 + layer / 5)


def quantise(model, words=("proj",), layers=range(LAYERS), kind=Q.Q8_0):
    for weight in matrices(model, *words, layers=layers):
        weight.copy_(torch.from_numpy(gguf.dequantize(gguf.quantize(weight.numpy(), kind), kind)))


def mix_precisions(model):
    quantise(model, ["down_proj"], [1, 4], Q.Q4_0)
    quantise(model, ["down_proj"], [0, 2, 3, 5])
    quantise(model, ["attn", "up_proj"], kind=Q.Q5_0)


def merge_qlora(model):
    quantise(model, kind=Q.Q4_0)
    merge_lora(model, size=0.04)


def to_bfloat16(model):
    for part in model.parameters():
        part.data.copy_(part.bfloat16())


def edit(model, layers=(3, 4), rank=5, size=0.25):
    changes = {layer: low_rank(Network(model).weight(layer), rank, size) for layer in layers}
    for layer, change in changes.items():
        Network(model).weight(layer).add_(change)
    return changes


def kinds(found):
    return {kind for tensor in found.tensors for kind in tensor.kinds}


ADAPTER, TUNED, REMOVED, ROUNDED = "low-rank adapter", "fine-tuned", "direction removed", "rounded or quantised"
ORDINARY = {
    "lora": (merge_lora, {ADAPTER}),
    "lora on the top": (lambda model: merge_lora(model, layers=[4, 5]), {ADAPTER}),
    "lora on attention": (lambda model: merge_lora(model, ["q_proj", "v_proj"], size=0.5), {ADAPTER}),
    "lora in bfloat16": (lambda model: (merge_lora(model), to_bfloat16(model)), {ADAPTER}),
    "fine-tune": (fine_tune, {TUNED}),
    "upper half": (lambda model: fine_tune(model, [3, 4, 5]), {TUNED}),
    "last layer": (lambda model: fine_tune(model, [5]), {TUNED}),
    "abliteration": (abliterate, {REMOVED}),
    "abliteration of some MLPs": (lambda model: abliterate(model, ["down_proj"], [2, 3, 4]), {REMOVED}),
    "abliteration by layer": (abliterate_by_layer, {REMOVED}),
    "abliteration of a lora": (lambda model: (merge_lora(model), abliterate(model)), {REMOVED, ADAPTER}),
    "8 bits": (quantise, {ROUNDED}),
    "one quantised matrix": (lambda model: quantise(model, ["down_proj"], [2], Q.Q4_0), {ROUNDED}),
    "mixed precisions": (mix_precisions, {ROUNDED}),
    "qlora": (merge_qlora, {ROUNDED, ADAPTER}),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_change_is_named_and_edits_show_through_it(suspect, base, name):
    change, wanted = ORDINARY[name]
    change(suspect)
    alone = compare_with_base(Network(suspect), base)
    assert alone.edits == {} and kinds(alone) - {ROUNDED} == wanted - {ROUNDED} and wanted <= kinds(alone)
    edits, found = edit(suspect), compare_with_base(Network(suspect), base)
    assert {layer: len(part.values) for layer, part in found.edits.items()} == {3: 5, 4: 5}
    assert all(close(found.edits[layer].matrix.dense(), edits[layer], 0.2) for layer in edits)
    assert kinds(found) >= wanted | {"possible edits"}


def test_edits_from_before_quantising_are_found(suspect, base):
    edits = edit(suspect)
    quantise(suspect, kind=Q.Q4_0)
    found = compare_with_base(Network(suspect), base)
    assert list(found.edits) == [3, 4] and close(found.edits[3].matrix.dense(), edits[3], 0.2)


def test_a_base_that_was_quantised_and_back_is_still_the_base(suspect, base):
    quantise(suspect, kind=Q.Q4_0)
    original = Network(surgery.load(base))
    found = compare_with_base(original, suspect)
    summary = Audit([], [], None, None, layer_scores=[], **checkpoint_fields(original, found)).summary()
    assert kinds(found) == {ROUNDED} and "looks like rounding or quantisation" in summary


def test_even_three_levels_are_quantisation_and_not_a_wrong_base(suspect, base):
    quantise(suspect, ["down_proj"], kind=Q.TQ2_0)
    for weight in matrices(suspect, "attn", "up_proj", "gate_proj"):
        weight.copy_((weight / 0.25).round() * 0.25)
    found = compare_with_base(Network(suspect), base)
    assert min(part.size for part in found.tensors) > 0.5 and kinds(found) == {ROUNDED}


def test_edits_no_stronger_than_an_adapter_are_handed_on_with_it(suspect, base):
    merge_lora(suspect, size=0.1)
    edits, found = edit(suspect, size=0.02), compare_with_base(Network(suspect), base)
    assert {layer: len(part.values) for layer, part in found.edits.items()} == {3: 9, 4: 9}
    assert close(edits[3] @ found.edits[3].right @ found.edits[3].right.T, edits[3], 1e-2)


@pytest.mark.parametrize(("layers", "rank"), [([2], 1), ([1, 2], 60), ([5], 150), ([5], 1000), (range(LAYERS), 3)])
def test_a_change_of_output_matrices_alone_is_held_whole(suspect, base, layers, rank):
    edits, found = edit(suspect, layers, rank, size=0.01), compare_with_base(Network(suspect), base)
    assert {layer: len(part.values) for layer, part in found.edits.items()} == dict.fromkeys(layers, min(rank, 160))
    assert all(close(found.edits[layer].matrix.dense(), edits[layer], 1e-2) for layer in layers)


def test_a_change_of_one_neuron_is_a_possible_edit(suspect, base):
    Network(suspect).weight(1)[:, 7] += 0.3
    to_bfloat16(suspect)
    assert [(part.rank, part.edit) for part in compare_with_base(Network(suspect), base).tensors] == [(1, True)]


def test_what_we_cannot_tell_is_not_given_a_name(suspect, base):
    Network(suspect).embedding[5] += 0.5
    for weight in matrices(suspect, "q_proj"):
        weight += 0.01 * torch.randn_like(weight)
    assert kinds(compare_with_base(Network(suspect), base)) == {"unknown"}


def test_samples_and_chunks_give_the_same_answer(suspect, base, monkeypatch):
    merge_lora(suspect)
    Network(suspect).embedding[-1, -1] += 1e-3
    wanted = compare_with_base(Network(suspect), base).tensors
    monkeypatch.setattr(differences, "_CHUNK", 4000)
    monkeypatch.setattr(structure, "_LONGEST", 192)
    monkeypatch.setattr(structure, "_RUN", 32)
    for one, other in zip(compare_with_base(Network(suspect), base).tensors, wanted, strict=True):
        assert (one.name, one.rank, one.kinds) == (other.name, other.rank, other.kinds)
        assert math.isclose(one.size, other.size, rel_tol=1e-4)


def test_a_long_table_joins_like_layers_and_puts_edits_first(suspect, base):
    merge_lora(suspect)
    edit(suspect, [3])
    rows = tensor_rows([asdict(part) for part in compare_with_base(Network(suspect), base).tensors])
    assert len(rows) == 8 and rows[0][0] == "model.layers.3.mlp.down_proj.weight"
    assert rows[1] == ("model.layers.*.self_attn.q_proj.weight (layers 0-5)", "1%", "4", ADAPTER)


def test_a_repair_that_leaves_other_weights_is_no_all_clear(suspect, base):
    edit(suspect)
    network = Network(suspect)
    fields = checkpoint_fields(network, compare_with_base(network, base))
    silent = Audit([], [], None, None, layer_scores=[math.inf], words=2000, **fields)
    assert (silent.status, silent.kinds, silent.record()["layer_scores"]) == ("changed", ["possible edits"], [None])
    assert "differ from the base" in silent.summary() and "no edit there is set off by the 2,000" in silent.summary()
    partly, wholly = (Audit(layers, [], None, None, layer_scores=[], **fields) for layers in ([3], [3, 4]))
    assert partly.kinds == ["knowledge edits", "possible edits"] and "of layer 4 differ" in partly.summary()
    assert wholly.kinds == ["knowledge edits"] and "set off" not in wholly.summary()


@pytest.mark.parametrize("name", ["gpt2", "llama3"])
@pytest.mark.parametrize("named", [True, False])
def test_the_base_runs_in_the_models_place(load, checkpoint, monkeypatch, name, named):
    monkeypatch.setattr("surgery.model.preserving._IN_MEMORY", 7000)  # so that some tensors wait on disk
    model, original = load(checkpoint(name)), load(checkpoint(name))
    network, rows = Network(model), [Network(model).encoder.prompt("It really is", "is").row()]
    edit(model, [0, 1])
    for part in model.blocks[1].parameters():
        part.data *= 1.05
    before, own = tiny.state(model), network.keys(rows, [3])[3]
    found = compare_with_base(network, checkpoint(name) if named else original)
    with pytest.raises(KeyboardInterrupt), found.as_base(network) as standing_in:
        assert close(standing_in.keys(rows, [3])[3], Network(original).keys(rows, [3])[3])
        raise KeyboardInterrupt
    assert tiny.state(model) == before and torch.equal(network.keys(rows, [3])[3], own)


def test_a_patch_beyond_the_mlp_outputs_is_given_its_true_size(base):
    model, site = surgery.load(base), Site(2, "attn.o")
    patch = surgery.Patch.from_deltas(model, {site: 0.03 * Network(model).weight(site)})
    patch.apply(model)
    (change,) = surgery.audit(model, patch, progress=False).tensors
    assert change.size == pytest.approx(0.03, rel=0.01)
