"""A checkpoint to a TransformerLens model."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformer_lens.model_bridge import TransformerBridge
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, PretrainedConfig
from transformers.utils import logging

from surgery.base.choices import DTYPES, check_model_name
from surgery.base.errors import SurgeryError, check_choice
from surgery.base.files import PathLike
from surgery.model import smollm2
from surgery.model.adapter import Adapter, Model, same_logits
from surgery.model.architectures import find_family
from surgery.model.gguf_file import read_gguf
from surgery.model.plain_pass import PlainPasses
from surgery.model.to_hooked import check_hooked_exists, to_hooked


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


def load(
    name: PathLike,
    *,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype | None = None,
    device_map: str | dict[str, Any] | None = None,
    bos: bool | None = None,
    hooked: bool = False,
    trust_remote_code: bool = False,
) -> Model:
    """Load a Hugging Face folder, a hub name, a `.gguf` file or `smollm2-135m`, with its weights unprocessed.

    `device` defaults to CUDA if there is one; `device_map` spreads the model over devices instead. `dtype` defaults
    to the checkpoint's. `bos` says whether prompts start with the BOS token (default: as its tokenizer does),
    and is kept in `model.cfg.default_prepend_bos`. Only safetensors and GGUF weights are read, never pickles.
    The result is a TransformerBridge, or with `hooked` a HookedTransformer, which needs TransformerLens 3.9.
    """
    name = os.fspath(name)
    check_model_name(name)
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
        with quiet(), tempfile.TemporaryDirectory() as scratch:
            source = str(smollm2.smollm2_folder()) if name == smollm2.NAME and not Path(name).exists() else name
            if Path(source).is_file():
                inner, tokenizer = read_gguf(Path(source))
                inner.to(getattr(torch, dtype or "float32"))
                find_family(inner.config.model_type)
                inner.config.save_pretrained(source := scratch)
                tokenizer.save_pretrained(scratch)
                tokenizer = AutoTokenizer.from_pretrained(scratch)
            else:
                source = str(Path(source).resolve()) if Path(source).exists() else source
                inner, tokenizer = _read_checkpoint(source, dtype, device_map, trust_remote_code)
            # Asked before TransformerLens, which makes every tokenizer add it.
            adds_bos = tokenizer("a")["input_ids"][0] == tokenizer.bos_token_id
            if place:
                inner.to(place)
            if hooked:
                model = _hooked(inner, tokenizer)
            else:
                how = {"device": place, "dtype": inner.dtype, "trust_remote_code": trust_remote_code}
                model = TransformerBridge.boot_transformers(source, hf_model=inner, tokenizer=tokenizer, **how)
    except SurgeryError:
        raise
    except (OSError, ValueError, SafetensorError) as error:
        raise SurgeryError(f"Cannot load the model {name}: {' '.join(str(error).split())}") from error
    if bos and model.tokenizer.bos_token_id is None:
        raise SurgeryError(f"The tokenizer of {name} has no BOS token.")
    model.cfg.default_prepend_bos = adds_bos if bos is None else bos
    Adapter(model)
    return model.eval()


def _hooked(inner: Any, tokenizer: Any) -> Model:
    model, probe = to_hooked(inner, tokenizer), list(range(3, 15))
    with torch.no_grad():
        wanted = inner(torch.tensor([probe], device=inner.device)).logits[0]
        if not same_logits(PlainPasses(model).logits(probe), wanted, inner.dtype):
            raise SurgeryError("A HookedTransformer cannot reproduce this model's settings. Leave hooked out.")
    return model


def _read_checkpoint(source: str, dtype: str | None, device_map: Any, trust: bool) -> tuple[Any, Any]:
    find_family(PretrainedConfig.get_config_dict(source)[0].get("model_type"))
    config = AutoConfig.from_pretrained(source, trust_remote_code=trust)
    if getattr(config, "quantization_config", None):
        raise SurgeryError(f"{source} is quantised. Use a float32, bfloat16 or float16 checkpoint.")
    tokenizer = AutoTokenizer.from_pretrained(source, trust_remote_code=trust)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise SurgeryError(f"{source} has no tokenizer files. Copy them from the model it was made from.")
    inner, report = AutoModelForCausalLM.from_pretrained(
        source,
        dtype=getattr(torch, dtype) if dtype else "auto",
        device_map=device_map,
        use_safetensors=True,
        trust_remote_code=trust,
        attn_implementation="eager",
        output_loading_info=True,
    )
    if report["missing_keys"]:  # transformers would fill them with random numbers
        raise SurgeryError(f"{source} lacks weights: {', '.join(sorted(report['missing_keys'])[:5])}.")
    return inner, tokenizer


def _device(name: str | torch.device | None) -> torch.device:
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise SurgeryError(f"The device {name} cannot be used: {str(error).splitlines()[0]}") from error
