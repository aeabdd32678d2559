"""One key, file or tensor is added or changed at random. The model is the same only if that is listed as harmless."""

import json
import random
import shutil
import string
from contextlib import suppress

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import surgery
from gguf_files import gguf_parts, write_gguf
from surgery.comparison.harmless import HARMLESS, is_harmless

pytestmark = pytest.mark.filterwarnings("ignore::surgery.SurgeryWarning")

PLACES = {
    "config.json": ("config", ""),
    "generation_config.json": ("generation settings", ""),
    "tokenizer_config.json": ("tokenizer", "tokenizer_config.json: "),
    "tokenizer.json": ("tokenizer", "tokenizer.json: "),
}
# Beside random names, some that are harmless, some that nearly are, and some that are so only elsewhere.
KEYS = ["_name_or_path", "_attn_implementation", "use_cache", "dropout", "max_length", "add_bos_token", "is_local"]
FILES = ["README.md", "README.md.py", "LICENSE", ".gitattributes", ".hidden", "optimizer.pt", "onnx/config.json"]
TENSORS = ["model.layers.0.self_attn.rotary_emb.inv_freq", "model.layers.0.self_attn.o_proj.bias"]
GGUF_KEYS = ["general.author", "general.file_type", "general.sampling.temp", "tokenizer.ggml.pre", "llama.logit_scale"]


def new_name(draw, known):
    return draw.choice(known) if draw.random() < 0.6 else "".join(draw.choices(string.ascii_lowercase + "_", k=8))


def other(value):
    if isinstance(value, bool):
        return not value
    if isinstance(value, list):
        return value[:-2] + value[:-3:-1] if value[-1:] != value[-2:-1] else value[:-1] + value[:1]
    return value + "x" if isinstance(value, str) else 2 * value + 1 if isinstance(value, int | float) else 7


def change_key(draw, folder):
    file = draw.choice(sorted(PLACES))
    whole = held = json.loads((folder / file).read_bytes())
    (place, path), key = PLACES[file], draw.choice(sorted(held)) if draw.random() < 0.5 else new_name(draw, KEYS)
    while isinstance(held.get(key), dict) and held[key]:
        held, path = held[key], f"{path}{key}."
        key = draw.choice([*sorted(held), new_name(draw, KEYS)])
    held[key] = other(held.get(key))
    (folder / file).write_text(json.dumps(whole))
    return place, path + key


def add_file(draw, folder):
    name = draw.choice(["", "", "sub/"]) + new_name(draw, FILES)
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(draw.randbytes(draw.randrange(20)))
    return "file", name


def change_tensor(draw, folder):
    held = {name: part.clone() for name, part in load_file(folder / "model.safetensors").items()}
    name = draw.choice(sorted(held)) if draw.random() < 0.5 else new_name(draw, TENSORS)
    values = held.setdefault(name, torch.zeros(4)).view(-1)
    values[draw.randrange(len(values))] += 0.01
    save_file(held, folder / "model.safetensors", {"format": "pt"})
    return "tensor", name


def is_same(model, base):
    try:
        return surgery.audit(model, base, words=1, progress=False).status == "same as the base"
    except surgery.SurgeryError:
        return False


def test_in_a_folder(checkpoint, tmp_path):
    seen, intact = [], surgery.load(checkpoint())
    for seed in range(40):
        draw, folder = random.Random(seed), shutil.copytree(checkpoint(), tmp_path / str(seed))
        place, name = draw.choice([change_key, change_key, change_key, add_file, change_tensor])(draw, folder)
        with suppress(surgery.SurgeryError):  # a folder that no longer loads gets no status
            seen.append(is_same(surgery.load(folder), intact))
            assert seen[-1] == is_harmless(place, name), (seed, place, name)
    assert len(seen) > 30 and 3 < sum(seen) < 20


@pytest.mark.slow
def test_in_a_gguf(checkpoint, tmp_path):
    seen, parts = [], gguf_parts(checkpoint())
    intact = surgery.load(write_gguf(tmp_path / "intact.gguf", *parts))
    for seed in range(12):
        draw, (keys, tensors) = random.Random(seed), map(dict, parts)
        if seed % 3:
            name = (
                draw.choice(sorted(keys.keys() - {"general.architecture"})) if seed % 2 else new_name(draw, GGUF_KEYS)
            )
            keys[name] = other(keys.get(name))
        else:
            name = draw.choice(sorted(tensors)) if seed % 2 else new_name(draw, ["blk.0.attn_q.bias"])
            tensors[name] = tensors.get(name, np.zeros(32, "f4")).copy()
            tensors[name].flat[draw.randrange(tensors[name].size)] += 0.01
        seen.append(is_same(intact, write_gguf(tmp_path / f"{seed}.gguf", keys, tensors)))
        assert seen[-1] == (name in keys and is_harmless("gguf", name)), (seed, name)
    assert any(seen) and not all(seen)


def test_each_harmless_entry_has_a_reason_and_lets_no_stranger_pass():
    assert all(reason and not is_harmless(place, "stranger") for place, _, reason in HARMLESS)
