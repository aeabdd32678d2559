"""The top 512 components of a matrix of Llama-3-8B's shape, against a full SVD."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.common import Bench, Row, speed_up
from surgery.weights.spectrum import decompose

_RANK = 512


def run(bench: Bench) -> Iterator[Row]:
    flat = torch.randn(*(600, 700) if bench.tiny else (4096, 14336), generator=torch.Generator().manual_seed(0))
    began = time.perf_counter()
    # Of the transpose, which LAPACK does faster.
    right, values, left = torch.linalg.svd(flat.T, full_matrices=False)
    full = time.perf_counter() - began
    steep = 1 / torch.arange(1.0, len(flat) + 1)
    yield _row("flat", flat, left.T[:, :_RANK] * values[:_RANK] @ right[:, :_RANK].T, full)
    yield _row("1/i", left.T * steep @ right.T, left.T[:, :_RANK] * steep[:_RANK] @ right[:, :_RANK].T, full)


def _row(kind: str, weight: Tensor, wanted: Tensor, full: float) -> Row:
    began = time.perf_counter()
    spectrum = decompose(weight, _RANK)
    ours = time.perf_counter() - began
    error = float((spectrum.matrix.dense() - wanted).norm() / wanted.norm())
    return speed_up(f"top {_RANK} of 4,096 × 14,336, {kind} spectrum (relative error {error:.0e})", full, ours)
