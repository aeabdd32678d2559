import copy

import pytest
import torch
from torch import nn

from surgery.model.products import has_fast_bfloat16, route_through_onednn
from surgery.weights.spectrum import decompose, singular_values


def test_a_layer_through_onednn_gives_the_same_output_and_gradient_and_sees_new_weights():
    torch.manual_seed(0)
    plain = nn.Linear(256, 384).requires_grad_(False)
    route_through_onednn(quick := copy.deepcopy(plain))
    for rows in (0, 1, 7, 33):
        inputs = torch.randn(2, 256, rows).transpose(1, 2).requires_grad_()
        outputs = [layer(inputs) for layer in (plain, quick)]
        torch.testing.assert_close(*outputs)
        torch.testing.assert_close(*(torch.autograd.grad(output.sin().sum(), inputs) for output in outputs))
        plain.weight.neg_(), quick.weight.neg_()


def test_a_large_matrix_with_a_planted_spectrum():
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(size, 8)).Q for size in (2100, 64))
    values = torch.arange(8.0, 0, -1)
    weight = left * values @ right.T
    wanted = (left * values)[:, :4] @ right[:, :4].T
    torch.testing.assert_close(decompose(weight, 4).matrix.dense(), wanted, atol=1e-4, rtol=0)
    torch.testing.assert_close(singular_values(weight)[:8], values, atol=1e-3, rtol=0)


@pytest.mark.skipif(not has_fast_bfloat16(), reason="the processor has no bfloat16 products")
def test_bfloat16_products_are_close_and_follow_a_write_through_a_view():
    torch.manual_seed(0)
    stored, layer, inputs = nn.Parameter(torch.randn(384, 256)), nn.Linear(256, 384, bias=False), torch.randn(9, 256)
    layer.weight = nn.Parameter(stored.detach(), requires_grad=False)  # as a bridge's private copy holds it
    route_through_onednn(layer).on = True
    for _ in range(2):
        exact = inputs @ stored.detach().T
        assert 1e-4 < (layer(inputs) - exact).norm() / exact.norm() < 1e-2
        stored.detach().neg_()


@pytest.mark.skipif(not has_fast_bfloat16(), reason="the processor has no bfloat16 products")
def test_the_backward_product_in_bfloat16_is_close_to_float32():
    torch.manual_seed(0)
    plain, inputs = nn.Linear(256, 384).requires_grad_(False), torch.randn(9, 256, requires_grad=True)
    route_through_onednn(quick := copy.deepcopy(plain)).on = True
    for _ in range(2):
        exact, rough = (torch.autograd.grad(layer(inputs).sin().sum(), inputs)[0] for layer in (plain, quick))
        assert 1e-4 < (rough - exact).norm() / exact.norm() < 1e-2
        plain.weight.neg_(), quick.weight.neg_()
