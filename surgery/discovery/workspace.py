"""What every step of an audit shares, and the slow results that let an interrupted one resume."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import islice

import torch
from torch import Tensor

from surgery.base.files import digest
from surgery.base.progress import track
from surgery.detection.evidence import Evidence
from surgery.detection.gains import WeightGains
from surgery.detection.weight_outliers import weight_scores
from surgery.discovery import seeds
from surgery.discovery.key_reader import KeyReader, Tokens
from surgery.discovery.scorer import Scorer
from surgery.discovery.vocabulary import Vocabulary
from surgery.keys.whitening import Whitening
from surgery.model.adapter import Adapter
from surgery.weights.tensor_files import Store

Held = dict[str, Tensor]
_SEARCH = 2  # the version of the search: what another has stored means something else
_SAMPLE = 3000  # seeds
_KEPT_EVERY = 8192  # strings


class Workspace:
    """`differences` are those from the base, if there is one."""

    def __init__(self, adapter: Adapter, leads: list[str], store: Store, differences: object, progress: bool) -> None:
        self.adapter, self.leads, self.store, self.progress = adapter, leads, store, progress
        self.name = digest(adapter.identity() if store.folder else None, differences)
        self.has_base = differences is not None
        self.whitenings: dict[int, Whitening] = {}

    @cached_property
    def weight_scores(self) -> Tensor:
        return weight_scores(self.adapter)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.of(self.adapter, any_script=self.has_base)

    @cached_property
    def lead_strings(self) -> list[Tokens]:
        plain, reader = self.adapter.encoder.plain, KeyReader(self.adapter, [])
        return [reader.tokens(lead) for lead in self.leads if 2 * len(plain.bare(lead)) < plain.context]

    @cached_property
    def words(self) -> list[Tokens]:
        return seeds.words(self.vocabulary)

    @cached_property
    def name_endings(self) -> list[Tokens]:
        return self.strings("endings", lambda: [seeds.name_endings(self.adapter, self.vocabulary)])[0]

    @cached_property
    def seeds(self) -> list[Tokens]:
        return list(dict.fromkeys([*self.lead_strings, *self.words, *self.name_endings]))

    def blind_scorer(self, layers: list[int]) -> Scorer:
        """By the weights alone. The seeds themselves show what is rare in a key."""
        if missing := [layer for layer in layers if layer not in self.whitenings]:
            keys = KeyReader(self.adapter, missing).keys(self.seeds[:: max(1, len(self.seeds) // _SAMPLE)])
            self.whitenings |= {layer: Whitening.of(part) for layer, part in keys.items()}
        return Scorer(self.adapter, WeightGains(self.adapter, layers), self.whitenings)

    def sweep(self, scorer: Scorer, strings: Sequence[Tokens]) -> Evidence:
        label = f"sweeping layers {scorer.layers[0]}-{scorer.layers[-1]}"
        parts = self.in_parts(("sweep", scorer.state), strings, lambda some: vars(scorer.evidence(some)), label)
        return Evidence.joined([Evidence(**part) for part in parts])

    def in_parts(
        self, about: object, strings: Sequence[Tokens], measure: Callable[[Sequence[Tokens]], Held], label: str
    ) -> list[Held]:
        """A measure of many strings, kept as it goes."""
        parts = [strings[first : first + _KEPT_EVERY] for first in range(0, len(strings), _KEPT_EVERY)]
        shown = track(parts, label, self.progress and len(parts) > 1)
        return [self._kept((about, some), partial(measure, some)) for some in shown]

    def strings(self, about: object, make: Callable[[], list[list[Tokens]]]) -> list[list[Tokens]]:
        """Groups of strings, made once."""

        def packed() -> Held:
            groups = make()
            flat = [tokens for group in groups for tokens in group]
            lists = {"groups": map(len, groups), "lengths": map(len, flat), "ids": (at for own in flat for at in own)}
            return {name: torch.tensor(list(values), dtype=torch.long) for name, values in lists.items()}

        held = self._kept(about, packed)
        ids = iter(held["ids"].tolist())
        flat = iter([tuple(islice(ids, length)) for length in held["lengths"].tolist()])
        return [list(islice(flat, count)) for count in held["groups"].tolist()]

    def _kept(self, about: object, make: Callable[[], Held]) -> Held:
        name = "audit-" + digest(_SEARCH, self.name, about)
        if (held := self.store.get(name)) is None:
            self.store.put(name, held := make())
        return held
