"""Studies, and analyses of where edits live."""

from typing import TYPE_CHECKING, Any

from surgery.base.lazy import fetch

if TYPE_CHECKING:
    from analysis.changes import effective_changes
    from analysis.components import component_flow, rank_sweep, spectra, update_share
    from analysis.entanglement import forecast, interference
    from analysis.history import loss_history
    from analysis.measures import gini, hoyer, principal_angles
    from analysis.overlap import gate_overlap, reverse_each
    from analysis.pruning import pruning_curve
    from analysis.report.page import write_report
    from analysis.sparsity import gate_sparsity
    from analysis.study.folder import Study, read_study
    from analysis.study.runner import run_study
    from analysis.subspaces import key_angles, separability_scaling
    from analysis.tracing import causal_trace, logit_lens

__all__ = [
    "Study",
    "causal_trace",
    "component_flow",
    "effective_changes",
    "forecast",
    "gate_overlap",
    "gate_sparsity",
    "gini",
    "hoyer",
    "interference",
    "key_angles",
    "logit_lens",
    "loss_history",
    "principal_angles",
    "pruning_curve",
    "rank_sweep",
    "read_study",
    "reverse_each",
    "run_study",
    "separability_scaling",
    "spectra",
    "update_share",
    "write_report",
]

_HOMES = {
    "changes": ("effective_changes",),
    "components": ("component_flow", "rank_sweep", "spectra", "update_share"),
    "entanglement": ("forecast", "interference"),
    "history": ("loss_history",),
    "measures": ("gini", "hoyer", "principal_angles"),
    "overlap": ("gate_overlap", "reverse_each"),
    "pruning": ("pruning_curve",),
    "report.page": ("write_report",),
    "sparsity": ("gate_sparsity",),
    "study.folder": ("Study", "read_study"),
    "study.runner": ("run_study",),
    "subspaces": ("key_angles", "separability_scaling"),
    "tracing": ("causal_trace", "logit_lens"),
}


def __getattr__(name: str) -> Any:
    return fetch(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
