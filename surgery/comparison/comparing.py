"""What differs from a base model that the user gave, and which of it looks like edits."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from statistics import median
from typing import Any

import torch
from torch import Tensor

from surgery.base.errors import SurgeryError
from surgery.base.progress import track
from surgery.checkpoints.named_tensors import Readers, live_tensors, short_name, tensor_readers
from surgery.model.adapter import Adapter
from surgery.weights.differences import difference, noise_floor, strengths
from surgery.weights.spectrum import Spectrum, decompose

_UNRELATED = 0.5  # the median matrix's relative difference. A fine-tune stays far below; another run is at 1.4.
_ABOVE_FINE_TUNE = 3.0
_DENSE = 0.5  # of a change's energy, left under the noise floor


@dataclass(frozen=True)
class TensorChange:
    """`size` is ‖change‖ / ‖base‖. `rank` is None for a vector. `edit`: it holds a change of the kind we can undo."""

    name: str
    size: float
    rank: int | None
    edit: bool = False


@dataclass(frozen=True)
class Comparison:
    """`edits` holds, by layer, the part of an output matrix's change that stands out of any fine-tune."""

    tensors: list[TensorChange]
    edits: dict[int, Spectrum]
    source: tuple[Any, bool, bool, str | None]
    commit: str | None = None

    @contextmanager
    def as_base(self, adapter: Adapter) -> Iterator[Adapter]:
        """Give the model the base's weights for a while. Run it through the adapter that this yields."""
        ours, kept = live_tensors(adapter, not adapter.bridged)[0], {}
        try:
            with tensor_readers(*self.source) as readers:
                for change in self.tensors:
                    if change.name in ours:
                        theirs = readers[short_name(change.name)]()
                        kept[change.name] = ours[change.name].clone()
                        ours[change.name][: len(theirs)].copy_(theirs)
            if self.tensors and not kept:
                raise SurgeryError("To run the base of a HookedTransformer, give it as a HookedTransformer.")
            yield Adapter(adapter.model, chat=adapter.chat)
        finally:
            for name, tensor in reversed(kept.items()):
                ours[name].copy_(tensor)


def compare_with_base(
    adapter: Adapter, base: Any, allow_pickle: bool = False, progress: bool = False, revision: str | None = None
) -> Comparison:
    """`base` is a loaded model, or names a checkpoint, which is then read one tensor at a time."""
    native = not adapter.bridged and not isinstance(base, str | PathLike) and not Adapter(base).bridged
    ours, outputs = live_tensors(adapter, native)
    with tensor_readers(base, allow_pickle, native, revision) as readers:
        sizes, spectra, matrices = {}, {}, []
        for name, tensor, other in track(_pairs(ours, readers), "comparing with the base", progress):
            theirs = readers[other]()
            if tensor.shape != theirs.shape and tensor.shape[1:] == theirs.shape[1:] and len(tensor) == adapter.d_vocab:
                sizes[name] = 1.0  # tokens were added, and their rows have nothing to be compared with
                continue
            if tensor.shape != theirs.shape:
                raise _wrong_base(f"{name} is {tuple(tensor.shape)} here and {tuple(theirs.shape)} there")
            if (gap := difference(tensor, theirs)) is not None:
                sizes[name] = float((gap.norm() / theirs.float().norm().clamp(min=1e-30)).nan_to_num(torch.inf))
                if gap.ndim > 1:
                    spectra[name] = strengths(gap)
            matrices += [sizes.get(name, 0.0)] * (tensor.ndim > 1)
        if median(matrices) > _UNRELATED:
            raise _wrong_base(f"its matrices differ from the model's by {median(matrices):.0%} of their size")
        ranks = {name: _rank(values, ours[name].shape) for name, values in spectra.items()}
        edits = {}
        for layer, rank in _edit_ranks(outputs, spectra, ranks, others=bool(sizes.keys() - {*outputs})).items():
            live, weight = ours[outputs[layer]], adapter.weight(layer)
            theirs = readers[short_name(outputs[layer])]().to(weight.device, torch.float32)
            as_stored = live.shape == weight.shape and torch.equal(live.to(weight), weight)
            edits[layer] = decompose(weight.float() - (theirs if as_stored else theirs.T), rank)
    edited = {outputs[layer]: len(spectrum.values) for layer, spectrum in edits.items()}
    changes = [TensorChange(name, size, (ranks | edited).get(name), name in edited) for name, size in sizes.items()]
    return Comparison(changes, edits, (base, allow_pickle, native, revision))


def _pairs(ours: dict[str, Tensor], readers: Readers) -> list[tuple[str, Tensor, str]]:
    """Each tensor with its name in the base. A head that is tied to the embedding is compared with that."""
    pairs, seen = [], dict[int, str]()
    table = next((short_name(name) for name in ours if name.endswith(("embed_tokens.weight", "wte.weight"))), None)
    for name, tensor in ours.items():
        other, tied = short_name(name), tensor.data_ptr() in seen
        if other not in readers and tied:
            continue
        if other not in readers and not (other == "lm_head.weight" and table in readers):
            raise _wrong_base(f"it has no tensor {name}")
        seen[tensor.data_ptr()] = name
        pairs.append((name, tensor, other if other in readers else str(table)))
    known = {short_name(name) for name in ours}
    if extra := [name for name in readers if name not in known and name.endswith(".weight") and ".mlp." in name]:
        raise _wrong_base(f"the model has no tensor {extra[0]}")
    return pairs


def _rank(values: Tensor, shape: torch.Size) -> int:
    """The components above the noise; or all, if the change is mostly such noise."""
    above = values > noise_floor(values, shape)
    return int(above.sum()) if values[~above].square().sum() < _DENSE * values.square().sum() else len(values)


def _edit_ranks(outputs: list[str], spectra: dict[str, Tensor], ranks: dict[str, int], others: bool) -> dict[int, int]:
    """A fine-tune changes the layers alike, so its level is that of the layers which changed least."""
    changed = {layer: spectra[name] for layer, name in enumerate(outputs) if name in spectra}
    if len(changed) < len(outputs) and not (others and 2 * len(changed) > len(outputs)):
        return {layer: max(1, ranks[outputs[layer]]) for layer in changed}
    level = float(torch.stack([values[0] for values in changed.values()]).quantile(0.25, interpolation="lower"))
    return {
        layer: int((values > 1.5 * level).sum())
        for layer, values in changed.items()
        if values[0] > _ABOVE_FINE_TUNE * level
    }


def _wrong_base(cause: str) -> SurgeryError:
    return SurgeryError(f"This is not the model's base: {cause}. Give the checkpoint that the model was made from.")
