"""A repair, whoever made it: a patch, or a repaired model that may differ in any tensor."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.comparison import compare_with_base, true_changes
from surgery.model.adapter import Adapter
from surgery.weights.low_rank import LowRank
from surgery.weights.patch import Patch, given_patch, write_change


@dataclass(frozen=True)
class Repair:
    """`changes` are those of the MLP output matrices. `applied()` makes the edited model the repaired one for a
    `with` block, which must run it through the adapter that it gets.
    """

    changes: Mapping[int, LowRank]
    applied: Callable[[], AbstractContextManager[Adapter]]

    @classmethod
    def of_changes(cls, adapter: Adapter, changes: Mapping[int, LowRank]) -> "Repair":
        placed = {layer: change.to(adapter.weight(layer).device) for layer, change in changes.items()}
        return cls(placed, partial(written, adapter, placed))


@contextmanager
def written(adapter: Adapter, changes: Mapping[int, LowRank]) -> Iterator[Adapter]:
    with adapter.scratch(changes):
        for layer, change in changes.items():
            write_change(adapter, layer, change)
        yield adapter


def repair_of(adapter: Adapter, given: Any, allow_pickle: bool = False, progress: bool = False) -> Repair:
    """From a patch, its result, or a repaired model, loaded or by name."""
    if patch := given_patch(given):
        with patch.applied(adapter.model):  # refuses one that was made for another model
            return Repair.of_changes(adapter, patch.changes)
    try:
        comparison = compare_with_base(adapter, given, allow_pickle, progress)
    except SurgeryError as error:
        raise SurgeryError(
            f"The repaired model cannot be compared with the edited one, as its base: {error}"
        ) from error
    changes = {layer: -change for layer, change in true_changes(adapter, given, comparison).items()}
    return Repair(changes, partial(comparison.as_base, adapter))


@contextmanager
def unrepaired(adapter: Adapter, given: Any) -> Iterator[None]:
    """If the model holds the repair's patch already, take it out for a while."""
    patch: Patch | None = given_patch(given)
    held = patch.changes if patch and patch.is_applied(adapter.model) else {}
    with written(adapter, {layer: -change for layer, change in held.items()}):
        yield
