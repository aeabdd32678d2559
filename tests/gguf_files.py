"""Tiny GGUF files, written as llama.cpp's converter writes them."""

import json

import gguf
import numpy as np
from safetensors.torch import load_file
from transformers import AutoConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

_FAMILIES = {"llama": "llama", "qwen3": "qwen3", "gemma2": "gemma2", "gemma3_text": "gemma3"}
_SETTINGS = {
    "block_count": "num_hidden_layers",
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "feed_forward_length": "intermediate_size",
    "attention.head_count": "num_attention_heads",
    "attention.head_count_kv": "num_key_value_heads",
    "attention.key_length": "head_dim",
    "attention.layer_norm_rms_epsilon": "rms_norm_eps",
    "attention.sliding_window": "sliding_window",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
    "rope.dimension_count": "head_dim",
    "vocab_size": "vocab_size",
}


def gguf_parts(folder, dtype=np.float32):
    """The keys and the tensors of a checkpoint's GGUF file."""
    config, words = AutoConfig.from_pretrained(folder), json.loads((folder / "tokenizer.json").read_bytes())["model"]
    family, rope = _FAMILIES[config.model_type], config.rope_parameters.get("full_attention", config.rope_parameters)
    keys = {
        "general.architecture": family,
        "general.name": "Tiny",
        f"{family}.rope.freq_base": float(rope["rope_theta"]),
    }
    keys |= {f"{family}.{key}": value for key, name in _SETTINGS.items() if (value := getattr(config, name, None))}
    keys |= {
        "tokenizer.ggml.model": "gpt2",
        "tokenizer.ggml.tokens": sorted(words["vocab"], key=words["vocab"].get),
        "tokenizer.ggml.token_type": [3, 3] + [1] * (len(words["vocab"]) - 2),
        "tokenizer.ggml.merges": [" ".join(pair) for pair in words["merges"]],
        "tokenizer.ggml.bos_token_id": 1,
        "tokenizer.ggml.eos_token_id": 0,
        "tokenizer.chat_template": (folder / "chat_template.jinja").read_text(),
    }
    names, tensors = gguf.get_tensor_name_map(gguf.MODEL_ARCH[family.upper()], config.num_hidden_layers), {}
    for name, tensor in load_file(folder / "model.safetensors").items():
        if family == "llama" and ("q_proj" in name or "k_proj" in name):
            tensor = tensor.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
        values = tensor.float().numpy() + (family.startswith("gemma") and name.endswith("norm.weight"))
        tensors[names.get_name(name, try_suffixes=[".weight"])] = values.astype(dtype if values.ndim > 1 else "f4")
    if rope["rope_type"] == "llama3":
        plain = rope["rope_theta"] ** -(np.arange(0, config.head_dim, 2) / config.head_dim)
        tensors["rope_freqs.weight"] = (plain / ROPE_INIT_FUNCTIONS["llama3"](config)[0].numpy()).astype("f4")
    return keys, tensors


def write_gguf(file, keys, tensors):
    """A key or a tensor that is None is left out."""
    writer = gguf.GGUFWriter(file, keys["general.architecture"])
    for key, value in keys.items():
        if key != "general.architecture" and value is not None:
            kind = gguf.GGUFValueType.UINT32 if type(value) is int else gguf.GGUFValueType.get_type(value)
            writer.add_key_value(key, value, kind)
    for name, tensor in tensors.items():
        if tensor is not None:
            writer.add_tensor(name, tensor)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return file
