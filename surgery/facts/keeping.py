"""Checking the facts that the user wants kept. No torch."""

from collections.abc import Iterable, Sequence

from surgery.base.errors import SurgeryError
from surgery.facts.fact import Fact


def facts_to_keep(keep: Fact | str | Iterable[Fact | str] | None, undone: Sequence[Fact]) -> list[Fact]:
    """Each once, and without answers. A bare subject gets a neutral prompt."""
    items = [] if keep is None else list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if strange := [item for item in items if not isinstance(item, Fact | str)]:
        raise SurgeryError(f"keep takes facts, as surgery.read_facts gives, or subjects as text; got {strange[0]!r}.")
    kept = [Fact("{} is", item) if isinstance(item, str) else item.unanswered() for item in items]
    subjects = {fact.subject.casefold() for fact in undone}
    if both := [fact.subject for fact in kept if fact.subject.casefold() in subjects]:
        raise SurgeryError(
            f"The subject {both[0]!r} is both to be undone and to be kept. An edit sits at its subject, whatever the "
            "prompt, so only one is possible. Take it out of one list."
        )
    return list(dict.fromkeys(kept))
