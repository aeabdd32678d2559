"""The mathematics of taking a change apart, on planted keys."""

import pytest
import torch
from torch.nn.functional import normalize

from surgery.discovery.unmixing import input_basis, layer_groups, unmix, without_reading
from surgery.keys.whitening import Whitening
from surgery.weights.spectrum import decompose


@pytest.fixture
def planted():
    """Twelve edits that write the same outputs in layers 3 and 4, and other outputs in layer 5."""
    torch.manual_seed(0)
    keys = {layer: normalize(torch.randn(600, 12) ** 5, dim=0) for layer in (3, 4, 5)}
    shared = torch.randn(64, 12)
    outputs = {3: shared, 4: shared / 2, 5: torch.randn(64, 12)}
    return keys, {layer: decompose(outputs[layer] @ keys[layer].T, 12) for layer in keys}


def test_layers_that_write_the_same_directions_are_one_group(planted):
    assert layer_groups(planted[1]) == [[3, 4], [5]]


def test_unmixing_gives_each_edits_key_where_the_singular_vectors_do_not(planted):
    keys, change = planted
    true, basis = normalize(torch.cat([keys[3], keys[4]]), dim=0), input_basis({at: change[at] for at in (3, 4)})
    assert (true.T @ basis).abs().amax(1).median() < 0.8 < 0.97 < (true.T @ unmix(basis)).abs().amax(1).min()


def test_a_named_key_takes_one_direction_out_and_a_stray_key_none(planted):
    keys, change = planted
    basis = input_basis({3: change[3]})
    named = torch.stack([keys[3][:, 0], normalize(torch.randn(600), dim=0) / 2])
    left = without_reading(basis, named @ basis)
    assert left.shape[1] == 11 and (named[0] @ left).norm() < 0.05


def test_whitening_comes_close_to_the_inverse_covariance_where_a_diagonal_does_not():
    torch.manual_seed(0)
    keys = 2 + torch.randn(4000, 8) @ torch.randn(8, 128) + torch.randn(4000, 128)
    centred = keys[:50] - keys.mean(0)
    exact = torch.linalg.solve(keys.T.cov(), centred.T).T
    assert torch.cosine_similarity(Whitening.of(keys).rare(keys[:50]), exact).min() > 0.9
    assert torch.cosine_similarity(centred / keys.var(0), exact).max() < 0.8
