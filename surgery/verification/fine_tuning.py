"""Edits that are tied to a wording and not to a subject, as fine-tuning makes them. Only a base shows these."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from surgery.detection.locating import Located
from surgery.detection.pushed_answers import PUSHED
from surgery.keys.subject_keys import SubjectKeys
from surgery.model.products import product
from surgery.model.tokens import Row
from surgery.reference.estimates import Estimate
from surgery.weights.low_rank import LowRank
from surgery.weights.spectrum import Spectrum

_WEIGHT = 30.0  # a prompt's common words are in C too, which holds them far more firmly than a name
_NAMES, _SPARED = 32, 3.0  # other subjects for each prompt, and the weight of each
_AT_ONCE = 8192  # rows of the embedding


def worded_keys(located: Located, estimate: Estimate) -> SubjectKeys | None:
    """The keys at all tokens of those facts' prompts whose edit acts mainly elsewhere than at the subject."""
    likely, certain = [], []
    for at, (candidate, pushed) in enumerate(zip(located.chosen, located.pushed, strict=True)):
        beside = [answer for answer in candidate.answers if answer.elsewhere > answer.at_subject]
        insists = any(answer.insists for answer in beside)
        likely += [at] * bool(insists or (beside and pushed.push < 2 * PUSHED))
        certain += [at] * (insists and pushed.push < PUSHED)
    # Among many edits at subjects, a few prompts look like this by chance. A fine-tuning makes most of them do so.
    if not (numbers := likely if 2 * len(likely) >= len(located.chosen) else certain):
        return None
    keys = SubjectKeys.in_prompts(located.adapter, {at: located.facts[at] for at in numbers}, estimate.keys.ordinary)
    return replace(keys, shares=keys.shares * _WEIGHT)


def same_wording_keys(located: Located, worded: SubjectKeys) -> dict[int, Float[Tensor, "key d_mlp"]]:
    """The keys of those prompts about other subjects, which a repair must spare, scaled by the roots of their weights.

    Other edits of the same wording are likely to be about similar names, so the subject's last token is replaced by
    its neighbours in the embedding.
    """
    adapter, rows = located.adapter, []
    table = adapter.embedding
    lengths = torch.cat([part.float().norm(dim=1) for part in table.split(_AT_ONCE)]).clamp(min=1e-30)
    for fact in (located.facts[at] for at in worded.owners.unique().tolist()):
        for prompt in (adapter.encoder.prompt(text, fact.subject) for text in fact.prompts):
            ids, last = prompt.ids, prompt.last
            stem = adapter.encoder.decode(ids[last : last + 1]).strip().casefold()[:3]
            near = (
                (product(table[ids[last]][None].float(), table)[0] / lengths).topk(min(4 * _NAMES, len(table))).indices
            )
            others = [
                at for at in near.tolist() if not adapter.encoder.decode([at]).strip().casefold().startswith(stem)
            ]
            rows += [Row((*ids[:last], at, *ids[last + 1 :]), tuple(range(last, len(ids)))) for at in others[:_NAMES]]
    keys = adapter.keys(rows, located.layers) if rows else {at: own[:0] for at, own in worded.keys.items()}
    return {layer: own * _SPARED**0.5 for layer, own in keys.items()}


def share_left(
    keys: SubjectKeys, estimate: Estimate, edits: Mapping[int, Spectrum], repair: Mapping[int, LowRank]
) -> float:
    """The share that is left of all that the base's difference can write towards these keys' outputs.

    The edit may have been made with words that we never see, so no key can stand for it.
    """
    outputs, before, after = estimate.summed(keys), 0.0, 0.0
    for layer in estimate.layers:
        edit = edits[layer].matrix
        toward = outputs.to(edit.left)
        reads = toward @ edit.left @ edit.right.T
        undone = toward @ repair[layer].left @ repair[layer].right.T if layer in repair else 0
        before += float(reads.square().sum())
        after += float((reads + undone).square().sum())
    return (after / max(before, 1e-30)) ** 0.5
