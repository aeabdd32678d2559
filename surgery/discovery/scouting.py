"""Finding the edited layers with nothing to go on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from surgery.detection.edit_sites import edited_layers
from surgery.detection.evidence import Evidence
from surgery.detection.gains import WeightGains
from surgery.detection.weight_outliers import CERTAIN, outlying_part
from surgery.discovery.scorer import Scorer, Tokens
from surgery.discovery.workspace import Workspace
from surgery.facts.fact import Fact
from surgery.weights.spectrum import Spectrum

_FEW_WORDS = 2500  # are enough to meet one of many edits, and are tried at most depths
_STRONGEST = 24
_SUSPECT = 3.5  # a layer's weights stand out enough to be searched, but not to be named


@dataclass(frozen=True)
class Site:
    """Neighbouring layers that hold edits, with their `change` where that is known, and any `sweep` already made."""

    layers: list[int]
    change: Mapping[int, Spectrum] | None = None
    sweep: Tensor | None = None


def runs_of(layers: Sequence[int]) -> list[list[int]]:
    """
    >>> runs_of([3, 4, 9])
    [[3, 4], [9]]
    """
    starts = [at for at, layer in enumerate(layers) if layer - 1 not in layers]
    return [list(layers[first:end]) for first, end in zip(starts, [*starts[1:], len(layers)], strict=False)]


def scout(work: Workspace) -> list[Site]:
    """Cheapest first: the weights, a few words at most depths, and then all strings in the lower layers."""
    adapter, scores = work.adapter, work.weight_scores
    outlying = (scores > CERTAIN).nonzero()[:, 0].tolist()
    few = work.lead_strings + work.words[:_FEW_WORDS]
    layers = sorted({*outlying, *_confirmed(work, few, adapter.n_layers * 2 // 3)[0]})
    if layers:
        return [
            Site(run, {at: outlying_part(adapter, at) for at in run} if {*run} <= {*outlying} else None)
            for run in runs_of(layers)
        ]
    suspect = int(scores.argmax()) if scores.max() > _SUSPECT else 0
    layers, evidence = _confirmed(work, work.seeds, max(adapter.n_layers // 4, suspect))
    return [Site(run, sweep=evidence.best_runs(run)[0]) for run in runs_of(layers)]


def _confirmed(work: Workspace, strings: list[Tokens], highest: int) -> tuple[list[int], Evidence]:
    adapter = work.adapter
    scorer = Scorer(adapter, WeightGains(adapter, list(range(highest + 1))))
    evidence = work.sweep(scorer, strings)
    judged = evidence.among_themselves()
    best = judged.best_runs()[0].topk(min(_STRONGEST, len(strings))).indices.tolist()
    texts = {at: text for at in best if (text := adapter.encoder.decode(strings[at]).strip())}
    facts = [Fact(text, text) for text in texts.values()]
    centres = scorer.yardstick.ordinary.centres
    return edited_layers(adapter, centres, facts, judged[list(texts)], len(strings), evidence[list(texts)]), evidence
