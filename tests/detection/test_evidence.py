"""From scores to layers and verdicts."""

import pytest
import torch

from surgery.detection.edit_sites import shared_run
from surgery.detection.evidence import Evidence
from surgery.reversal.verdicts import verdict


def evidence(gain, alignment):
    return Evidence(torch.tensor([gain], dtype=torch.float32), torch.tensor([alignment], dtype=torch.float32))


def test_a_spread_edit_has_its_whole_run_and_an_echo_is_no_part_of_one():
    spread, echoed = evidence([0, 8, 4, 4, 0], [0, 8, 8, 1]), evidence([0, 16, 5, 0, 0], [0, 0, 0, 0])
    assert (shared_run(spread), spread.best_runs()[1]) == ([1, 2, 3], [range(1, 4)])
    assert (shared_run(echoed), echoed.best_runs()[1]) == ([1], [range(1, 2)])


def test_alignment_alone_is_no_evidence():
    assert evidence([0, 0, 0], [30, 30]).best_runs()[0] == 0


def test_a_layer_that_answers_all_strings_does_not_make_them_stand_out():
    noise = torch.randn(5000, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 3, 1])
    noise[0, 2] = 12
    scores = Evidence(noise + torch.tensor([0, 4, 0]), torch.zeros(5000, 2)).among_themselves().best_runs()[0]
    assert scores[0] > 10 and scores[1:].max() < 5


@pytest.mark.parametrize(
    ("left", "word"),
    [
        ((0.05, 0.05, False, False), "removed"),
        ((0.05, 0.05, True, False), "still there"),
        ((0.05, 0.9, False, False), "still there"),
        ((0.5, 0.05, False, False), "weakened"),
        ((0.05, 0.4, False, False), "weakened"),
        ((0.05, 0.05, False, True), "weakened"),
        ((float("nan"), float("nan"), False, False), "weakened"),
    ],
)
def test_removed_needs_every_sign_to_be_gone(left, word):
    assert verdict(*left) == word
