"""Finding the edited layers with nothing to go on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from surgery.detection.edit_sites import OUTSTANDING, edited_layers
from surgery.detection.evidence import Evidence
from surgery.detection.gains import WeightGains
from surgery.detection.pushed_answers import PUSHED, ablation, read_pushed
from surgery.detection.weight_outliers import CERTAIN, outlying_part
from surgery.discovery.climbing import Climb
from surgery.discovery.key_reader import Tokens
from surgery.discovery.scorer import Scorer
from surgery.discovery.workspace import Workspace
from surgery.facts.fact import Fact
from surgery.weights.spectrum import Spectrum

_FEW_WORDS = 2500  # are enough to meet one of many edits, and are tried at most depths
_STRONGEST, _CLIMBED = 24, 2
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
    most = Scorer(adapter, WeightGains(adapter, _up_to(adapter.n_layers * 2 // 3)))
    layers = sorted({*outlying, *_confirmed(work, few, most)[0]})
    if layers:
        return [
            Site(run, {at: outlying_part(adapter, at) for at in run} if {*run} <= {*outlying} else None)
            for run in runs_of(layers)
        ]
    suspect = int(scores.argmax()) if scores.max() > _SUSPECT else 0
    layers, evidence = _confirmed(work, work.seeds, work.blind_scorer(_up_to(max(adapter.n_layers // 4, suspect))))
    return [Site(run, sweep=evidence.best_runs(run)[0]) for run in runs_of(layers)]


def _up_to(highest: int) -> list[int]:
    """A clean first layer answers tokens that were hardly trained on just as it would an edit."""
    return list(range(1, highest + 1)) or [0]


def _confirmed(work: Workspace, strings: list[Tokens], scorer: Scorer) -> tuple[list[int], Evidence]:
    adapter = work.adapter
    evidence = work.sweep(scorer, strings)
    # A whitening fits the seeds that it was made from, and so spreads the controls more widely than them.
    judged = evidence.among_themselves(0.7 if scorer.yardstick.whitenings else 1)
    scores, runs = judged.best_runs()
    best = scores.topk(min(_STRONGEST, len(strings))).indices.tolist()

    def layers(witnesses: Mapping[int, Tokens]) -> list[int]:
        texts = {at: text for at, tokens in witnesses.items() if (text := adapter.encoder.decode(tokens).strip())}
        facts, centres = [Fact(text, text) for text in texts.values()], scorer.yardstick.ordinary.centres
        return edited_layers(adapter, centres, facts, judged[list(texts)], len(strings), evidence[list(texts)])

    if found := layers({at: strings[at] for at in best}):
        return found, evidence
    # A subject's last word can stand out far, and yet push nothing until the words before it are there too.
    glaring = [at for at in best[:_CLIMBED] if scores[at] > 2 * OUTSTANDING]
    longer = {at: tokens for at in glaring if (tokens := _witness(work, strings[at], list(runs[at])))}
    return layers(longer) if longer else [], evidence


def _witness(work: Workspace, seed: Tokens, layers: list[int]) -> Tokens | None:
    """The seed after a climb. That can stumble on a small push in a clean layer, so it must show a large one."""
    adapter = work.adapter
    scorer = Scorer(adapter, WeightGains(adapter, layers))
    (tried,) = work.strings(
        ("witness", seed, layers), lambda: [Climb(scorer, work.vocabulary, scorer.score, seed).finish()]
    )
    if not (text := adapter.encoder.decode(tried[0]).strip()):
        return None
    (answer,) = read_pushed(adapter, [Fact(text, text)], layers, ablation(adapter, scorer.yardstick.ordinary.centres))
    return tried[0] if answer.push > 2 * PUSHED else None
