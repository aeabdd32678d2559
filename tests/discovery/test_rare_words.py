"""Going down the lexicon along the endings that score well."""

from collections import Counter

import torch

from surgery.detection.scorer import Scorer
from surgery.discovery.deflation import Deflation
from surgery.discovery.proposing.rare_words import RareWords
from surgery.discovery.proposing.word_index import WordIndex
from surgery.model.adapter import Adapter


def test_an_ending_that_scores_well_leads_to_its_rarest_word(model, monkeypatch):
    index = WordIndex(adapter := Adapter(model))
    ending = next(token for token, count in Counter(index.endings.tolist()).most_common() if count < 40)
    rarest, scorer = index.ending_in([ending], 40)[-1], Scorer(adapter, [1], words=64)
    plain = scorer.responses

    def reached(gain):
        def responses(rows, layers):
            return (
                plain(rows, layers)
                * torch.tensor([gain if row.ids[-1] == ending else 1 for row in rows])[:, None, None]
            )

        monkeypatch.setattr(scorer, "responses", responses)
        rare = RareWords(index)
        rounds = [rare.next_round(Deflation(scorer), [[1]], 150) for _ in range(2)]
        assert not {*rounds[0]} & {*rounds[1]}
        return rarest in rounds[0] + rounds[1]

    assert reached(5.0) and not reached(1.0)


def test_the_index_from_the_cache_is_the_one_that_was_made(model, tmp_path, monkeypatch):
    monkeypatch.setenv("LENS_SURGERY_CACHE", str(tmp_path))
    made = WordIndex(Adapter(model))
    monkeypatch.setattr(WordIndex, "_spelled", None)
    cached = WordIndex(Adapter(model))
    assert cached.words == made.words and cached.ending_like("France", 9) == made.ending_like("France", 9)
