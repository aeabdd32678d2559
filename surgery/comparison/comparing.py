"""`compare_with_base`: all that differs from a base that the user gave."""

import re
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.checkpoints.origin import lineage_of
from surgery.comparison.changes import ADAPTER, POSSIBLE_EDITS, ROUNDED, FileChange, TensorChange
from surgery.comparison.checkpoint import Checkpoint, Source
from surgery.comparison.files import compare_files
from surgery.comparison.tensors.kinds import Kinds
from surgery.comparison.tensors.pairing import pair_tensors
from surgery.comparison.tensors.swapping import swapped
from surgery.model.network import Network
from surgery.model.sites import other_sites
from surgery.weights.differences import relative_difference
from surgery.weights.patch import Patch, held_patch
from surgery.weights.spectrum import Spectrum


@dataclass(frozen=True)
class Comparison:
    """How a model differs from its base.

    Attributes:
        tensors: Every tensor that differs by more than a change of dtype, or that only one of them has.
        edits: By layer, the part of the MLP output matrix's change that nothing else explains. Edits would be in it.
        commit: The base's, if it is on the hub.
    """

    tensors: list[TensorChange]
    edits: dict[int, Spectrum]
    commit: str | None
    _files: Callable[[], tuple[list[FileChange], list[str]]] = field(repr=False)
    _source: Source = field(repr=False)
    _differing: list[str] = field(repr=False)
    _outputs: list[str] = field(repr=False)

    @property
    def files(self) -> list[FileChange]:
        """What differs in the settings, the tokenizer and the other files. They are read when asked for."""
        return self._files()[0]

    @property
    def not_compared(self) -> list[str]:
        """A sentence on each part that could not be compared."""
        return self._files()[1]

    @property
    def patch(self) -> Patch | None:
        """The one that stands for the base, if one does."""
        return self._source.without

    @property
    def is_trained(self) -> bool:
        """Whether a block's matrix holds a change that is no rounding, and no edit of an MLP's output."""
        beyond, ordinary = self.beyond_blocks, {ROUNDED, POSSIBLE_EDITS}
        return any({*change.kinds} - ordinary for change in self.tensors if change.name not in beyond)

    @property
    def beyond_blocks(self) -> list[str]:
        """The names of the biases, norms and embeddings that differ, the largest change first."""
        matrices = {change.name for change in self.tensors if change.rank and re.search(r"\.\d+\.", change.name)}
        return [name for name in self.other_tensors(()) if name not in matrices]

    @property
    def layers(self) -> list[int]:
        """Those that may hold edits, or if none may, those in which any tensor differs."""
        numbers = (re.search(r"\.(\d+)\.", change.name) for change in self.tensors)
        return sorted(self.edits or {int(number[1]) for number in numbers if number})

    def other_tensors(self, layers: Collection[int]) -> list[str]:
        """The names of all that differs but these layers' MLP output matrices, the largest change first."""
        outputs = {name for layer, name in enumerate(self._outputs) if layer in layers}
        largest_first = sorted(self.tensors, key=lambda change: -change.size)
        return [change.name for change in largest_first if change.name not in outputs]

    def as_base(self, network: Network) -> AbstractContextManager[Network]:
        """Give the model the base's weights for a `with` block, and then its own again, bit for bit.

        Run the base through the network that the block gets, and leave `network` alone until it ends. The config and
        the tokenizer stay the model's, and so do tensors and tokens that the base lacks.
        """
        return swapped(network, self._source, self._differing)


def compare_with_base(
    network: Network, base: Any, allow_pickle: bool = False, progress: bool = False, revision: str | None = None
) -> Comparison:
    """`base` is a loaded model or the patch that changed it, or names a checkpoint, which is read tensor by tensor."""
    patch = held_patch(network.model, base)
    dtype = str(network.dtype).removeprefix("torch.")
    source = Source(network.model if patch else base, allow_pickle, revision, patch, dtype)
    if revision is not None and not source.named:
        raise SurgeryError("A revision belongs to a hub name, and the base is a loaded model.")
    if patch and other_sites(patch.sites):
        return _trained_by(network, patch, source)
    native = source.native_with(network)
    ours = Checkpoint.loaded(network, native)
    with source.opened(native) as theirs:
        pairing = pair_tensors(ours, theirs, network.d_vocab, progress)
        kinds = Kinds(network, ours.outputs, pairing, progress)
    # Without the tensors, which may be copies.
    files = cache(partial(compare_files, *(replace(side, tensors={}) for side in (ours, theirs))))
    tensors = kinds.changes() + pairing.unmatched
    if revision is not None:  # a branch can move before the base is read again
        source = replace(source, revision=theirs.commit or revision)
    differing = [name for name, pair in pairing.pairs.items() if pair.ours.live]
    outputs = [ours.tensors[name].name for name in ours.outputs]
    return Comparison(tensors, kinds.edits, theirs.commit, files, source, differing, outputs)


def _trained_by(network: Network, patch: Patch, source: Source) -> Comparison:
    """A patch that reaches other matrices than editors do tells all that there is to compare."""
    tensors = []
    for site, part in patch.by_site.items():
        weight = network.weight(site)
        size = relative_difference(weight, (-part).added_to(weight.float())) or 0.0
        tensors.append(TensorChange(f"blocks.{site.layer}.{site.matrix}", size, part.left.shape[1], kinds=(ADAPTER,)))
    return Comparison(tensors, {}, None, lambda: ([], []), source, [], [])


def optional_comparison(
    network: Network, base: Any, allow_pickle: bool, progress: bool, revision: str | None
) -> Comparison | None:
    """For a call whose `base` may be None. A model that was loaded from an adapter knows its own."""
    if base is None and revision:
        raise SurgeryError("base_revision needs a base.")
    if base is None and (known := lineage_of(network.model)):
        base, allow_pickle = str(known.base), known.allow_pickle
    return None if base is None else compare_with_base(network, base, allow_pickle, progress, revision)
