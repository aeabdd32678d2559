"""How each editor goes from goals to weight changes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from surgery.base.files import PathLike, digest
from surgery.base.progress import track
from surgery.base.text import read_corpus
from surgery.editors import updates
from surgery.editors.goals import Goal, goal_keys, goal_outputs
from surgery.editors.search import ValueSearch
from surgery.editors.settings import EditSettings, check_layer_count
from surgery.lowrank import LowRank
from surgery.model.adapter import Adapter
from surgery.model.tokens import Row
from surgery.patch import write_change
from surgery.spectrum import precise
from surgery.statistics import KeyStatistics, key_statistics
from surgery.tensorfile import Store

_ADVICE = "Lower lr or clamp, raise weight, damping or l2, or use float32."

Changes = dict[int, LowRank]
History = Mapping[str, Tensor]


@dataclass(frozen=True)
class Job:
    adapter: Adapter
    layers: Sequence[int]
    settings: EditSettings
    corpus: PathLike | None
    store: Store
    progress: bool
    history: History = field(default_factory=dict)

    @property
    def search(self) -> ValueSearch:
        return ValueSearch(self.adapter, self.settings, self.store, self.progress)

    def statistics(self) -> dict[int, KeyStatistics]:
        return key_statistics(self.adapter, self.layers, self.corpus, self.settings.corpus_tokens, self.progress)

    def directions(self, goals: Sequence[Goal]) -> updates.Keys:
        # A layer's keys do not depend on its own output matrix, so all are read at once.
        keys = goal_keys(self.adapter, goals, self.layers[0])
        moment = self.statistics()[self.layers[0]].ridged(keys.device) if self.settings.covariance else None
        return updates.rome_directions(keys, moment)


def run_rule(editor: str, job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    """The rules write to their layers as they go, and the layers are put back here."""
    check_layer_count(editor, job.layers)
    rule = {"rome": _rome, "simie": _simie, "memit": _memit, "alphaedit": _alphaedit}[editor]
    with job.adapter.scratch(job.layers):
        return rule(job, goals)


def _rome(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    (layer,) = job.layers
    directions, original = job.directions(goals), job.adapter.weight(layer).clone()
    deltas = directions.new_zeros(job.adapter.d_model, len(goals))
    state = job.adapter.identity()
    how = digest(job.settings, job.corpus and read_corpus(job.corpus))
    for at in track(range(len(goals)), "editing", job.progress):
        deltas[:, at] = job.search([goals[at]], layer, of_block=False, weights=state, original=original)[:, 0]
        # From the original each time, so that a 16-bit model is rounded once.
        job.adapter.weight(layer).copy_(original)
        write_change(job.adapter, layer, LowRank(deltas[:, : at + 1], directions[:, : at + 1]), _ADVICE)
        state = digest(state, how, goals[at].signature)
    return {layer: LowRank(deltas, directions)}, {}


def _simie(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    (layer,) = job.layers
    adapter, past = job.adapter, job.history
    made = LowRank(past["deltas"], past["right"]) if past else None
    if made:
        write_change(adapter, layer, -made)
    directions, deltas = job.directions(goals), job.search(goals, layer, of_block=False)
    whole = [goal.prompts[0].ids + goal.prompts[0].target for goal in goals]
    keys = adapter.keys([Row(ids, tuple(range(len(ids)))) for ids in whole], [layer])[layer]
    parts = zip(keys.split([len(ids) for ids in whole]), directions.T, strict=True)
    pulls = torch.stack([own.T @ (own @ direction) for own, direction in parts], 1)
    exact = precise(keys)
    gram, typical = exact.T @ exact, keys.square().sum(1).median()
    if past:
        deltas, pulls = torch.cat([past["deltas"], deltas], 1), torch.cat([past["pulls"], pulls], 1)
        gram, typical = gram + past["gram"], past["typical"]
    total = updates.simie_update(deltas, pulls, gram, job.settings.damping or 0.1 * float(typical))
    write_change(adapter, layer, total, _ADVICE)
    history = {"deltas": deltas, "right": total.right, "pulls": pulls, "gram": gram, "typical": typical}
    return {layer: total + -made if made else total}, history


def _memit(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    statistics = job.statistics()
    weight = job.settings.weight or 0.2 * job.adapter.d_mlp

    def update(layer: int, residuals: Tensor, keys: Tensor) -> LowRank:
        return updates.memit_update(residuals, keys, statistics[layer].ridged(keys.device), weight)

    return _spread(job, goals, update), {}


def _alphaedit(job: Job, goals: Sequence[Goal]) -> tuple[Changes, History]:
    statistics, settings, history = job.statistics(), job.settings, dict(job.history)
    bases = {
        layer: updates.null_space(part, settings.threshold, settings.null_share, job.adapter.weight(layer).device)
        for layer, part in statistics.items()
    }

    def update(layer: int, residuals: Tensor, keys: Tensor) -> LowRank:
        earlier = history.get(str(layer), keys[:, :0])
        history[str(layer)] = torch.cat([earlier, keys], 1)
        l2 = settings.l2 or 0.1 * statistics[layer].typical
        return updates.alphaedit_update(residuals, keys, earlier, bases[layer], l2)

    total: Changes = {}
    for first in range(0, len(goals), settings.batch_size):
        for layer, change in _spread(job, goals[first : first + settings.batch_size], update).items():
            total[layer] = total[layer] + change if layer in total else change
    return total, history


def _spread(job: Job, goals: Sequence[Goal], update: Callable[[int, Tensor, Tensor], LowRank]) -> Changes:
    """Share what the last layer's output still lacks among the layers that are left."""
    last, changes = job.layers[-1], {}
    wanted = goal_outputs(job.adapter, goals, last) + job.search(goals, last, of_block=True)
    for done, layer in enumerate(job.layers):
        residuals = (wanted - goal_outputs(job.adapter, goals, last)) / (len(job.layers) - done)
        changes[layer] = update(layer, residuals, goal_keys(job.adapter, goals, layer))
        write_change(job.adapter, layer, changes[layer], _ADVICE)
    return changes
