"""Torch's global switches, set as the library needs them for the length of a call."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def standard_torch() -> Iterator[None]:
    """Float32 by default and in products, new tensors on the CPU, no autocast and no inference mode."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        _exact_products(stack)
        yield


def _exact_products(stack: ExitStack) -> None:
    # Torch has had two interfaces for this, and refuses to read through the older what the newer has set.
    backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    if all(hasattr(backend, "fp32_precision") for backend in backends):
        for backend in backends:
            if backend.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        for backend in backends:
            backend.fp32_precision = "ieee" if backend.fp32_precision != "none" else "none"
    else:
        if older != "highest":
            stack.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
