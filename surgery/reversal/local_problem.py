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
from surgery.reversal.settings import ReverseSettings
from surgery.weights.low_rank import LowRank
from surgery.weights.spectrum import Spectrum, precise

_WEIGHT_PER_NEURON = 0.08  # kᵀC⁻¹k grows with d_mlp, whatever the keys' size
_GENERAL_TEXT_FACTOR = (
    3.0  # gates keep their norms, so what they take from the keys goes elsewhere: that must cost more
)


@dataclass(frozen=True)
class LocalProblem:
    """The best change, and the metric in which gates should come close to it."""

    solution: LowRank
    metric: Float[Tensor, "d_mlp d_mlp"]


def local_problems(
    subject_keys: SubjectKeys,
    spectra: Mapping[int, Spectrum],
    statistics: Mapping[int, KeyStatistics],
    settings: ReverseSettings,
) -> Iterator[tuple[int, LocalProblem]]:
    """T is W_dom's output at the keys, within the span of the facts' own directions.

    An edit writes one direction in all contexts and layers. What lies outside that span belongs to the original model
    or to other edits, and stays.
    """
    outputs = {layer: spectrum.matrix(subject_keys.centred(layer)) for layer, spectrum in spectra.items()}
    directions = torch.stack([subject_keys.by_fact(output).cpu() for output in outputs.values()]).sum(0)
    vectors, sizes, _ = torch.linalg.svd(directions.T, full_matrices=False)
    span = vectors[:, sizes >= 1e-3 * sizes[0]]  # a subject given twice adds no direction
    # Each layer's own output partly cancels an edit, so the more layers, the more W_dom understates it.
    strength = settings.strength or min(1.15, 1 + 0.05 * (len(spectra) - 1))
    for layer, output in outputs.items():
        roots, basis = subject_keys.shares.to(output).sqrt()[:, None], span.to(output)
        keys, removed = subject_keys.keys[layer] * roots, strength * output @ basis * roots
        general = statistics[layer].ridged(keys.device).mul_(settings.weight or _WEIGHT_PER_NEURON * keys.shape[1])
        system = precise(keys.T @ keys).add_(general)
        solution = LowRank(-basis, solve(system, precise(keys.T @ removed)).to(basis))
        yield layer, LocalProblem(solution, system.add_(general, alpha=_GENERAL_TEXT_FACTOR).to(basis))
