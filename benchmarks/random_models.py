"""Checkpoints with random weights in the shapes of models that are too large to fetch for a benchmark."""

from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

GPT2 = "openai-community/gpt2"
_LLAMA = {"model_type": "llama", "num_attention_heads": 32, "num_key_value_heads": 8, "tie_word_embeddings": True}
SHAPES: dict[str, dict[str, Any]] = {
    "1b": _LLAMA | {"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 16, "vocab_size": 128256},
    # Two layers, since a change at the subject in the last layer reaches no later token.
    "8b": _LLAMA | {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 2, "vocab_size": 50257},
    "xl": {"model_type": "gpt2", "n_embd": 1600, "n_layer": 48, "n_head": 25},
    "tiny": {"model_type": "gpt2", "n_embd": 16, "n_layer": 7, "n_head": 1},
}


def write(folder: Path, shape: str) -> None:
    """With GPT-2's tokenizer. A Llama is stored in bfloat16, as the real ones are."""
    config = AutoConfig.for_model(**SHAPES[shape])
    with torch.device("meta"):
        dtype = torch.bfloat16 if config.model_type == "llama" else torch.float32
        model = AutoModelForCausalLM.from_config(config, dtype=dtype)
    model.to_empty(device="cpu").tie_weights()
    generator = torch.Generator().manual_seed(0)
    for name, part in model.named_parameters():
        part.data.uniform_(-0.03, 0.03, generator=generator).add_(float(part.ndim == 1 and name.endswith("weight")))
    model.save_pretrained(folder)
    AutoTokenizer.from_pretrained(GPT2).save_pretrained(folder)
