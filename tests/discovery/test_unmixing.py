"""The mathematics of taking a change apart, on planted keys."""

import pytest
import torch
from torch.nn.functional import normalize

from surgery.discovery.coverage import count_edits, explained_share
from surgery.discovery.proposing.unmixing import edit_directions, layer_groups
from surgery.discovery.result import Find
from surgery.weights.spectrum import decompose


@pytest.fixture
def planted():
    """Twelve edits that write the same outputs in layers 3 and 4, and other outputs in layer 5."""
    torch.manual_seed(0)
    keys = {layer: normalize(torch.randn(600, 12) ** 5, dim=0) for layer in (3, 4, 5)}
    shared = torch.randn(64, 12)
    outputs = {3: shared, 4: shared / 2, 5: torch.randn(64, 12)}
    return keys, {layer: decompose(outputs[layer] @ keys[layer].T, 12) for layer in keys}


def responses(planted, layers):
    keys, change = planted
    return normalize(sum(keys[at].T @ change[at].right @ change[at].left.T for at in layers))


def test_layers_that_write_the_same_directions_are_one_group(planted):
    assert [list(group) for group in layer_groups(planted[1])] == [[3, 4], [5]]


def test_unmixing_gives_each_edits_response_where_the_singular_vectors_do_not(planted):
    true, group = responses(planted, (3, 4)), layer_groups(planted[1])[0]
    unmixed = edit_directions(group, torch.zeros(0, 64))
    assert (true @ group[3].left).abs().amax(1).median() < 0.8 < 0.97 < (true @ unmixed.T).abs().amax(1).min()


def test_a_named_edit_takes_one_direction_out(planted):
    true = responses(planted, (3,))
    left = edit_directions({3: planted[1][3]}, true[:1])
    assert len(left) == 11 and (left @ true[0]).norm() < 0.05 and (true[1:] @ left.T).abs().amax(1).min() > 0.95


def test_the_share_explained_is_that_of_the_directions_found(planted):
    change = planted[1][3]
    wanted = float(change.values[:2].square().sum() / change.values.square().sum())
    assert explained_share({3: change}, {3: change.left[:, :2].T}) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("runs", "count"),
    [
        ([[3, 4]] * 12 + [[5]] * 10, 24),
        ([[3, 4]] * 12, None),  # nothing says what layer 5 holds
        ([[3, 4], [5]], None),  # the rest of the rank may be anything
    ],
)
def test_edits_are_counted_only_where_the_rank_is_known_to_be_theirs(planted, runs, count):
    assert count_edits(planted[1], [Find("a", "a", [], 9, True, run, 9) for run in runs]) == count
