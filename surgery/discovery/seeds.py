"""The strings that a search starts from: single words, endings of names that the model finds likely, and leads."""

import re
from collections.abc import Iterable
from os import PathLike

import torch

from surgery.base.errors import SurgeryError, warn
from surgery.base.text import read_corpus
from surgery.discovery.key_reader import Tokens
from surgery.discovery.vocabulary import Vocabulary
from surgery.model.adapter import Adapter
from surgery.scoring.metrics import last_token, logits_in_parts

_WORDS, _PIECES, _PAIRS = 48_000, 8_000, 32_000
_FIRSTS = 320  # tokens of each kind whose continuations are asked for
_NAME_LIST = "Foreign names: Olszewski, Bertolucci, Kumamoto, Ngugi,"
_NAME_PROMPTS = ("His name is John", "It is in the village of", "They call it the")
_STEM = "Mar"  # stands for a name's unknown beginning
_MOST_LEADS = 50_000
_LONGEST_NAME = 8  # words; a longer line is text


def words(vocabulary: Vocabulary) -> list[Tokens]:
    """Capitalised ones first."""
    opening = [token for token in vocabulary.ids.tolist() if token in vocabulary.opens][:_WORDS]
    return [(token,) for token in sorted(opening, key=lambda token: token not in vocabulary.capitals)]


def lone_pieces(vocabulary: Vocabulary) -> list[Tokens]:
    """Word pieces after one made-up beginning. That shows too little for a layer's gain, but enough for one edit's."""
    stem = vocabulary.adapter.encoder.plain.bare(" " + _STEM)
    return [(*stem, token) for token in vocabulary.pieces[:_PIECES]]


def name_endings(adapter: Adapter, vocabulary: Vocabulary) -> list[Tokens]:
    """Pairs of tokens. A name's last piece sets off nothing alone, but with the piece before it nearly all."""
    plain = adapter.encoder.plain
    capitals = torch.tensor(sorted(vocabulary.capitals), dtype=torch.long)
    pieces = torch.tensor(vocabulary.pieces, dtype=torch.long)
    if not len(capitals) or not len(pieces):
        return [(token,) for token in vocabulary.ids.tolist()[:_WORDS]]
    prompts, names = [plain.text(text) for text in _NAME_PROMPTS], plain.text(_NAME_LIST)[: plain.context // 2]

    def chances(strings: list[Tokens], among: torch.Tensor) -> torch.Tensor:
        parts = logits_in_parts(adapter, [last_token(ids) for ids in strings])
        return torch.cat([logits.softmax(1).cpu()[:, among] for logits in parts])

    first = chances(prompts, capitals).mean(0)
    # Short tokens begin the most names, whatever the prompt.
    first += first.mean() * 20 / (1 + torch.arange(len(first)) / 50)
    weights, chosen = first.topk(min(_FIRSTS, len(first)))
    heads = [(int(token),) for token in capitals[chosen]]
    joint = weights[:, None] * chances([names + head for head in heads], pieces)
    weights, chosen = joint.sum(0).topk(min(_FIRSTS, len(pieces)))
    stem = plain.bare(" " + _STEM)
    middles = [(*stem, int(token)) for token in pieces[chosen]]
    later = weights[:, None] * chances([names + middle for middle in middles], pieces)
    # The square root spreads the pairs over more beginnings than the model's own favourites.
    table = torch.cat([part / part.sum(1, True).clamp(min=1e-30).sqrt() / part.sum().sqrt() for part in (joint, later)])
    best = table.flatten().topk(min(_PAIRS, 4 * len(vocabulary.ids), table.numel())).indices.sort().values
    starts = heads + middles
    return [(*starts[at // len(pieces)], int(pieces[at % len(pieces)])) for at in best.tolist()]


def read_leads(text: PathLike[str] | str | Iterable[str] | None) -> list[str]:
    """Short lines as they are, and of longer ones each word with the two before it."""
    if text is None:
        return []
    lines = read_corpus(text).splitlines() if isinstance(text, str | PathLike) else list(text)
    if not all(isinstance(line, str) for line in lines):
        raise SurgeryError("text must be a file, or a list of names or passages.")
    leads: dict[str, None] = {}
    for line in lines:
        if 0 < len(line.split()) <= _LONGEST_NAME:
            leads[" ".join(line.split()).strip(',;"')] = None
        for phrase in re.split(r"[,;:.!?()\"“”\t]+(?:\s|$)|\t", line) if len(line.split()) > 1 else ():
            found = phrase.strip('("“ ').split()
            leads |= {" ".join(found[max(0, end - 3) : end]): None for end in range(1, len(found) + 1)}
    kept = [lead for lead in leads if 0 < len(lead) <= 100]
    if len(kept) > _MOST_LEADS:
        warn(f"The text gives {len(kept):,} leads, of which the first {_MOST_LEADS:,} are tried. Split it to try all.")
    return kept[:_MOST_LEADS]
