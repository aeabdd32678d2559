"""`reverse`: check the arguments, run a method, and report on each fact."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

from surgery.base.errors import check_choice, check_number, warn
from surgery.base.files import PathLike
from surgery.facts.fact import Fact, as_facts
from surgery.model.adapter import Adapter, Model
from surgery.reversal.job import ReversalJob
from surgery.reversal.registry import METHODS
from surgery.reversal.result import ReverseResult, outcomes
from surgery.reversal.settings import PAPER_RANKS, reverse_settings
from surgery.weights.patch import make_patch
from surgery.weights.tensor_files import Store

_ANSWER_TOKENS = 4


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
    **settings: Any,
) -> ReverseResult:
    """Find the patch that undoes the edits of these facts and keeps all others. The model stays as it is.

    Only the facts' subjects and prompts are read. `rank` is `"auto"` unless given or set by the preset. `corpus` is
    general text; without one the model writes its own. With a `checkpoint` folder, an interrupted call resumes when
    repeated. `fast=False` takes the plain hook path. `report=False` leaves `result.facts` empty, to save its passes.
    `settings` override the preset's: see `ReverseSettings`.
    """
    check_choice("method", method, METHODS)
    check_number("seed", seed, whole=True)
    listed = [Fact(fact.prompt, fact.subject, rephrases=fact.rephrases) for fact in as_facts(facts)]
    chosen, adapter = reverse_settings(preset, len(listed), settings), Adapter(model, fast)
    if rank is None:
        rank = "auto" if preset == "default" else PAPER_RANKS.get(adapter.known_as or "", "auto")
    if rank != "auto":
        check_number("rank", rank, 1, min(adapter.d_model, adapter.d_mlp), whole=True)
    store = Store(None if adapter.hooked else checkpoint)
    work = ReversalJob(adapter, listed, layers, rank, chosen, seed, corpus, store, progress)
    if not work.layers:
        warn("Nothing looks edited for these facts, so nothing was changed. To reverse anyway, name the layers.")
    patch, history = import_module(METHODS[method]).run(work) if work.layers else (make_patch(adapter, {}), [])
    lines = []
    if report:
        lines = outcomes(
            adapter, listed, work.prompts, work.reference_logits if work.layers else None, patch, _ANSWER_TOKENS
        )
    return ReverseResult(patch, history, lines, method, work.rank if work.layers else None, chosen)
