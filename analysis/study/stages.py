"""The version of each stage's method, and which stages a cell's figures depend on."""

from collections.abc import Mapping

from analysis.study.methods import AUDITS, OF_ALL_EDITS, YARDSTICKS
from analysis.study.specs import UNEDITED, Cell, Edit
from surgery.base import digest
from surgery.reversal import reverse_settings

# Raise a number when that stage's method changes. `make check` says when. A stage can use those before it.
# "paper" is the paper's optimiser under its own presets, which stays as it is when our default reversal changes.
VERSIONS = {"editing": 1, "detection": 2, "paper": 1, "reversal": 3, "audit": 7}


def stages_of(cell: Cell) -> dict[str, int]:
    """The present versions of the stages that the cell runs."""
    method, measures = cell.method, cell.measures
    audits, reverses = method.method in AUDITS, method.method not in YARDSTICKS
    settings = reverse_settings(method.preset, 1, {} if ":" in method.method else method.settings)
    # The paper's method, told the layers, is the one kind of reversal that never asks what looks edited.
    examines = method.layers == "auto" or settings.spare_unedited or settings.rounds > 0 or measures.verdicts
    papers = reverses and method.method == "gates" and method.preset != "default"
    papers_alone = papers and not (examines or settings.fit_steps or method.keep or method.with_base)
    used = {
        "editing": cell.edit.editor.editor != UNEDITED,
        "detection": method.method in OF_ALL_EDITS or (reverses and examines),
        "paper": papers,
        "reversal": (reverses and not papers_alone) or method.method == "verify" or (audits and measures.undo_finds),
        "audit": audits,
    }
    return {stage: version for stage, version in VERSIONS.items() if used[stage]}


def older_stages(stages: Mapping[str, int]) -> list[str]:
    """Those of a record's stages whose version has gone up since."""
    return [stage for stage, version in VERSIONS.items() if stages.get(stage, version) < version]


def cache_key(unit: Edit | Cell) -> str:
    """Names an edit's patch, and unfinished work, so that no later version of a stage takes them up."""
    stages = stages_of(unit) if isinstance(unit, Cell) else {"editing": VERSIONS["editing"]}
    raised = {stage: version for stage, version in stages.items() if version > 1}
    return digest(unit.name, raised) if raised else unit.name  # the first release's folders use the bare name
