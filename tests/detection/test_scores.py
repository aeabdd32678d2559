"""From responses to scores and layers."""

import pytest
import torch

import surgery
from surgery.detection import examination, subject_scores
from surgery.detection.bars import Bars
from surgery.detection.edit_sites import shared_runs
from surgery.detection.scorer import Scorer
from surgery.model.network import Network

LAYERS = [1, 2, 3, 4, 5]


def test_a_spread_edit_has_its_whole_run_and_an_echo_is_no_part_of_one():
    assert shared_runs(torch.tensor([[0.0, 8, 4, 4, 0]]), LAYERS) == [[2, 3, 4]]
    assert shared_runs(torch.tensor([[0.0, 50, 4, 0, 0]]), LAYERS) == [[2]]


def test_a_layer_with_little_of_each_edit_shows_in_many_together():
    scores = torch.tensor([[0.0, 2.5, 6, 12, 1]])
    assert shared_runs(scores, LAYERS) == [[3, 4]] and shared_runs(scores.expand(9, -1), LAYERS) == [[2, 3, 4]] * 9


def test_edits_in_adjacent_layers_keep_their_own():
    assert shared_runs(torch.tensor([[0.0, 30, 1, 0, 0], [0, 1, 20, 0, 0]]), LAYERS) == [[2], [3]]


def test_parts_of_one_direction_add_up_and_a_layer_that_answers_all_words_raises_none(checkpoint):
    scorer, generator = Scorer(Network(surgery.load(checkpoint())), [0, 1, 2]), torch.Generator().manual_seed(0)
    scorer.ordinary = torch.randn(2000, 3, 256, generator=generator) * torch.tensor([1, 1, 9])[:, None]
    edited = scorer.ordinary[:1].clone()
    edited[0, :2] += 0.7 * torch.randn(256, generator=generator)
    one, both, loud = scorer.scores(edited, [[0], [0, 1], [2]])[0]
    assert both > 1.4 * one > 4 and loud < 3 and scorer.scores(scorer.ordinary, [[2]]).max() < 5


def test_the_bars_rise_where_edits_leak_to_unedited_words_and_one_outlier_moves_none():
    quiet, leaking = (
        Bars([score] * 19 + [90.0], lambda push=push: [push] * 9 + [20.0]) for score, push in ((1.0, 0.2), (6.0, 3.0))
    )
    assert (quiet.score, quiet.push) == (4, 1.25) and (leaking.score, leaking.push) == (9, 3)


def test_an_echo_of_a_louder_subject_loses_its_score_and_a_weak_edit_of_its_own_does_not(model, monkeypatch):
    scorer = Scorer(Network(model), [1], words=256)
    loud, other = 20 * scorer.ordinary.norm(dim=2).max() * torch.eye(scorer.ordinary.shape[2])[:2]
    responses = (scorer.ordinary[:3] + torch.stack([loud, loud / 4, other / 4])[:, None])[:, None]
    monkeypatch.setattr(subject_scores, "_responses", lambda *_: [responses])
    before = scorer.scores(responses[:, 0], [[1]])[:, 0].tolist()
    after = subject_scores.without_echoes(scorer, [None] * 3, before)
    assert after[::2] == before[::2] and after[1] < 4 < before[1]


@pytest.mark.parametrize(
    ("found", "ordinary_push", "cleared"),
    [(6.0, 4.0, set()), (25.0, 4.0, {3}), (6.0, 0.5, {3})],
    ids=["faint edits that leak", "strong edits that leak", "faint edits that do not"],
)
def test_a_low_score_clears_a_subject_unless_many_edits_drown_each_other(
    model, monkeypatch, found, ordinary_push, cleared
):
    monkeypatch.setattr(examination, "_bars", lambda _: Bars([], lambda: [ordinary_push]))
    scores = torch.tensor([found, found, 3.0, 0.5])[:, None, None]
    examined = examination.Examination(Scorer(Network(model), [1], words=256), [None] * 4, scores)
    assert examined.cleared([1], [True, True, False, False]) == cleared
    assert examined.cleared([1], [False] * 4) == {3}
