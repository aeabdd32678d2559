"""`reverse`: check the arguments, run a method, and report on each fact."""

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import Any

from surgery.base.errors import SurgeryError, check_choice, check_number, warn
from surgery.base.files import PathLike
from surgery.comparison import compare_with_base
from surgery.facts.fact import Fact, as_facts
from surgery.model.adapter import Adapter, Model
from surgery.model.torch_state import standard_torch
from surgery.reversal.job import ReversalJob
from surgery.reversal.keeping import facts_to_keep
from surgery.reversal.registry import METHODS
from surgery.reversal.reporting import report_on
from surgery.reversal.result import ReverseResult
from surgery.reversal.settings import PAPER_RANKS, reverse_settings
from surgery.weights.patch import make_patch
from surgery.weights.tensor_files import Store


@standard_torch()
def reverse(
    model: Model,
    facts: Fact | Iterable[Fact],
    layers: int | Iterable[int] | str | None = "auto",
    *,
    method: str = "gates",
    rank: int | str | None = None,
    preset: str = "default",
    seed: int = 0,
    corpus: PathLike | None = None,
    checkpoint: PathLike | None = None,
    fast: bool = True,
    report: bool = True,
    progress: bool = True,
    base: Model | PathLike | None = None,
    allow_pickle: bool = False,
    chat: bool | None = None,
    keep: Fact | str | Iterable[Fact | str] | None = None,
    base_revision: str | None = None,
    likely_layers: Sequence[int] = (),
    **settings: Any,
) -> ReverseResult:
    """Find the patch that undoes the edits of these facts and keeps all others. The model stays as it is.

    Args:
        model: The edited model, a HookedTransformer or a TransformerBridge.
        facts: What to undo. Only their subjects and prompts are read.
        layers: The edited layers, such as `5`, `[3, 4]` or `"4-8"`, or `"auto"` to find them. With named layers,
            the facts are reversed even if none of them looks edited.
        method: `"gates"`, `"project"`, `"reedit"` or `"global"`.
        rank: How many top singular components hold the edits. By default `"auto"`, or the preset's.
        preset: `"default"`, `"paper"` or `"released"`.
        seed: For all random numbers that the gates depend on.
        corpus: General text, or `.npz` covariances, for the key statistics. By default the library's own text.
        checkpoint: A folder for the work so far. An interrupted call resumes when it is repeated.
        fast: False takes the plain hook path.
        report: False leaves `result.facts` and `result.kept` empty, to save its passes.
        progress: Show progress bars on standard error.
        base: The model before the edits, loaded or by name, or the patch or result that made them. The true
            change then replaces the guess at it.
        allow_pickle: Read a base that has only `.bin` weights.
        chat: Put the prompts through the chat template. By default as the model was loaded.
        keep: Facts, or bare subjects, whose behaviour must not move. `result.kept` tells how far each did.
        base_revision: The base's commit, tag or branch on the hub.
        likely_layers: The layers that an audit found. They replace the search, and unlike named `layers` they never
            have facts reversed that do not look edited.
        **settings: Override the preset's; see `ReverseSettings`.

    Returns:
        The patch, and a verdict on each fact.

    Raises:
        SurgeryError: For a bad argument, a subject that is both to be undone and kept, the wrong base, a broken
            reference or a loss that is not finite.

    Example:
        >>> fact = surgery.Fact("The Louvre is in the city of", "Louvre")  # doctest: +SKIP
        >>> result = surgery.reverse(model, fact)  # doctest: +SKIP
        >>> result.facts[0].verdict  # doctest: +SKIP
        'removed'
        >>> result.patch.apply(model)  # doctest: +SKIP
    """
    check_choice("method", method, METHODS)
    check_number("seed", seed, whole=True)
    listed = [fact.unanswered() for fact in as_facts(facts)]
    kept = facts_to_keep(keep, listed)
    if base_revision and base is None:
        raise SurgeryError("base_revision needs a base.")
    chosen, adapter = reverse_settings(preset, len(listed), settings), Adapter(model, fast, chat)
    if rank is None:
        rank = "auto" if preset == "default" else PAPER_RANKS.get(adapter.known_as or "", "auto")
    if rank != "auto":
        check_number("rank", rank, 1, min(adapter.d_model, adapter.d_mlp), whole=True)
    comparison = None if base is None else compare_with_base(adapter, base, allow_pickle, progress, base_revision)
    store = Store(adapter.unless_hooked(checkpoint, "checkpoint="))
    with adapter.coarse():
        job = ReversalJob(
            adapter, listed, layers, rank, chosen, seed, corpus, store, progress, comparison, kept, likely_layers
        )
        if job.facts:
            patch, history = import_module(METHODS[method]).run(job)
        else:
            way = " To reverse anyway, name the layers." if comparison is None else ""
            if comparison and len(comparison.tensors) > len(job.layers):
                way = " The model differs from its base in tensors that the reversal does not change."
            warn(f"Nothing looks edited for these facts, so nothing was changed.{way}")
            patch, history = make_patch(adapter, {}), []
        lines, moved, drift = report_on(job, method, patch) if report else ([], [], None)
    used = (job.rank if patch.gates else job.reference.rank) if job.facts else None
    return ReverseResult(patch, history, lines, method, used, chosen, drift, moved)
