"""Taking parts out of a LoRA or a fine-tune: a least squares in each changed matrix, and then the paper's loss.

A part does what the whole change does at the tokens of its own facts, and nothing at those of other facts and names.
It writes only what the change writes, so an adapter without it keeps its rank.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import one_hot

from surgery.base.progress import track
from surgery.model.linalg import qr, svd
from surgery.model.network import Network
from surgery.model.sites import Site
from surgery.solving.descent import Parts, Score, Trials, descend
from surgery.solving.examples import Example, Listed, examples_and_aims
from surgery.solving.solver import regression
from surgery.weights.low_rank import LowRank
from surgery.weights.spill import Spill, spilling
from surgery.weights.trial import passes_without, written

_RIDGE = 0.01  # Inputs are scaled to length one, so what a token shares with no other by this much is ignored.
_PART_RANK = 16  # One fact's part of a full fine-tune keeps this many directions, since all parts are held at once.
_HALVINGS = 4  # A solve that wrecks what should stay is halved at most this often before the descent.
_GROWTH, _LARGEST_SHARE = 0.125, 1.5  # A solve is scaled up in steps of this size, and no further than that.
_AT_SUBJECT = 1.3  # Wordings that we never see keep their share of a fact, so a part takes more at its subject.
_NO_OWNER = -1


@dataclass
class _Inputs:
    """What each matrix gets at the examples' tokens, with each token's part, weight and factor on its target.

    `asked` numbers the tokens of the user's prompts, and `subject_ends` those at which a subject ends. The prompts
    are read without the change, unless the `part_stays` and the rest goes.
    """

    spill: Spill
    subject_factor: float
    part_stays: bool = False
    owners: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)
    asked: list[int] = field(default_factory=list)
    subject_ends: list[int] = field(default_factory=list)

    def add(self, network: Network, examples: Sequence[Example], without: Parts, off: bool) -> None:
        rows, flags = [example.row for example in examples], torch.full((len(examples), 1), off)
        for batch, _ in passes_without(network, rows, without, flags, self.spill.add):
            for example, row in ((examples[at], rows[at]) for at in batch):
                first = len(self.owners)
                self.owners += [_NO_OWNER if example.owner is None else example.owner] * len(row.marks)
                named = [at in example.prompt.subject for at in row.marks]
                self.weights += [example.weight * (1.0 if is_name else example.wording_weight) for is_name in named]
                self.factors += [self.subject_factor if is_name and example.at_subject else 1.0 for is_name in named]
                if example.owner is not None and not off:
                    self.subject_ends.append(first + len(example.prompt.subject) - 1)
                if example.is_asked and example.owner is not None and off != self.part_stays:
                    self.asked += range(first, len(self.owners))


@dataclass(frozen=True)
class _Solved:
    """One matrix's parts. Each of the `duals` reads one token of a user's prompt, and as little else as it can."""

    parts: LowRank
    duals: Float[Tensor, "d_in token"]
    scales: Float[Tensor, "token column"]
    subjects: Float[Tensor, "part d_in"]

    def with_steps(self, steps: Float[Tensor, "token column"], share: float) -> LowRank:
        return LowRank(self.parts.left, share * self.parts.right + self.duals @ (steps * self.scales))

    def alone(self, steps: Float[Tensor, "token column"]) -> LowRank:
        """What the steps add, with no more columns than it needs."""
        if steps.shape[1] < len(steps):
            return LowRank(self.parts.left, self.duals @ (steps * self.scales))
        return LowRank(self.parts.left @ (steps * self.scales).T, self.duals)


@torch.no_grad()
def solve_parts(
    network: Network,
    changes: Mapping[Site, LowRank],
    listed: Sequence[Listed],
    apart: bool,
    goes_on: bool = True,
    seed: int = 0,
    progress: bool = False,
) -> Parts:
    """A part for each owner among the `listed` facts. If they are to be used `apart`, each has a low rank.

    Without `goes_on`, the least squares is the only step.
    """
    examples, aims = examples_and_aims(network, listed, apart, seed)
    owned = [example for example in examples if example.owner is not None]
    count = 1 + max(item.owner for item in listed if item.owner is not None)
    with spilling() as spill:
        inputs = _Inputs(spill, _AT_SUBJECT if goes_on else 1.0)
        # Each text is read as it will be: without the change if its part is off, and else with it.
        inputs.add(network, owned, changes, off=True)
        # A fact that is written at its wording is also undone as it is now, since other wordings get past the first
        # matrices. All taught facts look alike there, so that needs some which stay.
        has_kept = any(item.owner is None for item in listed)
        unchanged = [one for one in examples if apart or one.owner is None or (has_kept and not one.at_subject)]
        inputs.add(network, unchanged, changes, off=False)
        sites = track(changes.items(), "solving each matrix", progress)
        solved = {site: _solve(change, inputs, site, count, apart) for site, change in sites}
    parts: Parts = {site: found.parts for site, found in solved.items()}
    if goes_on:
        trials = Trials.of(network, aims, count, changes)
        parts = _improved(trials, solved, *_best_share(trials, solved), progress)
    return {site: _led_by_subject(parts[site], solved[site].subjects) for site in parts} if apart else parts


@torch.no_grad()
def all_but_kept(
    network: Network, changes: Mapping[Site, LowRank], listed: Sequence[Listed], seed: int, progress: bool
) -> Parts:
    """The whole change, less the part of the `listed` facts that have an owner. Only those should still get it."""
    examples, aims = examples_and_aims(network, listed, False, seed)
    solved = {}
    with spilling() as spill:
        inputs = _Inputs(spill, _AT_SUBJECT, part_stays=True)
        inputs.add(network, [example for example in examples if example.owner is not None], changes, off=False)
        inputs.add(network, [example for example in examples if example.owner is None], changes, off=True)
        for site, change in track(changes.items(), "solving each matrix", progress):
            kept = _solve(change, inputs, site, 1, False)
            solved[site] = replace(kept, parts=LowRank(change.left, change.right - kept.parts.right))
    trials = Trials.of(network, [replace(aim, owner=0 if aim.owner is None else None) for aim in aims], 1, changes)
    score = trials.score({site: found.parts for site, found in solved.items()})
    return _improved(trials, solved, 1.0, score, progress)


def _solve(change: LowRank, inputs: _Inputs, site: Site, count: int, apart: bool) -> _Solved:
    keys = inputs.spill.joined(site).to(change.right)
    owners = torch.tensor(inputs.owners, device=keys.device)
    members = (owners[:, None] == torch.arange(count, device=keys.device)).to(keys)
    asked, ends = (owners.new_tensor(numbers) for numbers in (inputs.asked, inputs.subject_ends))
    each = [_within(change, keys[owners == part], _PART_RANK if apart else None) for part in range(count)]
    targets = torch.cat([keys @ part.right * members[:, [at]] for at, part in enumerate(each)], 1)
    targets *= keys.new_tensor(inputs.factors)[:, None]
    lengths = keys.norm(dim=1).clamp(min=1e-12)  # A token whose activations are huge counts no more for that.
    weights = ((keys.new_tensor(inputs.weights) / _RIDGE).sqrt() / lengths)[:, None]
    wanted = torch.cat([targets, one_hot(asked, len(keys)).T.to(keys)], 1)
    right, duals = regression(keys * weights, wanted * weights).split([targets.shape[1], len(asked)], 1)
    scales = targets[asked].unflatten(1, (count, -1))
    scales = scales.square().mean(2, keepdim=True).sqrt().expand_as(scales).flatten(1)
    subjects = members[ends].T @ keys[ends] / members[ends].sum(0).clamp(min=1)[:, None]
    return _Solved(LowRank(torch.cat([part.left for part in each], 1), right), duals, scales, subjects)


def _within(change: LowRank, keys: Float[Tensor, "key d_in"], rank: int | None) -> LowRank:
    """The change, confined to the `rank` directions in which it writes most at these keys."""
    if rank is None or change.left.shape[1] <= rank:
        return change
    outputs = change(keys / keys.norm(dim=1, keepdim=True).clamp(min=1e-12))
    left = svd(outputs.T)[0][:, :rank]
    left = torch.nn.functional.pad(left, (0, rank - left.shape[1]))
    return LowRank(left, change.right @ (change.left.T @ left))


def _improved(trials: Trials, solved: Mapping[Site, _Solved], share: float, score: Score, progress: bool) -> Parts:
    """This `share` of the parts if its `score` shows that all is done, and else the best that a descent finds."""
    steps = {site: torch.zeros_like(found.scales) for site, found in solved.items()}

    def parts_of() -> Parts:
        return {site: found.with_steps(steps[site], share) for site, found in solved.items()}

    if score.is_done:
        return parts_of()
    if trials.off.shape[1] > 1:
        descend(trials, parts_of, [step.requires_grad_() for step in steps.values()], progress)
        return parts_of()
    # A single part is off in every trial. It may have full rank, so the weights hold it, and hooks only the steps.
    with written(trials.network, {site: -part for site, part in parts_of().items()}):
        learned = [step.requires_grad_() for step in steps.values()]
        descend(trials, lambda: {site: solved[site].alone(step) for site, step in steps.items()}, learned, progress)
    return parts_of()


def _best_share(trials: Trials, solved: Mapping[Site, _Solved]) -> tuple[float, Score]:
    """A regression gives less than its targets in other contexts, so the parts grow for as long as that gains."""

    def score_of(share: float) -> Score:
        return trials.score({site: found.with_steps(0 * found.scales, share) for site, found in solved.items()})

    share, score = 1.0, score_of(1.0)
    while score.is_wrecked and share > 0:
        share = share / 2 if share > 0.5**_HALVINGS else 0.0
        score = score_of(share)
    while 1 <= share < _LARGEST_SHARE and (grown := score_of(share + _GROWTH)).beats(score):
        share, score = share + _GROWTH, grown
    return share, score


def _led_by_subject(parts: LowRank, subjects: Float[Tensor, "part d_in"]) -> LowRank:
    """The same parts, each turned so that its first column reads 1 at its subject, and the others 0."""
    lefts, rights = [], []
    count = len(subjects)
    for left, right, key in zip(parts.left.chunk(count, 1), parts.right.chunk(count, 1), subjects, strict=True):
        read = key @ right
        turn = qr(torch.cat([read[:, None], torch.eye(len(read)).to(read)], 1))[0]
        length = float(read @ turn[:, 0]) or 1.0
        lefts.append(left @ turn * length)
        rights.append(right @ turn / length)
    return LowRank(torch.cat(lefts, 1), torch.cat(rights, 1))
