"""The `global` baseline: take W_dom out, and with it every edit but those to keep."""

from dataclasses import replace

from surgery.reversal.task import Solution, Task
from surgery.weights.patch import make_patch


def solve(task: Task) -> Solution:
    task.check_reference(replace(task.reference, everywhere=True))
    changes = {layer: -part.matrix for layer, part in task.reference.spectra.items()}
    return Solution(make_patch(task.adapter, task.sparing_kept(changes)))
