"""Every way to a product gives what plain torch gives."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from surgery.model import onednn
from surgery.model.products import Coarseness, Multiplier, product
from surgery.weights.gram import add_gram, mirrored
from surgery.weights.spectrum import decompose, singular_values
from tiny import ROOT, close

needs_bfloat16 = pytest.mark.skipif(not onednn.has_fast_bfloat16(), reason="the processor has no bfloat16 products")


def with_gradient(function, inputs):
    output = function(inputs)
    return output, torch.autograd.grad(output.sin().sum(), inputs)[0]


class LargestFloat32(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **kwargs or {})
        if isinstance(output, torch.Tensor) and output.dtype == torch.float32:
            self.size = max(self.size, output.numel())
        return output


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("by_columns", [False, True])
def test_a_product_and_its_gradient_are_exact_and_a_half_weight_is_never_converted_whole(dtype, by_columns):
    torch.manual_seed(0)
    weight, bias = (torch.randn(1500, 1600) / 40).to(dtype), torch.randn(1500).to(dtype)
    weight = weight.T.contiguous().T if by_columns else weight
    for rows in (0, 1, 33):
        inputs = torch.randn(2, 1600, rows).transpose(1, 2).requires_grad_()
        wanted = with_gradient(lambda inputs: inputs @ weight.float().T + bias, inputs)
        with LargestFloat32() as seen:
            got = with_gradient(lambda inputs: product(inputs, weight, bias), inputs)
        assert all(map(close, got, wanted))
        assert dtype == torch.float32 or seen.size < weight.numel() / 2


def test_a_large_matrix_with_a_planted_spectrum():
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(size, 8)).Q for size in (2100, 64))
    values = torch.arange(8.0, 0, -1)
    weight = left * values @ right.T
    wanted = (left * values)[:, :4] @ right[:, :4].T
    torch.testing.assert_close(decompose(weight, 4).matrix.dense(), wanted, atol=1e-4, rtol=0)
    torch.testing.assert_close(singular_values(weight)[:8], values, atol=1e-3, rtol=0)


@needs_bfloat16
@pytest.mark.parametrize("keeps_copies", [True, False])
def test_bfloat16_products_are_close_and_follow_a_write_through_a_view(keeps_copies):
    torch.manual_seed(0)
    stored, inputs = nn.Parameter(torch.randn(384, 256) / 16), torch.randn(9, 256, requires_grad=True)
    # As a bridge's private copy holds it.
    coarse = Multiplier(nn.Parameter(stored.detach(), requires_grad=False), Coarseness(True, keeps_copies))
    for _ in range(2):
        wanted = with_gradient(lambda inputs: inputs @ stored.detach().T, inputs)
        for _ in range(30):  # before and after the copies are packed
            for rough, exact in zip(with_gradient(coarse, inputs), wanted, strict=True):
                assert close(rough, exact, 1e-2) and not close(rough, exact, 1e-4)
        stored.detach().neg_()


@needs_bfloat16
@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() != "AVX512", reason="only AVX-512 has the emulation")
def test_emulated_bfloat16_does_not_count_as_fast():
    code = "from surgery.model.onednn import has_fast_bfloat16; print(has_fast_bfloat16())"
    limited = os.environ | {"ONEDNN_MAX_CPU_ISA": "AVX512_CORE", "PYTHONPATH": str(ROOT)}
    assert subprocess.check_output([sys.executable, "-c", code], env=limited, text=True).strip() == "False"


def test_a_gram_matrix_from_its_lower_triangle():
    matrix = torch.randn(900, 2100, generator=torch.Generator().manual_seed(0)).bfloat16()
    gram = mirrored(add_gram(torch.ones(900, 900), matrix))
    assert close(gram, 1 + matrix.float() @ matrix.float().T, 1e-5) and torch.equal(gram, gram.T)
