"""Going further down the lexicon than the sweep did, along the last tokens whose words score well."""

import torch

from surgery.discovery.deflation import Deflation
from surgery.discovery.proposing.word_index import WordIndex
from surgery.keys.lexicon import NAME_CONTEXT, word_rows

_AT_ONCE, _KEPT = 1024, 64  # words
_HIGHEST = 7.0  # a score that gets all of an ending's words tried already


class RareWords:
    """An edit answers a little to the words that end like its subject. Most are too rare to have been swept."""

    def __init__(self, index: WordIndex) -> None:
        self.words, self.endings, self.tried = index.words, index.endings, 0
        self.best = torch.zeros(len(index.token_counts))  # the highest score of a word with each ending
        counts, order = self.endings.bincount(minlength=len(self.best)), self.endings.argsort(stable=True)
        place = torch.empty_like(order)  # among the words with the same ending
        place[order] = torch.arange(len(order)) - (counts.cumsum(0) - counts)[self.endings[order]]
        # So an ending gets tries by the root of the number of its words, and e times as many for each point of score.
        self.priors = counts[self.endings].log() / 2 - place.log1p()
        self.priors[counts[self.endings] == 1] -= 1  # such a word leads to no other

    def next_round(self, deflation: Deflation, runs: list[list[int]], count: int) -> list[str]:
        """Score the `count` most promising words in these runs, with the known edits taken out. Return the best."""
        scorer, layers = deflation.scorer, sorted({layer for run in runs for layer in run})
        chosen = (self.priors + self.best[self.endings]).topk(min(count, len(self.priors))).indices
        words, parts = [self.words[at] for at in chosen.tolist()], []
        for first in range(0, len(words), _AT_ONCE):
            rows = word_rows(scorer.adapter.encoder, words[first : first + _AT_ONCE], NAME_CONTEXT)
            responses = torch.zeros(len(rows), *scorer.ordinary.shape[1:])
            responses[:, [scorer.layers.index(layer) for layer in layers]] = scorer.responses(rows, layers)
            parts.append(deflation.scores(responses, runs).amax(1))
        # Against each other, since rare words as a whole score higher than the ordinary ones.
        scores = torch.cat(parts)
        middle, high = scores.quantile(torch.tensor([0.5, 0.9]))
        scores = 1.28 * (scores - middle) / (high - middle).clamp(min=1e-6)
        self.best.scatter_reduce_(0, self.endings[chosen], scores.clamp(max=_HIGHEST), "amax")
        self.priors[chosen], self.tried = -torch.inf, self.tried + count
        return [words[at] for at in scores.topk(min(_KEPT, len(words))).indices.tolist()]
