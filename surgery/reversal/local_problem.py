"""The local problem: take the edits' output away at the subjects' keys, and disturb general text least.

Minimise ‖ΔW·K + T‖² + w·tr(ΔW·C·ΔWᵀ). `project` solves it; the default gates are fitted to it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.editors.updates import solve
from surgery.keys.statistics import KeyStatistics
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.linalg import precise
from surgery.model.products import product
from surgery.reference.stand_in import Reference
from surgery.reversal.settings import ReverseSettings
from surgery.weights.low_rank import LowRank

_WEIGHT_PER_NEURON = 0.02  # kᵀC⁻¹k grows with d_mlp, whatever the keys' size
# Gates keep their norms, so what they take from the keys goes elsewhere: that must cost more.
_GENERAL_TEXT_FACTOR = 20.0
_SUBJECT_SHARE = 0.5  # of ordinary subjects' keys, added to C: the edits that must stay sit at such keys
_NEARLY_ALL = 0.75
_STRONGEST = 1.6  # an edit is not understated by more, and what goes beyond it is a new edit


@dataclass(frozen=True)
class LocalProblem:
    """The best change, and the metric in which gates should come close to it."""

    solution: LowRank
    metric: Float[Tensor, "d_mlp d_mlp"]


class RemovalTargets:
    """The keys at which each fact's output must go, and how hard to press. Both grow while an edit is left.

    T is the edits' output at the keys, within the span of the facts' own directions. An edit writes one direction in
    all contexts and layers. What lies outside that span belongs to the original model or to other edits, and stays.
    """

    def __init__(
        self,
        keys: SubjectKeys,
        reference: Reference,
        statistics: Mapping[int, KeyStatistics],
        settings: ReverseSettings,
    ) -> None:
        self.reference, self.statistics, self.parts = reference, statistics, [keys]
        self.weight = settings.weight or _WEIGHT_PER_NEURON * reference.adapter.d_mlp
        # Each layer's own output partly cancels an edit, so the more layers, the more W_dom understates it.
        usual = 1.0 if reference.exact else min(1.15, 1.02 + 0.03 * len(reference.spectra))
        self.strengths = torch.full((keys.count,), settings.strength or usual)
        self.emphases = torch.ones(keys.count)
        vectors, sizes, _ = torch.linalg.svd(edit_directions(keys, reference).T, full_matrices=False)
        self.span = vectors[:, sizes >= 1e-3 * sizes[0]]  # a subject given twice adds no direction
        self.ordinary = keys.ordinary.keys
        # Reading only where the true change reads finds the editor's key from a poor prompt. But it leaves no room to
        # spare other edits, so it is for when few are to stay.
        confined = reference.exact and keys.count >= _NEARLY_ALL * reference.rank
        self.solvers = {
            layer: _Solver(self._moment(layer), spectrum.right if confined else None)
            for layer, spectrum in reference.spectra.items()
        }
        self.whitened = {layer: solver.whiten(keys.keys[layer]) for layer, solver in self.solvers.items()}

    def widen(self, keys: SubjectKeys) -> None:
        self.parts.append(keys)
        for layer, solver in self.solvers.items():
            self.whitened[layer] = torch.cat([self.whitened[layer], solver.whiten(keys.keys[layer])])

    def press(self, fact: int, understated: float) -> None:
        """Give a fact's keys more say, and take out the share by which its edit was `understated`."""
        self.emphases[fact] *= 3
        self.strengths[fact] = min(_STRONGEST, float(self.strengths[fact]) + understated)

    def solutions(self) -> dict[int, LowRank]:
        return {layer: self._solution(layer) for layer in self.solvers}

    def problems(self) -> Iterator[tuple[int, LocalProblem]]:
        for layer in self.solvers:
            keys = torch.cat([part.keys[layer] for part in self.parts])
            keys *= self._roots().to(keys)
            metric = self._moment(layer)
            metric.addmm_(keys.T, keys, beta=_GENERAL_TEXT_FACTOR * self.weight)
            yield layer, LocalProblem(self._solution(layer), metric)

    def _moment(self, layer: int) -> Float[Tensor, "d_mlp d_mlp"]:
        keys = self.ordinary[layer]
        return self.statistics[layer].shrunk(keys.device).addmm_(keys.T, keys, alpha=_SUBJECT_SHARE / len(keys))

    def _roots(self) -> Float[Tensor, "key 1"]:
        return torch.cat([part.shares * self.emphases[part.owners] for part in self.parts]).sqrt()[:, None]

    def _solution(self, layer: int) -> LowRank:
        whitened = self.whitened[layer]
        basis, roots = self.span.to(whitened), self._roots().to(whitened)
        strengths = torch.cat([self.strengths[part.owners] for part in self.parts]).to(whitened)[:, None]
        outputs = torch.cat([self.reference.edit_outputs(part, layer) @ basis for part in self.parts])
        return LowRank(-basis, self.solvers[layer].solve(whitened * roots, outputs * strengths * roots, self.weight))


def edit_directions(keys: SubjectKeys, reference: Reference) -> Float[Tensor, "fact d_model"]:
    """What each fact's edit writes, summed over the layers."""
    return torch.stack([keys.by_fact(reference.edit_outputs(keys, at)).cpu() for at in reference.spectra]).sum(0)


class _Solver:
    """Ridge regression in coordinates where C is the identity. With a `subspace`, the change reads only from there.

    C is factored once, in float32. Only the smaller of the two systems that solve the problem is in float64.
    """

    def __init__(self, moment: Float[Tensor, "d_mlp d_mlp"], subspace: Float[Tensor, "d_mlp rank"] | None) -> None:
        self.subspace = subspace
        moment = moment if subspace is None else subspace.T @ moment @ subspace
        # C is symmetric, so its transpose is the column-major matrix that LAPACK can overwrite.
        self.factor = torch.linalg.cholesky(moment.T, out=moment.T)

    def whiten(self, keys: Float[Tensor, "key d_mlp"]) -> Float[Tensor, "key width"]:
        inside = keys if self.subspace is None else keys @ self.subspace
        return torch.linalg.solve_triangular(self.factor, inside.T, upper=False).T.contiguous()

    def solve(self, whitened: Tensor, targets: Float[Tensor, "key span"], weight: float) -> Float[Tensor, "d_mlp span"]:
        by_key = len(whitened) < whitened.shape[1]
        side = whitened if by_key else whitened.T.contiguous()
        system = precise(product(side, side))
        system.diagonal().add_(weight + 1e-6 * system.diagonal())  # the second term covers float32's rounding
        if by_key:
            inside = whitened.T @ solve(system, precise(targets)).to(whitened)
        else:
            inside = solve(system, precise(whitened.T @ targets)).to(whitened)
        right = torch.linalg.solve_triangular(self.factor.T, inside, upper=True)
        return right if self.subspace is None else self.subspace @ right
