"""The baseline that edits again, toward the reference's distribution."""

from collections.abc import Sequence
from dataclasses import replace

from surgery.base.files import PathLike
from surgery.base.settings import overridden
from surgery.editors.goals import Goal
from surgery.editors.job import Changes, Job, run_rule
from surgery.editors.settings import preset_for
from surgery.facts.fact import Fact
from surgery.reference.stand_in import Reference
from surgery.reversal.settings import ReverseSettings
from surgery.reversal.task import Solution, Task
from surgery.weights.patch import make_patch
from surgery.weights.tensor_files import Store

# These are the paper's. Our small models' presets stop at a loss under which a rephrase's KL can already be, and allow
# a δ so long that other edits are lost.
_STOP, _ALPHAEDIT_CLAMP = 0.05, 0.75


def solve(task: Task) -> Solution:
    task.check_reference(task.reference)
    changes = _reedit(task.reference, task.facts, task.settings, task.corpus, task.store, task.progress)
    return Solution(make_patch(task.network, task.sparing_kept(changes)))


def _reedit(
    reference: Reference,
    facts: Sequence[Fact],
    settings: ReverseSettings,
    corpus: PathLike | None,
    store: Store,
    progress: bool,
) -> Changes:
    """With an empty history, on the reference's layers. Each fact is one edit, made for all of its prompts."""
    network = reference.network
    usual = preset_for(settings.editor, network.known_as or "scaled", network.n_layers)[1]
    search = {"stop": _STOP, "clamp": _ALPHAEDIT_CLAMP if settings.editor == "alphaedit" else usual.clamp}
    chosen = overridden(usual, {**search, "corpus_tokens": settings.corpus_tokens, **(settings.editor_settings or {})})
    goals = []
    for fact in facts:
        goal = Goal.of(network.encoder, Fact(fact.prompt, fact.subject), chosen.prefixes)
        others = tuple(network.encoder.prompt(text, fact.subject) for text in fact.prompts[1:])
        goals.append(replace(goal, prompts=goal.prompts + others))
    logits = reference.logits([prompt for goal in goals for prompt in goal.prompts])
    parts = logits.split([len(goal.prompts) for goal in goals])
    goals = [replace(goal, target_logits=part) for goal, part in zip(goals, parts, strict=True)]
    return run_rule(settings.editor, Job(network, list(reference.spectra), chosen, corpus, store, progress), goals)[0]
