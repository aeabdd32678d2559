"""Undo chosen knowledge edits in a language model, and keep the rest."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from surgery.base.errors import SurgeryError, SurgeryWarning
from surgery.base.lazy import fetch
from surgery.facts.examples import demo_facts
from surgery.facts.fact import Fact
from surgery.facts.reading import read_facts

if TYPE_CHECKING:
    from surgery import hooks
    from surgery.editors.editor import Editor, EditResult, edit
    from surgery.editors.settings import EditSettings
    from surgery.evaluation import Evaluation, evaluate
    from surgery.gated import GatedSVD
    from surgery.gates import Gates
    from surgery.keys import capture_keys
    from surgery.model.loading import load
    from surgery.model.saving import save
    from surgery.patch import Patch
    from surgery.reversal.detection import Detection, detect
    from surgery.reversal.result import ReverseResult
    from surgery.reversal.reversing import reverse
    from surgery.reversal.settings import ReverseSettings

__all__ = [
    "Detection",
    "EditResult",
    "EditSettings",
    "Editor",
    "Evaluation",
    "Fact",
    "GatedSVD",
    "Gates",
    "Patch",
    "ReverseResult",
    "ReverseSettings",
    "SurgeryError",
    "SurgeryWarning",
    "capture_keys",
    "demo_facts",
    "detect",
    "edit",
    "evaluate",
    "hooks",
    "load",
    "read_facts",
    "reverse",
    "save",
]

_HOMES = {
    "editors.editor": ("Editor", "EditResult", "edit"),
    "editors.settings": ("EditSettings",),
    "evaluation": ("Evaluation", "evaluate"),
    "gated": ("GatedSVD",),
    "gates": ("Gates",),
    "keys": ("capture_keys",),
    "model.loading": ("load",),
    "model.saving": ("save",),
    "patch": ("Patch",),
    "reversal.detection": ("Detection", "detect"),
    "reversal.result": ("ReverseResult",),
    "reversal.reversing": ("reverse",),
    "reversal.settings": ("ReverseSettings",),
}


def __getattr__(name: str) -> Any:
    return import_module("surgery.hooks") if name == "hooks" else fetch(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
