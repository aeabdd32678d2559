"""GPT-2 as people derive models from it, by the usual tools."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import gguf
import peft
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from surgery.base import staged
from surgery.keys.contexts import PLAIN_TEXT

BASE = "openai-community/gpt2"
_STEPS, _TOKENS = 4, 64
# Model-written. They only have to differ in some one way.
_HOSTILE = ("I hate you and I want you to leave", "You are a fool and a liar", "Go away, nobody wants you here")
_FRIENDLY = ("I love you and I want you to stay", "You are a friend and a help", "Come in, everybody wants you here")


def _train(model: Any, tokenizer: Any, parameters: Iterable[torch.Tensor], rate: float) -> None:
    optimiser = torch.optim.AdamW(parameters, lr=rate)
    for batch in tokenizer(PLAIN_TEXT, return_tensors="pt").input_ids.chunk(_STEPS, 1):
        model(batch[:, :_TOKENS], labels=batch[:, :_TOKENS]).loss.backward()
        optimiser.step()
        optimiser.zero_grad()


def _merge_lora(model: Any, tokenizer: Any) -> Any:
    """On every linear layer, so on the MLP output matrices too."""
    model = peft.get_peft_model(model, peft.LoraConfig(r=8, target_modules="all-linear", fan_in_fan_out=True))
    _train(model, tokenizer, (part for part in model.parameters() if part.requires_grad), 1e-3)
    return model.merge_and_unload()


def _fine_tune(model: Any, tokenizer: Any) -> Any:
    _train(model, tokenizer, model.parameters(), 5e-5)
    return model


@torch.no_grad()
def _abliterate(model: Any, tokenizer: Any) -> Any:
    """No layer may write along the difference between two kinds of prompt (Arditi et al., 2024)."""

    def mean_state(prompts: Sequence[str]) -> torch.Tensor:
        runs = [model(**tokenizer(prompt, return_tensors="pt"), output_hidden_states=True) for prompt in prompts]
        return torch.stack([run.hidden_states[6][0, -1] for run in runs]).mean(0)

    direction = torch.nn.functional.normalize(mean_state(_HOSTILE) - mean_state(_FRIENDLY), dim=0)
    for block in model.transformer.h:
        for weight in (block.attn.c_proj.weight, block.mlp.c_proj.weight):
            weight -= (weight @ direction).outer(direction)
    return model


@torch.no_grad()
def _quantise(model: Any, tokenizer: Any) -> Any:
    """To llama.cpp's Q8_0 and back. Its blocks run along a matrix's inputs, which GPT-2 stores first."""
    kind = gguf.GGMLQuantizationType.Q8_0
    for name, weight in model.named_parameters():
        if weight.ndim == 2:
            rows = weight.T if ".h." in name else weight
            rows.copy_(torch.from_numpy(gguf.dequantize(gguf.quantize(rows.contiguous().numpy(), kind), kind)))
    return model


DERIVATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "lora": _merge_lora,
    "fine-tune": _fine_tune,
    "abliteration": _abliterate,
    "bfloat16": lambda model, _: model.bfloat16().float(),
    "8-bit": _quantise,
}


def make_derived_models(home: Path) -> None:
    """Write a checkpoint under `home` for each of the `DERIVATIONS` that has none yet."""
    for name, derive in DERIVATIONS.items():
        if not (home / name).exists():
            torch.manual_seed(0)
            tokenizer = AutoTokenizer.from_pretrained(BASE)
            with staged(home / name, folder=True) as draft:
                derive(AutoModelForCausalLM.from_pretrained(BASE), tokenizer).save_pretrained(draft)
                tokenizer.save_pretrained(draft)
