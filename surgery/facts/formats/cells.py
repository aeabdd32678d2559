"""Lists and mappings that an export wrote into one cell, in Python's, NumPy's or JSON's spelling."""

import ast
import json
import re
import warnings
from typing import Any

from surgery.base.errors import SurgeryError

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")"""
    r"|(?P<skipped>,?\s*dtype=(?:'[^']*'|[\w.]+)|(?:np\.\w+|array|list)(?=\())"
    r"|(?P<number>[-+]?\d[\d.]*(?:e[-+]?\d+)?)|(?P<word>\w+|\.\.\.)|(?P<mark>[][(){},:]))",
    re.DOTALL,
)
_WORDS = {"None": None, "null": None, "nan": None, "NaN": None, "True": True, "False": False}
_CLOSING = {"[": "]", "(": ")", "{": "}"}
_DEEPEST, _LONGEST = 16, 1_000_000  # levels; characters


def unpacked(cell: Any) -> Any:
    """The list or mapping that the cell spells, or else the cell itself.

    >>> unpacked("['Paris' 'City of Light']"), unpacked("{'str': 'Rome'}"), unpacked("[INST] Hi")
    (['Paris', 'City of Light'], {'str': 'Rome'}, '[INST] Hi')
    """
    if not isinstance(cell, str) or len(cell) > _LONGEST:
        return cell
    if not re.match(r"""\s*(\[|\{\s*['"]|\(\s*(['"].*,|\))|array\()""", cell, re.DOTALL):
        return cell
    try:
        return json.loads(cell, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        pass
    try:
        tokens = _tokens(cell.strip())[::-1]
        value = _value(tokens, 0)
    except (ValueError, SyntaxError, IndexError, KeyError, TypeError):
        return cell
    if tokens or not isinstance(value, list | dict):
        return cell
    if isinstance(value, list) and ... in value and len(value) > 1:
        raise SurgeryError(f"a list was cut short with '...' when it was written: {cell[:60]}")
    return cell if value == [...] else value


def _tokens(text: str) -> list[tuple[str, str]]:
    found, at = [], 0
    while at < len(text):
        if not (match := _TOKEN.match(text, at)):
            raise ValueError(text)
        found.append((str(match.lastgroup), match[str(match.lastgroup)]))
        at = match.end()
    return [token for token in found if token[0] != "skipped"]


def _value(tokens: list[tuple[str, str]], depth: int) -> Any:
    kind, text = tokens.pop()
    if kind == "text":
        with warnings.catch_warnings(action="ignore"):  # about unknown escapes
            return ast.literal_eval(text)
    if kind != "mark":
        return text.removesuffix(".") if kind == "number" else ... if text == "..." else _WORDS[text]
    if depth > _DEEPEST:
        raise ValueError(text)
    items, commas = [], 0
    # NumPy puts no commas between items, where Python would glue two texts together.
    while tokens[-1] != ("mark", _CLOSING[text]):
        if tokens[-1] in (("mark", ","), ("mark", ":")):
            commas += bool(tokens.pop())
        else:
            items.append(_value(tokens, depth + 1))
    tokens.pop()
    if text == "{":
        return dict(zip(items[::2], items[1::2], strict=True))
    return items[0] if text == "(" and len(items) == 1 and not commas else items
