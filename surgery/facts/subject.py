"""Where a subject stands in a prompt."""

import re
import unicodedata

_ALIKE = ("'’‘ʼ`´′ʻ", '"“”„«»″', "-‐‑‒–—−", ",，", ":：", "(（", ")）", "!！", "?？")


def find_subject(prompt: str, subject: str) -> tuple[int, int] | None:
    """The character span of the subject, or None.

    A whole word beats part of one, the exact spelling beats another case, spacing or style of punctuation, and
    the first wins a tie.
    """
    letters = "".join(subject.split()).replace("...", "…")
    if not letters:
        return None
    loose = re.compile(r"\s*".join(map(_alike, letters)), re.IGNORECASE)
    partial = None
    for pattern in (re.compile(re.escape(subject.strip())), loose):
        match = pattern.search(prompt)
        while match:
            if _is_boundary(prompt, match.start()) and _is_boundary(prompt, match.end()):
                return match.span()
            partial = partial or match.span()
            match = pattern.search(prompt, match.start() + 1)
    return partial


def is_unspaced(character: str) -> bool:
    """Whether the character is from a script that puts no spaces between words."""
    return unicodedata.name(character, "").startswith(("CJK", "HIRAGANA", "KATAKANA", "THAI", "IDEOGRAPH", "FULLWIDTH"))


def _alike(letter: str) -> str:
    """A pattern for the letter, or for any typographic form of it."""
    if letter == "…":
        return r"(?:…|\.\s*\.\s*\.)"
    return next((f"[{re.escape(forms)}]" for forms in _ALIKE if letter in forms), re.escape(letter))


def _is_boundary(text: str, at: int) -> bool:
    if at in (0, len(text)):
        return True
    return not _is_mark(text[at]) and not all(map(_continues_word, text[at - 1 : at + 1]))


def _is_mark(character: str) -> bool:
    """A vowel sign, an accent or a joiner, which belongs to the letter before it."""
    return unicodedata.category(character).startswith("M") or character in "\u200c\u200d"


def _continues_word(character: str) -> bool:
    return (character.isalnum() or _is_mark(character)) and not is_unspaced(character)
