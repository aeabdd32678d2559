"""`audit`: find the layers, then name the edits in each run of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache

from surgery.base.errors import SurgeryError
from surgery.base.files import PathLike
from surgery.comparison import compare_with_base
from surgery.detection.edit_sites import shared_run
from surgery.detection.evidence import Evidence
from surgery.detection.gains import WeightGains
from surgery.discovery.change_hunt import ChangeHunt
from surgery.discovery.confirming import Finds
from surgery.discovery.result import Audit, Find, checkpoint_fields
from surgery.discovery.scorer import Scorer
from surgery.discovery.scouting import Site, runs_of, scout
from surgery.discovery.seed_hunt import SeedHunt
from surgery.discovery.seeds import read_leads
from surgery.discovery.workspace import Workspace
from surgery.model.adapter import Adapter, Model
from surgery.model.torch_state import standard_torch
from surgery.weights.tensor_files import Store

_ENOUGH = 0.8  # of the change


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
        words: How many words to try.
        base_revision: The commit, tag or branch of a base on the hub.

    Returns:
        The layers and the finds. Finding nothing does not show that the model is clean.

    Raises:
        SurgeryError: For the wrong base, an unreadable text, or weights that are not finite.

    Example:
        >>> found = surgery.audit(model)  # doctest: +SKIP
        >>> surgery.reverse(model, found.edited).patch.apply(model)  # doctest: +SKIP
    """
    adapter, leads = Adapter(model, chat=chat), read_leads(text)
    if not adapter.is_finite():
        raise SurgeryError("The model's weights are not finite (NaN or infinity), so it cannot be audited.")
    comparison = None if base is None else compare_with_base(adapter, base, allow_pickle, progress, base_revision)
    work = Workspace(
        adapter, leads, Store(None if adapter.hooked else checkpoint), comparison and comparison.tensors, progress
    )
    finds, layers, estimate, explained = list[Find](), set[int](), 0, 0.0
    evidence: list[Evidence] = []
    everywhere = cache(lambda: Scorer(adapter, WeightGains(adapter, list(range(adapter.n_layers)))))
    with adapter.coarse():
        if comparison:
            sites = [Site(run, {at: comparison.edits[at] for at in run}) for run in runs_of(sorted(comparison.edits))]
        else:
            sites = scout(work)
        for site in sites:
            found, own, tallies = Finds(work, site), [], []
            for hunt in _hunts(found):
                for find in hunt.finds():
                    own.append(find)
                    if on_find:
                        on_find(find)
                tallies.append(hunt.tally())
            evidence += [everywhere().evidence(found.named)] if own else []
            # The finds tell the layers better than the few words that led to them.
            run = site.layers if site.change or not own else shared_run(evidence[-1])
            count, share = max(tallies)
            count = max(len(own), count, 1)
            finds += [replace(find, layers=run) for find in own]
            layers, estimate, explained = layers | {*run}, estimate + count, explained + share * count
    finds.sort(key=lambda find: -find.score)
    scores = Evidence.joined(evidence).gain.mean(0) if evidence else work.weight_scores
    share_of_all, fields = explained / estimate if layers else None, checkpoint_fields(adapter, comparison)
    return Audit(sorted(layers), finds, share_of_all, estimate, layer_scores=scores.tolist(), **fields)


def _hunts(found: Finds) -> Iterator[ChangeHunt | SeedHunt]:
    """Without a base, a part of the weights that stands out but is hard to explain is seldom all of the change."""
    if found.site.change:
        yield (hunt := ChangeHunt(found))
        if found.exact or hunt.explained() >= _ENOUGH:
            return
    yield SeedHunt(found)
