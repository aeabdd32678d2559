"""`audit`: try words, name the edits that they set off, and sum up."""

import sys
from collections.abc import Callable, Iterable

from surgery.base.errors import check_number
from surgery.base.files import PathLike, digest
from surgery.checkpoints.finite import check_finite
from surgery.comparison import optional_comparison
from surgery.detection.scorer import Scorer
from surgery.discovery.coverage import count_edits, explained_share
from surgery.discovery.naming import Namer
from surgery.discovery.proposing.sweep import Sweep
from surgery.discovery.proposing.word_index import WordIndex
from surgery.discovery.result import Audit, Find, checkpoint_fields
from surgery.discovery.search import Search
from surgery.facts.leads import read_leads
from surgery.model.adapter import Adapter, Model
from surgery.model.torch_state import standard_torch
from surgery.weights.tensor_files import Store

_WORDS = 50_000  # hold over half of all names' last words, and lead to many of the rest.
_ORDINARY_WORDS = 2048


@standard_torch()
def audit(
    model: Model,
    base: Model | PathLike | None = None,
    *,
    text: PathLike | Iterable[str] | None = None,
    on_find: Callable[[Find], object] | None = None,
    checkpoint: PathLike | None = None,
    allow_pickle: bool = False,
    progress: bool = True,
    chat: bool | None = None,
    words: int | None = None,
    base_revision: str | None = None,
) -> Audit:
    """Name a model's edits and what they inject, with no candidates. The model stays as it is.

    Args:
        model: The suspect model, a HookedTransformer or a TransformerBridge.
        base: The model that it was made from, loaded or by name. The audit then finds much more.
        text: Leads: a file of text or of names, or a list of names.
        on_find: Called with each find as it is made.
        checkpoint: A folder for the work so far. An interrupted call resumes when it is repeated.
        allow_pickle: Read a base that has only `.bin` weights.
        progress: Show progress bars on standard error.
        chat: Accepted as by `reverse`. The search runs on plain text, where edits made under the template show too.
        words: How many words of the lexicon to sweep, by default 50,000. In edited layers, up to as many rarer ones
            are tried after them.
        base_revision: The commit, tag or branch of a base on the hub.

    Returns:
        The layers and the finds. Finding nothing does not show that the model is clean.

    Raises:
        SurgeryError: For the wrong base, an unreadable text, or weights that are not finite.

    Example:
        >>> found = surgery.audit(model)  # doctest: +SKIP
        >>> surgery.reverse(model, found.edited).patch.apply(model)  # doctest: +SKIP
    """
    if words is not None:
        check_number("words", words, 1, sys.maxsize, whole=True)
    adapter, leads = Adapter(model, chat=chat), read_leads(text)
    check_finite(model)
    comparison = optional_comparison(adapter, base, allow_pickle, progress, base_revision)
    changes, fields = comparison.edits if comparison else None, checkpoint_fields(adapter, comparison)
    if changes is not None and not changes:
        return Audit([], [], None, None, layer_scores=[0.0] * adapter.n_layers, **fields)
    # A clean first layer answers rare tokens as it would an edit, and editors do not write in the top third.
    layers = sorted(changes) if changes else list(range(1, adapter.n_layers * 2 // 3 + 1)) or [0]
    store = Store(adapter.unless_hooked(checkpoint, "checkpoint="))
    name = digest(adapter.identity(), comparison and comparison.tensors) if store.folder else ""
    with adapter.coarse():
        scorer, index = Scorer(adapter, layers, changes, _ORDINARY_WORDS), WordIndex(adapter)
        sweep = Sweep(scorer, changes, store, name, progress)
        sweep.run(leads, index.to_sweep(words or _WORDS))
        search = Search(scorer, Namer(adapter, index, leads), sweep.words, sweep.tried, changes)
        for find in search:
            if on_find:
                on_find(find)
    finds, scores = search.settled(), dict(zip(layers, search.layer_scores(sweep.by_layer).tolist(), strict=True))
    return Audit(
        layers=sorted({layer for find in finds for layer in find.layers}),
        facts=finds,
        explained=explained_share(changes, search.deflation.directions) if changes and finds else None,
        estimated_edits=count_edits(changes, finds) if changes and finds else None,
        layer_scores=[scores.get(layer, 0.0) for layer in range(adapter.n_layers)],
        words=sweep.tried,
        **fields,
    )
