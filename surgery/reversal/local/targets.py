"""What a reversal takes away, and at which keys. `project` writes the solution; the default gates are fitted to it."""

import copy
from collections.abc import Iterator, Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.keys.subject_keys import SubjectKeys
from surgery.model.linalg import svd
from surgery.reference.stand_in import Reference, understatement
from surgery.reversal.local.gate_fit import LocalProblem
from surgery.reversal.local.solver import Solver, left_out
from surgery.weights.low_rank import LowRank

_FEW_FACTS = 5  # up to so many, each context of a subject gets a direction of its own at little cost to others
_STRONGEST = 1.6  # an edit is not understated by more, and what goes beyond it is a new edit
_EXACT_EMPHASIS = 3.0  # with a base the targets are true, and are met the more closely the more room there is
_KEYS_FACTOR = 10.0  # the solution is free between a subject's contexts, and gates must not stray there


class RemovalTargets:
    """The keys at which each fact's output must go, and how hard to press. Both grow while an edit is left.

    An editor writes one direction for a fact, and every key that we undo spends a direction that other edits may
    need. So a fact starts with its mean key, and its single contexts count for little until it proves to need them.

    The targets lie within the span of the facts' own output directions. What lies outside belongs to the original
    model or to other edits, and stays. `others` tells how many of those are at risk.
    """

    def __init__(
        self,
        keys: SubjectKeys,
        reference: Reference,
        solvers: Mapping[int, Solver],
        strength: float | None = None,
        others: float = 0,
    ) -> None:
        self.reference, self.solvers, self.subjects, self.parts = reference, solvers, keys, [keys]
        usual = 1.0 if reference.exact else understatement(len(reference.spectra))
        self.strengths = torch.full((keys.count,), strength or usual)
        self.contexts = torch.full((keys.count,), min(1.0, _FEW_FACTS / keys.count))
        self.directions = edit_directions(keys, reference)
        self.span = _span(self.directions)
        self.whitened = {layer: [solver.whiten(keys.keys[layer])] for layer, solver in solvers.items()}
        # How thorough the removal can afford to be. It is full while the others together lose one edit's output.
        self.room = 1 / max(1, others * self._loss())
        self.emphases = torch.full((keys.count,), max(1.0, _EXACT_EMPHASIS * self.room**2 * reference.exact))

    def copy(self) -> "RemovalTargets":
        """One that can grow while this one stays as it is."""
        other = copy.copy(self)
        other.parts, other.whitened = list(self.parts), {layer: list(own) for layer, own in self.whitened.items()}
        other.strengths, other.emphases = self.strengths.clone(), self.emphases.clone()
        return other

    def widen(self, keys: SubjectKeys, new_directions: bool = False) -> None:
        """Undo the edits at these keys too. With `new_directions`, also what they write outside the span so far."""
        self.parts.append(keys)
        for layer, solver in self.solvers.items():
            self.whitened[layer].append(solver.whiten(keys.keys[layer]))
        if new_directions:
            self.directions = torch.cat([self.directions, edit_outputs(keys, self.reference)])
            self.span = _span(self.directions)

    def press(self, fact: int) -> None:
        """Give a fact's keys more say."""
        self.emphases[fact] *= 3

    def strengthen(self, fact: int, understated: float) -> None:
        """Also take out the share by which a fact's edit was `understated`."""
        self.strengths[fact] = min(_STRONGEST, float(self.strengths[fact]) + understated)

    def spared(self, fact: int) -> float:
        """The share of a fact's output that stays for lack of room, and that no pressing would take out."""
        keys = self.subjects[self.subjects.owners == fact]
        taken = sum(self.reference.edit_outputs(keys, layer, self.room).cpu() for layer in self.solvers)
        stays = (edit_outputs(keys, self.reference) - taken)[0]
        return max(0.0, float(stays @ rulers(self.directions)[fact])) if self.reference.exact else 0.0

    def solutions(self) -> dict[int, LowRank]:
        return {layer: self._solution(layer) for layer in self.solvers}

    def problems(self, seed: int) -> Iterator[tuple[int, LocalProblem]]:
        for layer, solver in self.solvers.items():
            keys = torch.cat([*(part.weighed(layer) for part in self.parts), solver.kept / 2]) * _KEYS_FACTOR**0.5
            yield layer, LocalProblem(self._solution(layer), solver.general.plus(keys, seed))

    def _solution(self, layer: int) -> LowRank:
        basis = self.span.to(self.whitened[layer][0])
        targets = [
            self.reference.edit_outputs(part, layer, self.room) @ basis * self.strengths[part.owners, None].to(basis)
            for part in self.parts
        ]
        return LowRank(-basis, self.solvers[layer].solve(self._rows(self.whitened[layer]), self._rows(targets)))

    def _rows(self, values: list[Tensor]) -> Tensor:
        """The problem's rows, from a value for each key of each part: scaled by the roots of their weights."""
        means, deviations = self.subjects.split(values[0])
        weights = [self.emphases, (self.emphases * self.contexts)[self.subjects.owners]]
        weights += [part.shares * self.emphases[part.owners] for part in self.parts[1:]]
        return torch.cat([means, deviations, *values[1:]]) * torch.cat(weights).sqrt()[:, None].to(means)

    def _loss(self) -> float:
        """The share of its own output that another edit loses.

        Edits resemble each other, in their keys and their outputs, so undoing many takes a little from all others.
        How much shows on the facts themselves: each in turn is left out of the solve, and stands for another edit.
        """
        keys, (own, lost) = self.subjects, torch.zeros(2, self.subjects.count, self.directions.shape[1])
        for layer, (whitened,) in self.whitened.items():
            outputs = keys.by_fact(self.reference.edit_outputs(keys, layer, ordinary=0))
            own += outputs.cpu()
            lost += left_out(keys.by_fact(whitened), outputs).cpu()
        return float((lost * rulers(own)).sum()) / keys.count


def edit_outputs(keys: SubjectKeys, reference: Reference) -> Float[Tensor, "key d_model"]:
    """What the edits write at each key, summed over the layers."""
    return torch.stack([reference.edit_outputs(keys, layer).cpu() for layer in reference.spectra]).sum(0)


def edit_directions(keys: SubjectKeys, reference: Reference) -> Float[Tensor, "fact d_model"]:
    return keys.by_fact(edit_outputs(keys, reference))


def rulers(directions: Float[Tensor, "fact d_model"]) -> Float[Tensor, "fact d_model"]:
    """A vector's dot product with a fact's ruler is the share of that fact's direction in it."""
    return directions / directions.square().sum(1, True).clamp(min=1e-30)


def _span(directions: Float[Tensor, "direction d_model"]) -> Float[Tensor, "d_model span"]:
    vectors, sizes, _ = svd(directions.T)
    return vectors[:, sizes >= 1e-3 * sizes[0]]  # a subject given twice adds no direction
