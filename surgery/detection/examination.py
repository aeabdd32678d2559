"""Which layers look edited for some candidate facts, and which of the facts do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.detection.bars import Bars
from surgery.detection.edit_sites import OUTSTANDING, RAISED, layer_bar, shared_runs
from surgery.detection.pushed_answers import PUSHED, read_pushed
from surgery.detection.scorer import Scorer, runs_within
from surgery.detection.subject_scores import read_scores, without_echoes
from surgery.facts.fact import Fact
from surgery.keys.contexts import CONTROL_SUBJECTS
from surgery.keys.corpus import remembered
from surgery.model.network import Network
from surgery.weights.spectrum import Spectrum

_PUSH_EVERY = 4  # Pushes take whole passes, so only every so many of the control subjects gets them.
_TRIED = 3  # Behaviour is tried on this many of the strongest subjects in each run of layers.
_HINT = 2.5  # A tenth of the unedited subjects score above this, and so does nearly every edit among a hundred.
_WEAKEST = 0.2  # The weakest of an editor's edits score about this share of their median.
_NEARLY_AS_HIGH = 0.5**0.5  # A layer with no edit in it lowers a single layer's score to about this share.


@dataclass(frozen=True)
class Examination:
    """The facts' scores in every run of the `scorer`'s layers, and what follows from them."""

    scorer: Scorer
    facts: Sequence[Fact]
    by_run: Float[Tensor, "fact context run"]

    @classmethod
    def of(
        cls,
        network: Network,
        facts: Sequence[Fact],
        changes: Mapping[int, Spectrum] | None = None,
        progress: bool = False,
    ) -> "Examination":
        """With a base's `changes`, only the changed layers count."""
        scorer = Scorer(network, range(network.n_layers) if changes is None else sorted(changes), changes)
        return cls(scorer, facts, read_scores(scorer, facts, runs_within(scorer.layers), progress))

    @property
    def by_layer(self) -> Float[Tensor, "fact context layer"]:
        return self.by_run[..., [len(run) == 1 for run in runs_within(self.scorer.layers)]]

    def scores(self, layers: Sequence[int]) -> list[float]:
        """Each subject's score in these layers. With none, it is the highest anywhere."""
        inside = [not layers or {*run} <= {*layers} for run in runs_within(self.scorer.layers)]
        return self.by_run[..., inside].amax((1, 2)).tolist()

    def edited_layers(self) -> list[int]:
        """The runs of the subjects that stand out, if one of the strongest there pushes an answer too."""
        scores, contexts = self.by_run.amax(2).max(1)
        suspects = [at for at in scores.argsort(descending=True).tolist() if scores[at] > OUTSTANDING]
        runs = shared_runs(self.by_layer[suspects, contexts[suspects]], self.scorer.layers) if suspects else []
        found, bar = set[int](), layer_bar(len(self.facts))
        for run in dict.fromkeys(map(tuple, runs)):
            tried = [at for at, other in zip(suspects, runs, strict=True) if tuple(other) == run and scores[at] > bar]
            # No unedited subject comes near twice the bar, so such a score needs only half the push.
            pairs = zip(tried, self._pushes(tried[:_TRIED], run), strict=False)
            pushes = any(push > PUSHED / (2 if scores[at] > 2 * bar else 1) for at, push in pairs)
            # An edit may push only on its own prompt. Clean first and last layers can give odd tokens any score.
            inner = run[0] > 0 and run[-1] < self.scorer.network.n_layers - 1
            if pushes or (inner and any(scores[at] > 3 * bar for at in tried)):
                found.update(run)
        return sorted(found)

    def lone_layers(self, known: Sequence[int]) -> list[int]:
        """The runs of the subjects that stand out only outside the `known` layers.

        Many subjects together show a layer that holds little of each edit. One alone does not, and may push nothing
        through its best layer. So it is tried in the widest run in which it scores nearly as high.
        """
        runs, scores = runs_within(self.scorer.layers), self.by_run.amax(1)
        found = set[int]()
        for at, inside in enumerate(self.scores(known)):
            best = float(scores[at].max())
            if best > layer_bar(len(self.facts)) and not (known and inside > RAISED):
                near = (run for run, score in zip(runs, scores[at], strict=True) if score >= _NEARLY_AS_HIGH * best)
                widest = max(near, key=len)
                if self._pushes([at], widest)[0] > PUSHED:
                    found.update(widest)
        return sorted(found)

    def edited(self, layers: Sequence[int], answered: Collection[int] = ()) -> list[bool]:
        """Whether each subject has an edit in these layers. Those that are `answered` are known to push something."""
        if not layers:
            return [False] * len(self.facts)
        scorer, scores = self.scorer.within(layers), self.scores(layers)
        numbers, bars = [at for at, score in enumerate(scores) if score > RAISED], _bars(scorer)
        alone = without_echoes(scorer, [self.facts[at] for at in numbers], [scores[at] for at in numbers])
        raised = {at: score for at, score in zip(numbers, alone, strict=True) if score > bars.score}
        unsure = [
            at for at, score in raised.items() if score <= OUTSTANDING / RAISED * bars.score and at not in answered
        ]
        silent = {at for at, push in zip(unsure, self._pushes(unsure, layers), strict=True) if push <= bars.push}
        return [at in raised and at not in silent for at in range(len(self.facts))]

    def cleared(self, layers: Sequence[int], edited: Sequence[bool]) -> set[int]:
        """The numbers of the subjects that do not look `edited`, and whose scores are too low even for a weak edit.

        Hundreds of edits drown each other, and leak to ordinary names. The weakest then score no more than those do,
        so a low score clears nobody.
        """
        scores = self.scores(layers)
        low = {at for at, score in enumerate(scores) if score <= _HINT and not edited[at]}
        found = [score for score, is_edited in zip(scores, edited, strict=True) if is_edited]
        if low and found and _WEAKEST * median(found) < _HINT and _bars(self.scorer.within(layers)).push > PUSHED:
            return set()
        return low

    def _pushes(self, numbers: Sequence[int], layers: Sequence[int]) -> list[float]:
        facts = [self.facts[at] for at in numbers]
        return [answer.push for answer in read_pushed(self.scorer.network, facts, layers, self.scorer.without_edits)]


def _bars(scorer: Scorer) -> Bars:
    network, layers = scorer.network, scorer.layers
    controls, inputs = [Fact("{} is", name) for name in CONTROL_SUBJECTS], (scorer.signature, layers)

    def scores() -> dict[str, Tensor]:
        return {"scores": read_scores(scorer, controls, runs_within(layers)).amax((1, 2))}

    def pushes() -> dict[str, Tensor]:
        answers = read_pushed(network, controls[::_PUSH_EVERY], layers, scorer.without_edits)
        return {"pushes": torch.tensor([answer.push for answer in answers])}

    return Bars(
        remembered(network, "control-scores", inputs, scores)["scores"].tolist(),
        lambda: remembered(network, "control-pushes", inputs, pushes)["pushes"].tolist(),
    )
