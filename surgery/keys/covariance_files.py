"""The `.npz` covariances that ROME, MEMIT and EasyEdit keep: a sum `mom2.mom2` and its `mom2.count`, for one layer."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy
import torch
from jaxtyping import Float
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.base.reading.placeholders import check_downloaded

_LAYER = re.compile(r"(?<=[a-z]\.)\d+(?=\.[a-z])")


def covariance_file(corpus: Path, layer: int, layers: Sequence[int]) -> Path:
    """A layer's file: `corpus` itself, its neighbour that is named for the layer, or the one in that folder."""
    if corpus.is_dir():
        found = [file for file in sorted(corpus.glob("*.npz")) if _layer_of(file) == layer]
    elif _layer_of(corpus) == layer or (_layer_of(corpus) is None and len(layers) == 1):
        found = [corpus]
    else:
        found = [corpus.with_name(_LAYER.sub(str(layer), corpus.name, 1))] if _layer_of(corpus) is not None else []
    if len(found) != 1 or not found[0].is_file():
        raise SurgeryError(
            f"{corpus} has {'several covariances' if len(found) > 1 else 'no covariance'} for layer {layer}. A .npz "
            f"file holds one layer's, and is named for it, such as model.layers.{layer}.mlp.down_proj_mom2.npz."
        )
    return found[0]


def read_covariance(file: Path, d_mlp: int) -> Float[Tensor, "d_mlp d_mlp"]:
    check_downloaded(file)
    if not zipfile.is_zipfile(file):
        raise SurgeryError(f"{file} is not a covariance: it is cut off, or no .npz archive.")
    try:
        with numpy.load(file, allow_pickle=False) as held:
            # Before anything is unpacked. No number takes more than 16 bytes, and no header more than 64 kB.
            if max((part.file_size for part in held.zip.infolist()), default=0) > 16 * d_mlp**2 + 65536:
                raise SurgeryError(f"{file} holds an array too large for this model's {d_mlp} neurons a layer.")
            total, count = torch.from_numpy(held["mom2.mom2"].astype("float32")), float(held["mom2.count"].item())
    except SurgeryError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise SurgeryError(f"{file} is not a covariance with the arrays mom2.mom2 and mom2.count: {error}") from error
    if total.shape != (d_mlp, d_mlp):
        raise SurgeryError(
            f"{file} holds a matrix of {tuple(total.shape)}, and this model has {d_mlp} neurons a layer."
        )
    if not (count > 0 and total.isfinite().all() and total.diagonal().min() >= 0 and total.any()):
        raise SurgeryError(f"{file} is empty or damaged: it counts {count:g} tokens, or its sum is no covariance.")
    return total.div_(count)


def _layer_of(file: Path) -> int | None:
    return int(found[0]) if (found := _LAYER.search(file.name)) else None
