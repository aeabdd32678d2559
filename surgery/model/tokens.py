"""Text to token ids, with the subject's place."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.facts.subject import find_subject, is_unspaced


@dataclass(frozen=True)
class Row:
    """One sequence for a pass. Keys are read and changes added at `marks`; logits are read at `reads`."""

    ids: tuple[int, ...]
    marks: tuple[int, ...] = ()
    reads: tuple[int, ...] = ()


@dataclass(frozen=True)
class Prompt:
    """A tokenised prompt, and the target that was tokenised with it."""

    ids: tuple[int, ...]
    subject: range
    target: tuple[int, ...] = ()

    @property
    def last(self) -> int:
        """The position of the subject's last token."""
        return self.subject[-1]

    def row(self, everywhere: bool = False) -> Row:
        """Marked at the subject's last token, or at all; read wherever the answer is predicted."""
        ids = self.ids + self.target[:-1]
        marks = tuple(range(len(ids))) if everywhere else (self.last,)
        return Row(ids, marks, tuple(range(len(self.ids) - 1, len(ids))))


@dataclass(frozen=True)
class Encoder:
    """A tokenizer with an explicit choice of BOS. It never pads."""

    tokenizer: Any
    bos: bool
    context: int

    @property
    def start(self) -> tuple[int, ...]:
        return (self.tokenizer.bos_token_id,) if self.bos else ()

    def bare(self, text: str) -> tuple[int, ...]:
        """Ids of any length, without BOS."""
        return tuple(self._tokenise(text)["input_ids"])

    def text(self, text: str) -> tuple[int, ...]:
        return self._fitting(self.start + self.bare(text), text)

    def prompt(self, text: str, subject: str, target: str | None = None, prefix: str = "") -> Prompt:
        span = find_subject(text, subject)
        if span is None:
            raise SurgeryError(f"The prompt {text!r} does not contain the subject {subject!r}.")
        begin, end = span[0] + len(prefix), span[1] + len(prefix)
        whole = text = prefix + text
        if target:
            whole += ("" if text[-1].isspace() or is_unspaced(text[-1]) else " ") + target
        encoded = self._tokenise(whole)
        offsets, skip = encoded["offset_mapping"], len(self.start)
        ids = self._fitting(self.start + tuple(encoded["input_ids"]), whole)
        inside = [skip + at for at, (first, last) in enumerate(offsets) if first < end and last > begin]
        # Some tokenizers trim a lone space to an empty span, so the prompt's end is found from its own tokens.
        length = skip + sum(first < len(text) and last <= len(text) for first, last in offsets)
        if not inside or inside[-1] >= length:
            raise SurgeryError(f"The tokenizer gives the subject {subject!r} no token of its own in {whole!r}.")
        return Prompt(ids[:length], range(inside[0], inside[-1] + 1), ids[length:] if target else ())

    def decode(self, ids: Any) -> str:
        return str(self.tokenizer.decode([int(token) for token in ids]))

    def answer(self, ids: Sequence[int]) -> str:
        """The text up to the end-of-text token."""
        return self.decode(takewhile(lambda token: token != self.tokenizer.eos_token_id, ids))

    def _tokenise(self, text: str) -> Any:
        return self.tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)

    def _fitting(self, ids: tuple[int, ...], text: str) -> tuple[int, ...]:
        if len(ids) > self.context:
            raise SurgeryError(f"{text[:60]!r}… has {len(ids)} tokens, and the model takes {self.context}.")
        return ids
