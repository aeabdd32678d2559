"""`reverse`: check the arguments, run a method, and report on each fact."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

from surgery.base.errors import check_choice, check_number, warn
from surgery.base.files import PathLike
from surgery.comparison import compare_with_base
from surgery.facts.fact import Fact, as_facts
from surgery.model.adapter import Adapter, Model
from surgery.model.torch_state import standard_torch
from surgery.reversal.job import ReversalJob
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
        seed: For the noise and the order of the facts.
        corpus: General text, or `.npz` covariances, for the key statistics. By default the library's own text.
        checkpoint: A folder for the work so far. An interrupted call resumes when it is repeated.
        fast: False takes the plain hook path.
        report: False leaves `result.facts` empty, to save its passes.
        progress: Show progress bars on standard error.
        base: The model before the edits, loaded or by name. Its true difference then replaces the guess at it.
        allow_pickle: Read a base that has only `.bin` weights.
        chat: Put the prompts through the chat template. By default as the model was loaded.
        **settings: Override the preset's; see `ReverseSettings`.

    Returns:
        The patch, and a verdict on each fact.

    Raises:
        SurgeryError: For a bad argument, the wrong base, a broken reference or a loss that is not finite.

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
    chosen, adapter = reverse_settings(preset, len(listed), settings), Adapter(model, fast, chat)
    if rank is None:
        rank = "auto" if preset == "default" else PAPER_RANKS.get(adapter.known_as or "", "auto")
    if rank != "auto":
        check_number("rank", rank, 1, min(adapter.d_model, adapter.d_mlp), whole=True)
    changes = None if base is None else compare_with_base(adapter, base, allow_pickle, progress).edits
    store = Store(None if adapter.hooked else checkpoint)
    with adapter.coarse():
        job = ReversalJob(adapter, listed, layers, rank, chosen, seed, corpus, store, progress, changes)
        if job.facts:
            patch, history = import_module(METHODS[method]).run(job)
        else:
            way = " To reverse anyway, name the layers." if base is None else ""
            warn(f"Nothing looks edited for these facts, so nothing was changed.{way}")
            patch, history = make_patch(adapter, {}), []
        lines, drift = report_on(job, method, patch) if report else ([], None)
    used = (job.rank if patch.gates else job.reference.rank) if job.facts else None
    return ReverseResult(patch, history, lines, method, used, chosen, drift)
