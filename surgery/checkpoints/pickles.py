"""Pickled weights, read only when asked for, and then only as plain tensors."""

import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.base.reading.placeholders import check_downloaded


def read_pickled(file: Path) -> dict[str, Tensor]:
    """Named tensors, through torch's weights-only loader, which runs none of the file's code."""
    check_downloaded(file)
    try:
        held = torch.load(file, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(file))
    except pickle.UnpicklingError as error:
        raise SurgeryError(
            f"{file} holds more than plain tensors, or is damaged. It was refused, and none of its code ran."
        ) from error
    except Exception as error:  # a damaged pickle can fail in any way
        raise SurgeryError(f"{file} is cut off, or not a PyTorch file: {str(error).partition(chr(10))[0]}") from error
    if isinstance(held, Mapping) and len(held) == 1 and isinstance(inner := next(iter(held.values())), Mapping):
        held = inner  # as in {"state_dict": ...}
    if not isinstance(held, Mapping) or not held:
        raise SurgeryError(f"{file} does not hold plain tensors under their names.")
    for name, value in held.items():
        if not isinstance(name, str) or not isinstance(value, Tensor) or value.layout != torch.strided:
            raise SurgeryError(f"{file} does not hold plain tensors under their names: see {name!r}.")
    return {name: value.detach() for name, value in held.items()}
