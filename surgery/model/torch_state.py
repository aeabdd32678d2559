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
    parents: list[Any] = [torch.backends, torch.backends.cudnn, torch.backends.mkldnn]
    products: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    if all(hasattr(backend, "fp32_precision") for backend in products):
        # A setting reads as its parent's unless it has its own. With the parents cleared, only its own is restored.
        for parent in parents:
            if parent.fp32_precision != "none":
                stack.callback(setattr, parent, "fp32_precision", parent.fp32_precision)
                parent.fp32_precision = "none"
        for backend in products:
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:
        for backend in products:
            backend.fp32_precision = "ieee"
    else:
        if older != "highest":
            stack.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
