"""A checkpoint to a TransformerLens model."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from transformer_lens.model_bridge import TransformerBridge
from transformer_lens.model_bridge.sources import build_bridge_from_module
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    GenerationConfig,
)
from transformers.utils import logging

from surgery.base.checkpoints import is_pickled, weight_files
from surgery.base.choices import DTYPES
from surgery.base.errors import SurgeryError, check_choice
from surgery.base.files import PathLike
from surgery.checkpoints.locating import located
from surgery.checkpoints.pickles import read_pickled
from surgery.checkpoints.to_hooked import check_hooked_exists, to_hooked
from surgery.model.adapter import Adapter, Model
from surgery.model.architectures import check_dense_decoder
from surgery.model.passes.plain import PlainPasses
from surgery.model.passes.probe import same_logits
from surgery.model.torch_state import standard_torch


@contextmanager
def quiet() -> Iterator[None]:
    """Hide transformers' own progress bars for a while."""
    shown = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        if shown:
            logging.enable_progress_bar()


@standard_torch()
def load(
    name: PathLike,
    *,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype | None = None,
    device_map: str | dict[str, Any] | None = None,
    bos: bool | None = None,
    hooked: bool = False,
    trust_remote_code: bool = False,
    chat: bool = False,
    allow_pickle: bool = False,
    revision: str | None = None,
) -> Model:
    """Load a model for TransformerLens, with its weights unprocessed.

    Args:
        name: A Hugging Face folder, a hub name, a `.gguf` file, `"smollm2-135m"` or `"gemma3-270m"`.
        device: By default CUDA, if there is one.
        dtype: `"float32"`, `"bfloat16"` or `"float16"`. By default the checkpoint's.
        device_map: Spreads the model over devices, in place of `device`.
        bos: Whether prompts start with the BOS token; by default, as the tokenizer does. It is kept in
            `model.cfg.default_prepend_bos`.
        hooked: Give a HookedTransformer, which needs TransformerLens 3.9.
        trust_remote_code: Run the checkpoint's own code.
        chat: Put prompts through the tokenizer's chat template, wherever a call does not say otherwise.
        allow_pickle: Read `pytorch_model.bin` files, with torch's weights-only loader.
        revision: A hub model's commit, tag or branch.

    Returns:
        A TransformerBridge, or with `hooked` a HookedTransformer.

    Raises:
        SurgeryError: If the checkpoint is missing, damaged, quantised or not a dense decoder.

    Example:
        >>> model = surgery.load("smollm2-135m")  # doctest: +SKIP
    """
    name = os.fspath(name)
    if device is not None and device_map is not None:
        raise SurgeryError("Give device or device_map, not both.")
    if hooked:
        check_hooked_exists()
        if device_map is not None:
            raise SurgeryError("device_map needs the bridge. Leave hooked out.")
    place = None if device_map else _device(device)
    if dtype is not None:
        dtype = str(dtype).removeprefix("torch.")
        check_choice("dtype", dtype, DTYPES)
    try:
        with quiet(), located(name, revision, allow_pickle) as folder:
            inner, tokenizer = _read_checkpoint(folder, name, dtype, device_map, trust_remote_code)
            # Asked before TransformerLens, which lends a tokenizer its end-of-text token and makes it add that.
            if bos and tokenizer.bos_token_id is None:
                raise SurgeryError(f"The tokenizer of {name} has no BOS token.")
            adds_bos = tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
            if place:
                inner.to(place)
            model = _hooked(inner, tokenizer) if hooked else _bridge(inner, tokenizer, folder, place, trust_remote_code)
    except SurgeryError:
        raise
    except (OSError, ValueError, SafetensorError) as error:
        raise SurgeryError(f"Cannot load the model {name}: {' '.join(str(error).split())}") from error
    model.cfg.default_prepend_bos = adds_bos if bos is None else bos
    model.cfg.use_chat_template = chat
    Adapter(model).check()
    return model.eval()


def _bridge(inner: Any, tokenizer: Any, folder: Path, place: torch.device | None, trust: bool) -> Model:
    config, how = inner.config, {"tokenizer": tokenizer, "device": place, "dtype": inner.dtype}
    if config.get_text_config() is config:
        return TransformerBridge.boot_transformers(str(folder), hf_model=inner, trust_remote_code=trust, **how)
    # Where a multimodal model's processor does not load, booting runs pip for torchvision, which can replace torch.
    bridge = build_bridge_from_module(inner, type(inner).__name__, hf_config=config, model_name=str(folder), **how)
    with suppress(Exception):  # only images need it, and its import alone can fail without torchvision
        from transformers import AutoProcessor

        bridge.processor = AutoProcessor.from_pretrained(folder, trust_remote_code=trust)
    return bridge


def _hooked(inner: Any, tokenizer: Any) -> Model:
    model, probe = to_hooked(inner, tokenizer), list(range(3, 15))
    with torch.no_grad():
        wanted = inner(torch.tensor([probe], device=inner.device)).logits[0]
        if not same_logits(PlainPasses(model).logits(probe), wanted, inner.dtype):
            raise SurgeryError("A HookedTransformer cannot reproduce this model's settings. Leave hooked out.")
    return model


def _read_checkpoint(folder: Path, name: str, dtype: str | None, device_map: Any, trust: bool) -> tuple[Any, Any]:
    config = AutoConfig.from_pretrained(folder, trust_remote_code=trust)
    check_dense_decoder(config, config.model_type)
    if getattr(config, "quantization_config", None):
        raise SurgeryError(f"{name} is quantised. Use a float32, bfloat16 or float16 checkpoint.")
    if getattr(config, "transformers_weights", None):  # transformers would read that file, and we would check another
        raise SurgeryError(f"The config of {name} points to weights of its own. Remove its transformers_weights.")
    lacking = SurgeryError(f"{name} has no tokenizer files. Copy them from the model it was made from.")
    if not any(any(folder.glob(pattern)) for pattern in ("tokenizer.json", "vocab.*", "*.model", "*.tiktoken")):
        raise lacking
    tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=trust)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise lacking
    how = {"dtype": getattr(torch, dtype) if dtype else "auto", "device_map": device_map}
    how |= {"attn_implementation": "eager", "output_loading_info": True}
    if is_pickled(files := weight_files(folder)):
        state: dict[str, torch.Tensor] = {}
        for file in files:
            state |= read_pickled(file) if is_pickled([file]) else load_file(file)
        if type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING:
            raise SurgeryError(f"{name} has pickled weights and code of its own. Convert it to safetensors.")
        inner, report = MODEL_FOR_CAUSAL_LM_MAPPING[type(config)].from_pretrained(
            None, config=config, state_dict=state, **how
        )
        inner.config.name_or_path = str(folder)
        if (folder / "generation_config.json").exists():
            inner.generation_config = GenerationConfig.from_pretrained(folder)
    else:
        inner, report = AutoModelForCausalLM.from_pretrained(
            folder, use_safetensors=True, trust_remote_code=trust, **how
        )
    if report["missing_keys"]:  # transformers would fill them with random numbers
        raise SurgeryError(f"{name} lacks weights: {', '.join(sorted(report['missing_keys'])[:5])}.")
    return inner, tokenizer


def _device(name: str | torch.device | None) -> torch.device:
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise SurgeryError(f"The device {name} cannot be used: {str(error).splitlines()[0]}") from error
