"""What the public data sets, and people's own tables, call each part of a fact."""

import ast
import datetime
import re
from collections.abc import Iterable
from typing import Any

from surgery.base.errors import SurgeryError
from surgery.base.tables import column_name, is_blank
from surgery.facts.fact import Fact, clean, fill
from surgery.facts.subject import find_subject

# In each, the first name that a record has wins.
_SUBJECT = ("subject", "subjects", "concept", "entity")
_PROMPT = ("prompt", "prompts", "src", "template", "text", "question")
_NEW = ("target_new", "alt", "new_target", "new_answer", "target_false", "target", "targets", "labels")
_TRUE = ("target_true", "ground_truth", "answers", "attribute", "target_old", "old_target", "old_answer", "answer")
_REPHRASE = re.compile(r"(re|para)phrased?s?(_prompts?)?(_?\d+)?|question")
_LOCALITY = ("locality_prompt", "locality_prompts", "neighborhood_prompts", "loc", "locality")
_SHEET_ERRORS = ("#N/A", "#NAME?", "#REF!", "#VALUE!", "#DIV/0!")


def is_header(cells: Iterable[object]) -> bool:
    names = {_plain(column_name(cell)) for cell in cells}
    return bool(names.intersection(_SUBJECT) and names.intersection(_PROMPT))


def facts_in(record: Any) -> tuple[list[Fact], int]:
    """A record's facts, and how many of its rephrases lack their subject."""
    fields = _fields(record)
    if fields.get("edited") is False:  # `surgery detect` cleared it
        return [], 0
    if fields.get("edited") is True:  # then its answer is the injected one, not the old
        fields.pop("answer", None)
    rewrites = fields.get("requested_rewrite")
    if isinstance(rewrites, list):
        # MQuAKE's outer questions are about the whole chain, not one rewrite.
        parts = [(fields if len(rewrites) == 1 else {}) | _fields(rewrite) for rewrite in rewrites]
    else:
        parts = [fields | _fields(rewrites or {})]
    if not parts:
        raise SurgeryError("its requested_rewrite is empty")
    made = [_fact(part) for part in parts]
    return [fact for fact, _ in made], sum(lacking for _, lacking in made)


def _plain(name: str) -> str:
    """A column name without what flattening CounterFact into a table adds."""
    return name.removeprefix("requested_rewrite_").removesuffix("_str")


def _fields(record: Any) -> dict[str, Any]:
    if not isinstance(record, dict):
        raise SurgeryError(f"it is not an object with a subject and a prompt: {str(record)[:60]}")
    return {_plain(column_name(key)): value for key, value in record.items() if not is_blank(value)}


def _fact(fields: dict[str, Any]) -> tuple[Fact, int]:
    def first(names: Iterable[str]) -> str | None:
        return next((texts[0] for name in names if (texts := _texts(name, fields.get(name)))), None)

    subject, prompt = first(_SUBJECT), first(_PROMPT)
    if subject is None or prompt is None:
        raise SurgeryError(f"it has no {'subject' if subject is None else 'prompt'}")
    subject = clean("subject", subject)
    listed = [name for name in fields if _REPHRASE.fullmatch(name)]
    given = [text for name in listed for text in _texts(name, fields[name]) if (name, text) != ("question", prompt)]
    given += [text for name in _PROMPT[:2] for text in _texts(name, fields.get(name))[1:]]
    usable = [text for text in given if find_subject(fill(clean("rephrase", text), subject), subject)]
    locality = [text.removeprefix("nq question: ") for name in _LOCALITY for text in _texts(name, fields.get(name))]
    return Fact(prompt, subject, first(_NEW), first(_TRUE), usable, locality), len(given) - len(usable)


def _texts(name: str, value: Any) -> list[str]:
    if is_blank(value):
        return []
    if isinstance(value, dict):
        inner = [value[key] for key in ("str", "prompt") if key in value]
        return _texts(name, inner or [item for item in value.values() if isinstance(item, list | dict)])
    if isinstance(value, list):
        return [text for item in value for text in _texts(name, item)]
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise SurgeryError(f"its {name} is stored as a date or time ({value}), not as it was typed; format it as text")
    if isinstance(value, bool) or value in _SHEET_ERRORS:
        raise SurgeryError(f"its {name} is {value}, not text")
    if isinstance(value, float):
        return [f"{value:.15g}"]
    return _listed(str(value))


def _listed(text: str) -> list[str]:
    """A list that an export wrote into one cell, or else the text itself."""
    if re.fullmatch(r"""\[(['"].*['"])?\]""", text.strip(), re.DOTALL):
        try:
            items = ast.literal_eval(text.strip())
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            return [text]
        if isinstance(items, list) and all(isinstance(item, str) for item in items):
            return [item for item in items if item.strip()]
    return [text]
