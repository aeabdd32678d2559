"""What we tell the user about each fact, why, and what to try next. No torch."""

from collections.abc import Sequence
from dataclasses import dataclass

VERDICTS = ("removed", "weakened", "still there", "not edited", "no edit found")
REMOVED, WEAKENED, STILL_THERE, NOT_EDITED, NO_EDIT_FOUND = VERDICTS

# With less than these shares of an edit left, its answer hardly ever survives on a prompt that we did not try.
_GONE_OUTPUT, _GONE_PUSH = 0.3, 0.2
_GONE_RISE = 0.5  # One prompt's answer may keep more, since part of its rise leaks from the edits that stay.
_GONE_PART = 0.4  # A repair from the true subject leaves a third at most, and one from a word like it over half.
_MOSTLY_THERE = 0.7  # With more of its push left, an edit is hardly touched.

_GIVE_BASE = (
    "We looked for an edit at the subject's last token in an MLP's output matrix, as ROME and MEMIT make. "
    "Fine-tuning, LoRA and changes to other tensors show only with the base model. "
    "Give that, check the subject's spelling and the layers, or let `audit` search."
)
_GIVE_WORDINGS = (
    "Give every wording that matters as a rephrase, so that it is undone and checked. Others cannot be ruled out while "
    "much of the change stays, so such a fact is then at best weakened."
)


@dataclass(frozen=True)
class Observed:
    """All that a verdict rests on. The defaults are those of an edit that we saw, and that is wholly gone.

    Attributes:
        given: The injected answer, if the repaired model gives it on one of the user's prompts.
        edit_seen: The edited model showed an edit of this fact.
        doubtful: It did not, but the subject may hold a weak edit.
        like_base: Whether the prompts get the base's answers before and after. None with no base.
        answer_seen: The edit held up an answer on some prompt or probe.
        push: The share of its push that is left.
        rise: The largest share that is left of its rise of an answer to one of the user's prompts.
        given_elsewhere: A prompt of our own still gets the answer.
        close: The answer is still nearly the likeliest on some prompt.
        output: The share of its output that is left in the worst fresh context, where the weights can tell. If it is
            tied to a wording, the share of the whole change.
        part: With a base, the share of it that is still in the weights, whichever words set it off.
        by_wording: It also acts at other tokens than the subject's, as fine-tuning does.
        other_layers: Layers in which the subject looks edited too, and which the repair leaves alone.
        other_tensors: Tensors outside the edited matrices that hold its answer in place.
        shares_subject: Another fact of its subject is to be kept.
        shares_answer: That one has the same answer.
    """

    given: str | None = None
    edit_seen: bool = True
    doubtful: bool = False
    like_base: bool | None = None
    answer_seen: bool = True
    push: float = 0.0
    rise: float = 0.0
    given_elsewhere: bool = False
    close: bool = False
    output: float = 0.0
    part: float = 0.0
    by_wording: bool = False
    other_layers: Sequence[int] = ()
    other_tensors: Sequence[str] = ()
    shares_subject: bool = False
    shares_answer: bool = False


@dataclass(frozen=True)
class Verdict:
    """One of `VERDICTS`, and unless it passes the `reason`. `advice` is what helps whatever the method was."""

    word: str
    reason: str | None = None
    advice: str | None = None


def verdict(observed: Observed) -> Verdict:
    """Behaviour comes first. What is left in the weights can then lower a verdict, and never raises one."""
    if observed.given is not None:
        return Verdict(STILL_THERE, f"Your prompt still gets the answer {observed.given!r}.", _advice(observed))
    if not observed.edit_seen:
        return _without_an_edit(observed)
    if observed.answer_seen and observed.push > _MOSTLY_THERE:
        return Verdict(STILL_THERE, f"{observed.push:.0%} of the edit's push on its answer is left.", _advice(observed))
    doubt = _doubt_from_behaviour(observed) or _doubt_from_weights(observed)
    return Verdict(WEAKENED, doubt, _advice(observed)) if doubt else Verdict(REMOVED)


def _without_an_edit(observed: Observed) -> Verdict:
    if observed.doubtful:
        reason = "We cannot tell: the subject does not stand out, but it may hold a weak edit."
        return Verdict(NO_EDIT_FOUND, reason, "Give the injected answer as target_new, and a prompt that shows it.")
    if observed.like_base is None:
        return Verdict(NO_EDIT_FOUND, "We saw no edit, which does not show that there is none.", _GIVE_BASE)
    if observed.like_base:
        return Verdict(NOT_EDITED, "Its prompts get the base's answers, before the repair and after it.")
    reason = "We saw no edit of this fact, but its prompts do not get the base's answers both before and after."
    return Verdict(NO_EDIT_FOUND, reason, "Other edits may leak to it. If it was edited, give a prompt that shows it.")


def _doubt_from_behaviour(observed: Observed) -> str | None:
    if not observed.answer_seen:
        return "The subject looked edited, but pushed no clear answer, so we cannot tell whether one is gone."
    if observed.shares_answer:
        return "A fact to keep has the same subject and the same answer, so the two cannot be told apart."
    if observed.given_elsewhere:
        return "Your prompts no longer get the injected answer, but one of ours does."
    if observed.close:
        return "The injected answer is still nearly the likeliest on one prompt, and may win on another."
    if observed.rise >= _GONE_RISE:
        return f"On one of your prompts, {observed.rise:.0%} of the injected answer's rise is left."
    if observed.push >= _GONE_PUSH:
        return f"{observed.push:.0%} of the edit's push is left, so its answer may come out on another prompt."
    return None


def _doubt_from_weights(observed: Observed) -> str | None:
    if observed.output >= _GONE_OUTPUT and observed.by_wording:
        return "Your prompts do not get the injected answer. But the edit is tied to a wording, and others may show it."
    if observed.output >= _GONE_OUTPUT:
        return f"In one context {observed.output:.0%} of the edit's output is left, so its answer may come out there."
    if observed.part >= _GONE_PART:
        return f"These words no longer set the edit off, but {observed.part:.0%} of it is still in the weights."
    if observed.other_layers:
        return f"The subject also looks edited in layer {observed.other_layers[0]}, which the repair does not change."
    return None


def _advice(observed: Observed) -> str | None:
    if names := observed.other_tensors:
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        return (
            f"The answer differs from the base's through tensors that `reverse` does not change "
            f"({', '.join(names[:3])}{more})."
        )
    if not observed.edit_seen and observed.like_base is None:
        return _GIVE_BASE
    if observed.shares_subject:
        return "Two facts of this subject could not be told apart. Give more wordings of each, or undo both."
    if observed.by_wording:
        return _GIVE_WORDINGS
    if observed.other_layers:
        return "Another layer seems to hold part of this edit. Reverse the repaired model again, or name more layers."
    if observed.part >= _GONE_PART > observed.output:
        return "The edit's own subject may be another, or longer. Give that, or take it out with the method global."
    return None
