"""Further rounds, and the facts that are undone although they may not be edited."""

from itertools import count

import pytest
import torch

import surgery
from surgery.detection.examination import Examination
from surgery.reversal.checks.removal import RemovalCheck
from surgery.reversal.job import ReversalJob
from surgery.reversal.local.targets import RemovalTargets
from surgery.reversal.verdicts import Remains
from surgery.verification.drift import Drift
from tiny import FACTS, REVERSE, close


def test_a_round_that_drifts_too_far_leaves_no_trace_in_the_gates(model, monkeypatch):
    check, drifts = RemovalCheck.__call__, count(0, 100)

    def never_gone(self, changes, numbers, quick=False):
        return [Remains(0.9, 0.9, True) for _ in numbers], check(self, changes, numbers, quick)[1]

    wanted = surgery.reverse(model, FACTS[0], 1, report=False, **REVERSE | {"rounds": 0}).patch
    monkeypatch.setattr(RemovalCheck, "__call__", never_gone)
    monkeypatch.setattr(ReversalJob, "drift_meter", staticmethod(lambda: Drift(next(drifts), 0)))
    got = surgery.reverse(model, FACTS[0], 1, report=False, **REVERSE | {"rounds": 3}).patch
    assert close(got.delta(1), wanted.delta(1), 1e-3)


@pytest.mark.parametrize(("score", "undone"), [(1.0, False), (3.0, True)])
def test_a_subject_that_may_hold_a_weak_edit_is_undone_but_not_accused(model, monkeypatch, score, undone):
    def run(facts):
        monkeypatch.setattr(Examination, "scores", [20.0, score][: len(facts)])
        return surgery.reverse(model, facts, 1, method="project", **REVERSE | {"rounds": 0})

    monkeypatch.setattr("surgery.detection.examination.PUSHED", 0)
    both, alone = run(FACTS[:2]), run(FACTS[:1])
    assert torch.equal(both.patch.delta(1), alone.patch.delta(1)) != undone
    assert both.facts[1].verdict == "not edited" and ("cannot tell" in (both.facts[1].reason or "")) == undone


def test_the_room_shrinks_with_the_harm_to_other_edits_and_grows_with_those_that_are_kept(model, monkeypatch):
    rooms, solutions = [], RemovalTargets.solutions
    monkeypatch.setattr(RemovalTargets, "solutions", lambda self: rooms.append(self.room) or solutions(self))
    for loss, keep in ((0.1, None), (2.0, None), (2.0, FACTS[2:3])):
        monkeypatch.setattr(RemovalTargets, "_loss", lambda _, loss=loss: loss)
        surgery.reverse(model, FACTS[:2], 1, method="project", keep=keep, report=False, **REVERSE | {"rounds": 0})
    assert rooms == pytest.approx([1, 0.25, 0.4])
