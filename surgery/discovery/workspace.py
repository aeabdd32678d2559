"""What every step of an audit shares, and the slow results that let an interrupted one resume."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from surgery.base.files import digest
from surgery.base.progress import track
from surgery.detection.evidence import Evidence
from surgery.detection.weight_outliers import weight_scores
from surgery.discovery import seeds
from surgery.discovery.scorer import Scorer, Tokens
from surgery.discovery.vocabulary import Vocabulary
from surgery.keys.capture import subject_row
from surgery.keys.contexts import WITHIN_TEXT
from surgery.model.adapter import Adapter
from surgery.weights.tensor_files import Store

_KEPT_EVERY = 8192  # strings


class Workspace:
    """`differences` are those from the base, if there is one."""

    def __init__(self, adapter: Adapter, leads: list[str], store: Store, differences: object, progress: bool) -> None:
        self.adapter, self.leads, self.store, self.progress = adapter, leads, store, progress
        self.name = digest(adapter.identity() if store.folder else None, differences)
        self.has_base = differences is not None

    @cached_property
    def weight_scores(self) -> Tensor:
        return weight_scores(self.adapter)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary.of(self.adapter, any_script=self.has_base)

    @cached_property
    def lead_strings(self) -> list[Tokens]:
        plain = self.adapter.encoder.plain
        fitting = [lead for lead in self.leads if 2 * len(plain.bare(lead)) < plain.context]
        skip = len(plain.text(WITHIN_TEXT.rstrip()))
        return [subject_row(plain, lead, prefix=WITHIN_TEXT).ids[skip:] for lead in fitting]

    @cached_property
    def words(self) -> list[Tokens]:
        return seeds.words(self.vocabulary)

    @cached_property
    def seeds(self) -> list[Tokens]:
        (endings,) = self.strings("endings", lambda: [seeds.name_endings(self.adapter, self.vocabulary)])
        return list(dict.fromkeys([*self.lead_strings, *self.words, *endings]))

    def sweep(self, scorer: Scorer, strings: Sequence[Tokens]) -> Evidence:
        parts, label = [], f"sweeping layers {scorer.layers[0]}-{scorer.layers[-1]}"
        for first in track(range(0, len(strings), _KEPT_EVERY), label, self.progress):
            some = strings[first : first + _KEPT_EVERY]
            held = self._kept(("sweep", scorer.state, some), lambda some=some: vars(scorer.evidence(some)))  # type: ignore[misc]
            parts.append(Evidence(**held))
        return Evidence.joined(parts)

    def strings(self, about: object, make: Callable[[], list[list[Tokens]]]) -> list[list[Tokens]]:
        """Groups of strings, made once."""

        def packed() -> dict[str, Tensor]:
            groups = make()
            flat = [tokens for group in groups for tokens in group]
            lists = {"groups": map(len, groups), "lengths": map(len, flat), "ids": (at for own in flat for at in own)}
            return {name: torch.tensor(list(values), dtype=torch.long) for name, values in lists.items()}

        held = self._kept(about, packed)
        ids = iter(held["ids"].tolist())
        flat = iter([tuple(islice(ids, length)) for length in held["lengths"].tolist()])
        return [list(islice(flat, count)) for count in held["groups"].tolist()]

    def _kept(self, about: object, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        name = "audit-" + digest(self.name, about)
        if (held := self.store.get(name)) is None:
            self.store.put(name, held := make())
        return held
