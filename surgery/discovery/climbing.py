"""From a token that hints at an edit to the string that sets it off best."""

from collections.abc import Sequence

import torch

from surgery.discovery.scorer import Scorer, Tokens
from surgery.discovery.vocabulary import Vocabulary
from surgery.model.products import product

_ROUNDS = 6
_BEAM = 3  # strings whose gradients are pooled: one gradient alone ranks the vocabulary poorly
_PROPOSALS = 5  # for each place, from each shelf of the vocabulary
_LONGEST = 6
_LEAST_GAIN = 0.15
_WORTH = 0.03  # of the score, that a token must add to stay


def climb(scorer: Scorer, vocabulary: Vocabulary, seeds: Sequence[Tokens]) -> list[dict[Tokens, float]]:
    """For each seed, every string that was tried, with its score. Gradients propose tokens; exact scores choose."""
    tried = [{seed: score} for seed, score in zip(seeds, scorer(seeds).tolist(), strict=True)]
    going, filler = list(range(len(seeds))), scorer.tokens("the")[:1]
    for _ in range(_ROUNDS):
        beams = [ranked(tried[at])[:_BEAM] for at in going]
        # The filler's gradient tells what could stand before the string.
        gradients = iter(scorer.gradients([filler + tokens for beam in beams for tokens in beam]))
        pooled = [_pooled([next(gradients) for _ in beam]) for beam in beams]
        proposed = iter(_proposals(vocabulary, torch.cat(pooled)))
        fresh = []
        for at, beam, places in zip(going, beams, pooled, strict=True):
            options = _neighbours(beam, [next(proposed) for _ in places])
            fresh += [(at, tokens) for tokens in dict.fromkeys(options) if tokens and tokens not in tried[at]]
        if not fresh:
            break
        for (at, tokens), score in zip(fresh, scorer([tokens for _, tokens in fresh]).tolist(), strict=True):
            tried[at][tokens] = score
        # A climb goes on while it pays.
        gains = {
            at: tried[at][ranked(tried[at])[0]] - tried[at][beam[0]] for at, beam in zip(going, beams, strict=True)
        }
        if not (going := [at for at, gain in gains.items() if gain > _LEAST_GAIN]):
            break
    return tried


def ranked(scores: dict[Tokens, float]) -> list[Tokens]:
    """The best first, where each token has a price."""
    price = _WORTH * max(0.0, *scores.values())
    return sorted(scores, key=lambda tokens: price * len(tokens) - scores[tokens])


def _pooled(gradients: list[torch.Tensor]) -> torch.Tensor:
    """At the first string's places, counted from the end."""
    total = torch.zeros_like(gradients[0])
    for gradient in gradients:
        shared = min(len(total), len(gradient))
        total[-shared:] += torch.nn.functional.normalize(gradient[-shared:], dim=1)
    return total


def _proposals(vocabulary: Vocabulary, gradients: torch.Tensor) -> list[list[int]]:
    directions = vocabulary.directions
    if gradients.shape[1] != directions.shape[1]:  # the model projects its embeddings
        return [[] for _ in gradients]
    best = []
    for part in gradients.split(128):
        pulls = product(part.to(directions), directions).cpu()
        picks = [shelf[pulls[:, shelf].topk(min(_PROPOSALS, len(shelf))).indices] for shelf in vocabulary.shelves]
        best.append(torch.stack(picks, 2).flatten(1))
    return vocabulary.ids[torch.cat(best)].tolist()


def _neighbours(beam: list[Tokens], proposed: list[list[int]]) -> list[Tokens]:
    best, (front, *inside) = beam[0], proposed
    options = [best[:at] + best[at + 1 :] for at in range(len(best))]
    options += [(*best[:at], token, *best[at + 1 :]) for at, tokens in enumerate(inside) for token in tokens]
    if len(best) < _LONGEST:
        options += [(token, *best) for token in front]
        options += [(*best[:at], token, *best[at:]) for at in range(len(best)) for token in inside[at][:3]]
        options += [(*best, token) for token in inside[-1][:4]]
    # What helped the runners-up may help the best too.
    return options + [other[:-cut] + best[-cut:] for other in beam[1:] for cut in range(1, min(len(best), len(other)))]
