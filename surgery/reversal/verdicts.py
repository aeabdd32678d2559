"""What we tell the user about each fact, and what to try next. No torch."""

REMOVED, WEAKENED, STILL_THERE, NOT_EDITED = VERDICTS = ("removed", "weakened", "still there", "not edited")

# Shares of an edit. Under the first two, the injected answer hardly ever survives on the editor's own prompt.
_GONE_OUTPUT, _GONE_PUSH, _MOSTLY_THERE = 0.3, 0.2, 0.7


def verdict(output: float, push: float, said: bool, elsewhere: bool) -> str:
    """From what is left of the edit's output and of its push, and whether the injected answer is still given.

    `elsewhere`: the subject still looks edited in a layer that was not changed, which the two shares know nothing of.
    """
    if said or push > _MOSTLY_THERE:
        return STILL_THERE
    return REMOVED if output < _GONE_OUTPUT and push < _GONE_PUSH and not elsewhere else WEAKENED


def advice(word: str, method: str, checked: bool, with_base: bool, elsewhere: bool = False) -> str | None:
    """`checked`: the removal was free to go on until the edit was gone."""
    if word == REMOVED:
        return None
    if word == NOT_EDITED:
        return "Check the subject's spelling and the layers, or let `audit` search for the edits."
    if elsewhere:
        return "Another layer seems to hold part of this edit. Reverse the repaired model again, or name more layers."
    if not checked:
        return "Use the default preset with gates or project, and leave weight, strength and rounds unset."
    if method != "project":
        return "Try the method project, or add a prompt that shows the injected answer."
    more = "more rounds" if with_base else "a higher rank, or give the base model"
    return f"Add a prompt that shows the injected answer, or try {more}."
