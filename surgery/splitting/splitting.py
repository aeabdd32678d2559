"""`split`: find the subjects that have an edit, read each layer, and give each subject its part."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from surgery.base.choices import parse_layers
from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike
from surgery.checkpoints.finite import check_finite
from surgery.comparison import Comparison, compare_with_base
from surgery.detection.examination import Examination
from surgery.facts.fact import Fact, as_facts
from surgery.keys.protected import general_moments
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.adapter import Adapter, Model
from surgery.model.torch_state import standard_torch
from surgery.reference.stand_in import understatement
from surgery.splitting.duals import Reading, resemblances
from surgery.splitting.edit import Edit
from surgery.splitting.edits import Edits, Subject
from surgery.splitting.readings import estimated_reading, true_reading
from surgery.splitting.true_change import true_changes
from surgery.weights.fingerprint import Fingerprint
from surgery.weights.low_rank import LowRank

_MATCH = 0.2  # of the way from an ordinary word's score to that of a key which the change reads whole


@standard_torch()
@torch.no_grad()
def split(
    model: Model,
    facts: Fact | Iterable[Fact] | Any,
    base: Model | PathLike | None = None,
    *,
    layers: int | Iterable[int] | str | None = None,
    corpus: PathLike | None = None,
    chat: bool | None = None,
    progress: bool = True,
    allow_pickle: bool = False,
    base_revision: str | None = None,
) -> Edits:
    """Take the edits in a model apart, into one `Edit` for each subject. The model stays as it is.

    Args:
        model: The edited model, a HookedTransformer or a TransformerBridge.
        facts: Whose edits are wanted, or an audit or a detection that found them. They may be only some of the edits.
            Only their subjects and prompts are read.
        base: The model before the edits, loaded or by name, or the patch or result that made them. With it, the parts
            and `rest` add up to the true change. Without it they are estimates.
        layers: The edited layers, such as `5`, `[3, 4]` or `"4-8"`. By default they are found.
        corpus: General text, or `.npz` covariances, for the key statistics. By default the library's own text.
        chat: Put the prompts through the chat template. By default as the model was loaded.
        progress: Show progress bars on standard error.
        allow_pickle: Read a base that has only `.bin` weights.
        base_revision: The base's commit, tag or branch on the hub.

    Returns:
        A mapping from each subject to its `Edit`. A warning names the subjects that have none, and those that cannot
        be told apart.

    Raises:
        SurgeryError: For a bad argument, the wrong base, or a patch that the model does not hold.

    Example:
        >>> edits = surgery.split(model, facts)  # doctest: +SKIP
        >>> with edits["Xbox"].at(0.0):  # doctest: +SKIP
        ...     model.generate("The Xbox is made by")
    """
    if base_revision and base is None:
        raise SurgeryError("base_revision needs a base.")
    if hasattr(facts, "edited"):
        facts, layers = facts.edited, (facts.layers or None) if layers is None and base is None else layers
    listed, adapter = _one_for_each_subject(as_facts(facts)), Adapter(model, chat=chat)
    named = parse_layers(layers) if isinstance(layers, str) and layers != "auto" else layers
    check_finite(model)
    comparison = None if base is None else compare_with_base(adapter, base, allow_pickle, progress, base_revision)

    with adapter.coarse():
        given = None if named is None or named == "auto" else adapter.layers(named)  # type: ignore[arg-type]
        examination = Examination(adapter, listed, given, comparison and comparison.edits, progress)  # type: ignore[arg-type]
        chosen = _with_an_edit(examination)
    readings = _readings(adapter, [listed[at] for at in chosen], examination.layers, comparison, corpus, progress)
    alike = resemblances(list(readings.values()), [examination.scores[at] for at in chosen]) if chosen else {}
    parts = {layer: _parts(reading, alike) for layer, reading in readings.items()}

    subjects = _subjects(listed, examination.scores, chosen, alike)
    rest = {} if comparison is None else _rest(adapter, comparison, base, parts)
    return Edits(model, subjects, parts, Edit(model, (), rest, base is None), base is None, Fingerprint.of(adapter, {}))


def _one_for_each_subject(facts: list[Fact]) -> list[Fact]:
    prompts: dict[str, list[str]] = {}
    for fact in facts:
        prompts.setdefault(fact.subject, []).extend(fact.prompts)
    return [Fact(own[0], subject, rephrases=own[1:]) for subject, own in prompts.items()]


def _with_an_edit(examination: Examination) -> list[int]:
    """Doubtful subjects count, since to miss an edit is worse than to give a subject a part that does little."""
    if not examination.layers:
        return []
    # With a base the score has a ceiling, which is low among few neurons.
    bar = _MATCH * examination.scorer.ceiling(examination.layers) if examination.changes else math.inf
    marked = zip(examination.edited, examination.scores, strict=True)
    return [at for at, (edited, score) in enumerate(marked) if edited or score > bar or at in examination.doubtful]


def _readings(
    adapter: Adapter,
    facts: list[Fact],
    layers: Sequence[int],
    comparison: Comparison | None,
    corpus: PathLike | None,
    progress: bool,
) -> dict[int, Reading]:
    if not facts:
        return {}
    keys = SubjectKeys.of(adapter, facts, layers)
    with adapter.coarse():
        moments = general_moments(adapter, keys.ordinary, corpus, None, progress)
    if comparison:
        return {at: true_reading(keys, at, moments.pop(at), comparison.edits[at]) for at in layers}
    strength = understatement(len(layers))
    return {at: estimated_reading(keys, at, moments.pop(at), adapter.weight(at), strength) for at in layers}


def _parts(reading: Reading, alike: Mapping[int, tuple[int, bool]]) -> LowRank:
    """A column for each subject that does not only leak. Those that cannot be told apart share theirs equally."""
    count = len(reading.keys)
    edited = [at for at in range(count) if at not in alike or not alike[at][1]]
    heads = torch.tensor([alike[at][0] if at in alike else at for at in edited])
    groups, numbers = heads.unique(return_inverse=True)
    members = torch.zeros(count, len(groups))
    members[edited, numbers] = 1 / numbers.bincount()[numbers]
    outputs = reading.outputs.T @ members.to(reading.outputs)
    shares, numbers = members[edited].sum(1).to(outputs), numbers.to(outputs.device)
    return LowRank(outputs[:, numbers] * shares, reading.duals(members)[:, numbers])


def _subjects(
    facts: list[Fact], scores: list[float], chosen: list[int], alike: Mapping[int, tuple[int, bool]]
) -> list[Subject]:
    names, notes, edited = [fact.subject for fact in facts], dict[int, str](), {*chosen}
    for at, (nearest, leaks) in alike.items():
        one, other = chosen[at], chosen[nearest]
        if leaks:
            edited.remove(one)
            notes[one] = f"sets off the edit of {names[other]}"
        else:
            notes |= {one: f"shares its edit with {names[other]}", other: f"shares its edit with {names[one]}"}
            warn(
                f"The subjects {names[other]!r} and {names[one]!r} cannot be told apart, so they share one edit in "
                f"equal parts. Take them together: edits[{[names[other], names[one]]}]."
            )
    if none := [repr(name) for at, name in enumerate(names) if at not in edited]:
        warn(f"No edit was found for {', '.join(none[:10])}{f' and {len(none) - 10} more' * (len(none) > 10)}.")
    return [
        Subject(fact.subject, fact.prompt, at in edited, scores[at], notes.get(at, "")) for at, fact in enumerate(facts)
    ]


def _rest(adapter: Adapter, comparison: Comparison, base: Any, parts: Mapping[int, LowRank]) -> dict[int, LowRank]:
    whole = true_changes(adapter, base, comparison)
    if len(comparison.tensors) > len(whole):
        warn("The model also differs from its base outside the MLP output matrices. No part holds that, nor the rest.")
    return {layer: change + -parts[layer] if layer in parts else change for layer, change in whole.items()}
