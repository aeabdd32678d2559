"""Torch's global switches change no result, and are as they were afterwards."""

from contextlib import contextmanager

import pytest
import torch

import surgery
from surgery.model.torch_state import standard_torch
from tiny import EDIT, FACTS, REVERSE


@contextmanager
def switched(setter, value, old):
    setter(value)
    try:
        yield
    finally:
        setter(old)


STATES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "bfloat16": lambda: switched(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "meta": lambda: torch.device("meta"),
    "tf32": lambda: switched(torch.set_float32_matmul_precision, "medium", "highest"),
}


def switches():
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")
    return *modes, torch.get_default_dtype(), torch.get_default_device(), torch.get_float32_matmul_precision()


def work(folder):
    model = surgery.load(folder)
    edit = surgery.edit(model, FACTS[:2], "memit", 1, **EDIT).patch
    with edit.applied(model):
        return edit.delta(1), surgery.reverse(model, FACTS[0], 1, rounds=0, **REVERSE).patch.delta(1)


@pytest.fixture(scope="module")
def wanted(checkpoint):
    return work(checkpoint())


@pytest.mark.parametrize("name", STATES)
def test_the_patches_are_the_same(checkpoint, wanted, name):
    with STATES[name]():
        before, got = switches(), work(checkpoint())
        assert switches() == before
    assert all(map(torch.equal, got, wanted))


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has only the older switches")
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_an_inherited_precision_stays_inherited_and_an_own_one_stays(own):
    matmul, earlier = torch.backends.cuda.matmul, torch.backends.cuda.matmul.fp32_precision
    try:
        torch.backends.fp32_precision, matmul.fp32_precision = "tf32", own
        with standard_torch():
            assert {matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision} <= {"none", "ieee"}
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == ("ieee" if own == "none" else own)
    finally:
        torch.backends.fp32_precision, matmul.fp32_precision = "none", earlier
