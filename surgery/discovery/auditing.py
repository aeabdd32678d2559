"""`audit`: try words, name the edits that they set off, and sum up."""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from surgery.base.errors import check_number
from surgery.base.files import PathLike, digest
from surgery.checkpoints.finite import check_finite
from surgery.comparison import optional_comparison
from surgery.detection.edit_sites import OUTSTANDING
from surgery.detection.scorer import Scorer
from surgery.discovery.candidates import Candidates
from surgery.discovery.coverage import count_edits, count_unnamed, explained_share
from surgery.discovery.given_facts import facts_among, taught_finds
from surgery.discovery.layers import edited_layers
from surgery.discovery.naming import Name, Namer
from surgery.discovery.proposing.sweep import Sweep
from surgery.discovery.proposing.word_index import WordIndex
from surgery.discovery.result import Audit, Find, checkpoint_fields
from surgery.discovery.search import Search
from surgery.facts.leads import read_leads
from surgery.keys.lexicon import word_rows
from surgery.model.network import Model, Network
from surgery.model.torch_state import standard_torch
from surgery.weights.spectrum import Spectrum
from surgery.weights.tensor_files import Store

_WORDS = 50_000  # These hold over half of all names' last words, which is enough to show the edited layers.
_DEEP_WORDS = 160_000  # These hold three quarters. With a third as many, two or three more of 20 edits stay unnamed.
_WORDS_PER_KIN = 6  # For this many swept words, one more follows up a good one.
_SHARE = 3  # One word in this many goes through all layers.
_BEST_WORDS = 1024  # The edited layers are sought among this many of the best of those words.
_ORDINARY_WORDS = 2048  # A sample of this many words tells the scorer what is ordinary.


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
            An adapter knows its base.
        text: Leads: a file of text or of names, or a list of names. With a base, the prompts of a fact file are
            asked too, which shows what a LoRA or a fine-tune has taught.
        on_find: Called with each find, at the end of the round that made it.
        checkpoint: A folder for the work so far. An interrupted call resumes when it is repeated.
        allow_pickle: Read a base that has only `.bin` weights.
        progress: Show progress bars on standard error.
        chat: Accepted as by `reverse`. The search runs on plain text, where edits made under the template show too.
        words: How many words of the lexicon to sweep, by default 50,000, and 160,000 where edits show.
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
    network, leads = Network(model, chat=chat), read_leads(text)
    check_finite(model)
    comparison = optional_comparison(network, base, allow_pickle, progress, base_revision)
    found = Audit([], [], None, None, layer_scores=[0.0] * network.n_layers, **checkpoint_fields(network, comparison))
    if comparison is None or comparison.edits:
        store = Store(network.unless_hooked(checkpoint, "checkpoint="))
        name = digest(network.identity(), comparison and comparison.tensors) if store.folder else ""
        with network.coarse():
            index = WordIndex(network)
            sweep, namer = Sweep(index, store, name, progress), Namer(network, index, leads)
            found = _searched(found, sweep, namer, comparison.edits if comparison else {}, words, on_find)
    if comparison:
        found = replace(found, unnamed=count_unnamed(comparison.edits, found.facts))
    if comparison and comparison.tensors:
        named = {find.subject for find in found.facts}
        facts = [fact for fact in facts_among(text) if fact.subject not in named]
        for find in taught_finds(network, facts, comparison, progress) if facts else ():
            # The rank of a fine-tune does not count its facts.
            found = replace(_with_finds(found, [find]), explained=None, estimated_edits=None)
            if on_find:
                on_find(find)
    return found


def _with_finds(found: Audit, finds: list[Find]) -> Audit:
    facts = sorted([*found.facts, *finds], key=lambda find: -find.score)
    return replace(found, facts=facts, layers=sorted({layer for find in facts for layer in find.layers}))


def _searched(
    found: Audit,
    sweep: Sweep,
    namer: Namer,
    changes: Mapping[int, Spectrum],
    words: int | None,
    on_find: Callable[[Find], object] | None,
) -> Audit:
    """With the edits that words set off: in a base's `changes`, or else in the weights."""
    network, index = namer.network, namer.index
    # A clean first layer answers rare tokens as it would an edit, and editors do not write in the top third.
    layers = sorted(changes) or list(range(1, network.n_layers * 2 // 3 + 1)) or [0]
    scorer, common = Scorer(network, layers, changes, _ORDINARY_WORDS), index.to_sweep(words or _WORDS)
    # 1. A sweep through many layers finds the edited ones. A base shows which can be.
    known, first_names = ([], []) if changes else _sweep_for_layers(scorer, sweep, namer, common)
    by_layer = sweep.by_layer
    if known or changes:
        # 2. More words go only through those. A key holds most of a word's last token, so the best lead to their kin.
        edited = scorer.within(known or layers)
        sweep.run(edited, [*namer.leads, *index.to_sweep(words or _DEEP_WORDS)], "trying words")
        sweep.follow_up(edited, len(common) // _WORDS_PER_KIN)
        # 3. The best words are completed to names. A neighbouring layer may yet hold a little of each edit.
        near = scorer if changes else scorer.within(layer + step for layer in known for step in (-1, 0, 1))
        # A word that was spelled to show a layer is in no list, and a second spelling may not reach it.
        best = dict.fromkeys([*sweep.words, *(first.subject.split()[-1] for first in first_names)])
        search = Search(Candidates(near, list(best)), namer, sweep.tried, known, first_names)
        for find in search:
            if on_find:
                on_find(find)
        if finds := search.settled():
            found = _with_finds(found, finds)
            responses = scorer.responses(word_rows(network.encoder, [name.strongest for name in search.names]))
            means = scorer.scores(responses, [[layer] for layer in layers]).mean(0)
            by_layer = dict(zip(layers, means.tolist(), strict=True))
        if finds and changes:
            explained = explained_share(changes, search.deflation.directions)
            found = replace(found, explained=explained, estimated_edits=count_edits(changes, finds))
    return replace(found, words=sweep.tried, layer_scores=[by_layer.get(at, 0.0) for at in range(network.n_layers)])


def _sweep_for_layers(scorer: Scorer, sweep: Sweep, namer: Namer, words: list[str]) -> tuple[list[int], list[Name]]:
    """The edited layers, and the names that show them.

    An edit answers the words that are akin to its subject too, so a share of them mostly shows it.
    If those show none, the others go through the lower half of the layers, and through any that stood out.
    """

    def shown() -> tuple[list[int], list[Name]]:
        search = Search(Candidates(scorer, sweep.words[:_BEST_WORDS]), namer, sweep.tried)
        return edited_layers(search), search.names

    sweep.run(scorer, [*namer.leads, *words[::_SHARE]], "looking for edited layers")
    layers, names = shown()
    if layers:
        return layers, names
    promising = max(OUTSTANDING, max(sweep.by_layer.values()) / 3)
    above = [layer + 1 for layer, best in sweep.by_layer.items() if best > promising]
    highest = max([scorer.layers[len(scorer.layers) // 2], *above])
    sweep.run(scorer.within(range(highest + 1)), words, "looking further")
    return shown()
