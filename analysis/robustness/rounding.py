"""A model with its matrices rounded as a quantiser would round them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from surgery.model import Model

_GROUP = 32  # neighbouring weights that share a scale, as in llama.cpp's Q4_0 and Q8_0


def rounded(matrix: Tensor, bits: int) -> Tensor:
    flat = matrix.float().flatten()
    groups = torch.nn.functional.pad(flat, (0, -len(flat) % _GROUP)).view(-1, _GROUP)
    steps = (groups.abs().amax(1, keepdim=True) / (2 ** (bits - 1) - 1)).clamp(min=1e-30)
    return ((groups / steps).round() * steps).flatten()[: len(flat)].view(matrix.shape).to(matrix)


@contextmanager
def with_rounded_blocks(model: Model, bits: int) -> Iterator[None]:
    """The blocks' matrices come back bit for bit. Meanwhile a copy of them waits in the CPU's memory."""
    with ExitStack() as undo:
        for name, parameter in model.blocks.named_parameters():
            if parameter.ndim > 1 and not name.rpartition(".")[2].lstrip("_").startswith("b_"):
                weight = parameter.detach()
                undo.callback(weight.copy_, weight.to("cpu", copy=True))
                weight.copy_(rounded(weight, bits))
        yield
