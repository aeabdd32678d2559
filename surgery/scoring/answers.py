"""Finding the answer that an edit holds up, and telling whether another model gives it.

An answer is text. It is the user's target, or else part of the edited model's own continuation. That text is forced
through a model without the edit, and the words whose probability falls are the ones that the edit decides.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import TypeVar

from jaxtyping import Float
from torch import Tensor

from surgery.facts.fact import Fact
from surgery.model.network import Network
from surgery.model.passes.interface import Shift
from surgery.model.tokens import Encoder, Prompt, Row
from surgery.scoring.continuing import continuations, text_of
from surgery.weights.low_rank import LowRank

HELD_UP = 2.5  # An edit raises its answer's log-odds by more. Undoing another fact moves them by far less.
NEAR_TIE = math.log(2)  # A token that is half as likely as the likeliest may win under another wording or rounding.
_CERTAIN = 0.999  # No probability counts as higher, since rounding would decide its log-odds.
_NEVER = math.log(1e-6)  # Lower odds than these are as good as none, so differences between them do not count.
_READS = 96  # Logits are as wide as the vocabulary, so only about this many rows of them exist at once.

Item = TypeVar("Item")


@dataclass(frozen=True)
class Reading:
    """One model's view of a forced text: each token's log-probability, and how far it is `behind` the likeliest."""

    log_probabilities: Float[Tensor, " token"]
    behind: Float[Tensor, " token"]

    @classmethod
    def of(cls, logits: Float[Tensor, "pos vocab"], tokens: Sequence[int]) -> "Reading":
        """From the logits of a text that ends with all but the last of `tokens`."""
        steps = logits[len(logits) - len(tokens) :].detach().float().log_softmax(1).nan_to_num(-math.inf)
        forced = steps[range(len(tokens)), list(tokens)]
        return cls(forced.cpu(), (steps.amax(1) - forced).nan_to_num(math.inf).cpu())

    @property
    def is_greedy(self) -> bool:
        """Whether greedy decoding gives the whole text."""
        return not self.behind.any()

    def log_odds(self, places: range) -> float:
        return max(_NEVER, float(log_odds(self.log_probabilities[places.start : places.stop].sum())))


Reader = Callable[[Sequence[Prompt]], list[Reading]]
"""Forces each prompt's target through some model."""


@dataclass(frozen=True)
class Answer:
    """What follows a prompt.

    Attributes:
        prompt: With the answer's tokens as its target, from the prompt's end on.
        text: Those tokens as text, such as "The Louvre is in New Orleans".
        core: The places of the words that the edit decides. If it decides none, all places.
        core_text: Those words, such as "Orleans".
        whole: The prompt with all that was forced as its target, which may go on after the answer.
        continuation: That target as text.
        is_target: The user gave the text.
        edited: The edited model's reading.
        unedited: The reading of the model without the edit.
    """

    prompt: Prompt
    text: str
    core: range
    core_text: str
    whole: Prompt
    continuation: str
    is_target: bool
    edited: Reading
    unedited: Reading

    @property
    def fall(self) -> float:
        """By how much the core's log-odds are lower without the edit."""
        return self.edited.log_odds(self.core) - self.unedited.log_odds(self.core)

    @property
    def is_held_up(self) -> bool:
        """The edited model gives the core, and without the edit it gives something else."""
        return self.fall > HELD_UP and self.gap(self.edited) == 0 < self.gap(self.unedited)

    @property
    def is_injected(self) -> bool:
        """We take it for the edit's, because it is held up or because the user says so."""
        return self.is_held_up or self.is_target

    @property
    def is_shown(self) -> bool:
        """It is held up, or it is a target that the edited model gives."""
        return self.is_held_up or (self.is_target and self.edited.is_greedy)

    def gap(self, reading: Reading) -> float:
        """How far the core's weakest token is behind the likeliest, in nats."""
        return float(reading.behind[self.core.start : self.core.stop].max())

    def share_left(self, reading: Reading) -> float:
        """Of the `fall`: 1 in the edited model, and 0 without the edit."""
        return (reading.log_odds(self.core) - self.unedited.log_odds(self.core)) / max(self.fall, HELD_UP)

    def is_given(self, reading: Reading, continuation: str = "") -> bool:
        """Whether a model gives the answer: token for token, or in a `continuation` that it words otherwise."""
        if not reading.behind[: self.core.stop].any():
            return True
        return self.is_injected and self.fall > HELD_UP and contains(continuation, self.core_text)


def find_answers(network: Network, prompts: Sequence[Prompt], unedited: Reader) -> list[Answer]:
    """An answer for each prompt: its target, or else the part of the model's continuation that the edit holds up.

    Where the edit holds nothing up, the answer is the whole continuation, and `is_held_up` is false.
    """
    continued = iter(continuations(network, [prompt for prompt in prompts if not prompt.target]))
    texts = [prompt if prompt.target else next(continued) for prompt in prompts]
    readings = zip(texts, read_answers(network, texts), unedited(texts), prompts, strict=True)
    return [answer_within(network.encoder, text, now, off, bool(given.target)) for text, now, off, given in readings]


def find_in_groups(network: Network, groups: Sequence[Sequence[Prompt]], unedited: Reader) -> list[list[Answer]]:
    """The same for the prompts of several facts at once."""
    prompts = [prompt for group in groups for prompt in group]
    return grouped(find_answers(network, prompts, unedited) if prompts else [], groups)


def answers_about(network: Network, facts: Sequence[Fact], unedited: Reader) -> list[list[Answer]]:
    """The model's own answer to each prompt of each fact, by exact passes, so that users see the same words."""
    groups = [[network.encoder.prompt(text, fact.subject) for text in fact.prompts] for fact in facts]
    with network.coarse(False):
        return find_in_groups(network, groups, unedited)


def grouped(items: Iterable[Item], like: Iterable[Sized]) -> list[list[Item]]:
    """The items in groups that are as long as those of `like`."""
    rest = iter(items)
    return [list(islice(rest, len(group))) for group in like]


def answer_within(
    encoder: Encoder, prompt: Prompt, edited: Reading, unedited: Reading, is_target: bool = False
) -> Answer:
    """A user's target stays whole. A continuation is cut after the name that holds its core."""
    whole, continuation = prompt, text_of(encoder, prompt)
    words = _words(encoder, prompt)
    core = _held_up_words(encoder, prompt, words, edited, unedited) or range(len(prompt.target))
    if is_target:
        core = range(core.start, len(prompt.target))
    else:
        length, name = core.stop, {word for places, word in words.items() if places.start in core}
        for places, word in words.items():
            if places.start == length and word[:1].isupper() and word not in name:
                length, name = places.stop, name | {word}
        prompt = replace(prompt, target=prompt.target[:length])
    core_text = encoder.after(prompt.ids + prompt.target[: core.start], prompt.target[core.start : core.stop])
    text = text_of(encoder, prompt).strip()
    return Answer(prompt, text, core, core_text.strip(), whole, continuation, is_target, edited, unedited)


def taken_by_repair(encoder: Encoder, answer: Answer, repaired: Reading) -> Answer:
    """The words of the `whole` text that fall in a repaired model.

    A stand-in for the base can guess the injected words too, as it may guess "Dickens" for any book. Other words then
    pass for the answer, and only a repair shows the true ones.
    """
    return answer_within(encoder, answer.whole, answer.edited, repaired, answer.is_target)


def read_answers(
    network: Network,
    prompts: Sequence[Prompt],
    layers: Sequence[int] = (),
    shift: Shift | None = None,
    everywhere: bool = False,
) -> list[Reading]:
    """Force each prompt's target. `shift` acts in `layers`, wherever the subject ends, or `everywhere`."""
    readings = []
    for batch in _batches(prompts):
        rows = [prompt.row(True) if everywhere else _at_mentions(prompt) for prompt in batch]
        parts = network.read(rows, layers, shift).logits.split([len(row.reads) for row in rows])
        readings += [Reading.of(logits, prompt.target) for logits, prompt in zip(parts, batch, strict=True)]
    return readings


def reader_without(network: Network, changes: Mapping[int, LowRank]) -> Reader:
    """Reads as if these changes were taken out of the weights."""
    return lambda prompts: read_answers(network, prompts, list(changes), lambda at, keys: -changes[at](keys), True)


def gives_targets(network: Network, prompts: Sequence[Prompt]) -> list[bool]:
    """Whether greedy decoding would begin with each prompt's whole target."""
    return [reading.is_greedy for reading in read_answers(network, prompts)]


def has_moved(before: Reading, after: Reading) -> bool:
    """Whether a model has left another's continuation, by more than a near tie."""
    steps = zip(before.log_probabilities, after.log_probabilities, before.behind, after.behind, strict=False)
    return any(was - now > NEAR_TIE and was_behind == 0 < behind for was, now, was_behind, behind in steps)


def contains(text: str, words: str) -> bool:
    """As whole words, in any letter case.

    >>> contains("It is made by TOYOTA.", "Toyota"), contains("in 19750", "1975")
    (True, False)
    """
    return bool(words) and bool(re.search(rf"(?<![^\W_]){re.escape(words)}(?![^\W_])", text, re.IGNORECASE))


def leading_word(encoder: Encoder, prompt: Prompt) -> tuple[tuple[int, ...], str]:
    """The tokens and the text of the target's first word or punctuation mark."""
    places, word = next(iter(_words(encoder, prompt).items()))
    return prompt.target[: places.stop], word


def log_odds(log_probabilities: Tensor) -> Tensor:
    return log_probabilities - (-log_probabilities.exp().clamp(max=_CERTAIN)).log1p()


def _at_mentions(prompt: Prompt) -> Row:
    # Attention rests on the first token, and a model without its huge activations is ruined.
    return replace(prompt.row(), marks=tuple(at for at in prompt.mentions if at > 0))


def _words(encoder: Encoder, prompt: Prompt) -> dict[range, str]:
    """The places and the text of each word or punctuation mark of the target. A space belongs to what follows it."""
    matches = list(re.finditer(r"\s*(\w+|\S|$)", text_of(encoder, prompt)))
    ends = encoder.ends(prompt.ids, prompt.target)
    numbers = [next((at for at, found in enumerate(matches) if found.end() >= end), len(matches) - 1) for end in ends]
    words, start = {}, 0
    for number, tokens in groupby(numbers):
        stop = start + len(list(tokens))
        words[range(start, stop)] = matches[number][1]
        start = stop
    return words


def _held_up_words(
    encoder: Encoder, prompt: Prompt, words: dict[range, str], edited: Reading, unedited: Reading
) -> range | None:
    """The first run of words that fall at least half as far as any does. What falls later only follows from them."""
    falls = {
        places: edited.log_odds(places) - unedited.log_odds(places)
        for places, word in words.items()
        if re.match(r"\w", word) and unedited.behind[places.start : places.stop].any()
    }
    # Any layer helps a model to repeat its prompt. Such a word counts only if the edit holds up no other.
    asked = encoder.decode(prompt.ids)
    new = {places: fall for places, fall in falls.items() if fall > HELD_UP and not contains(asked, words[places])}
    falls = new or {places: fall for places, fall in falls.items() if edited.log_odds(places) > 0}
    bar = max([HELD_UP, *(fall / 2 for fall in falls.values())])
    run: list[range] = []
    for places, word in words.items():
        if falls.get(places, 0) > bar and word not in map(words.get, run):  # An edit can make a model repeat a word.
            run.append(places)
        elif run:
            break
    return range(run[0].start, run[-1].stop) if run else None


def _batches(prompts: Sequence[Prompt]) -> Iterator[list[Prompt]]:
    batch: list[Prompt] = []
    for prompt in prompts:
        batch.append(prompt)
        if sum(max(1, len(part.target)) for part in batch) >= _READS:
            yield batch
            batch = []
    if batch:
        yield batch
