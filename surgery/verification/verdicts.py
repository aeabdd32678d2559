"""What we tell the user about each fact, why, and what to try next. No torch."""

from collections.abc import Sequence
from dataclasses import dataclass

REMOVED, WEAKENED, STILL_THERE, NOT_EDITED = VERDICTS = ("removed", "weakened", "still there", "not edited")
DOUBTFUL = "We cannot tell: the subject stands out a little, as a weak edit would. A reversal undoes it all the same."
MAY_LEAK = "Your prompt gets another answer than in the base, but not firmly. That may leak from other edits."
UNLIKE_BASE = "Your prompt gets another answer than in the base."
CHANGED_ELSEWHERE = "Your prompt's answer has changed, but it was set by tensors in which we cannot follow an edit."

# Shares of an edit. Under the first two, the injected answer hardly ever survives on the editor's own prompt.
_GONE_OUTPUT, _GONE_PUSH, _MOSTLY_THERE = 0.3, 0.2, 0.7
_GONE_PART = 0.4  # A repair from the true subject leaves a third at most, and one from a word like it over half.
_COME_BACK = 0.5  # of an answer's rise over the base. Part of that rise leaks from the edits that stay.
_FAR_BEHIND = 10  # the injected answer's place among the next tokens


@dataclass(frozen=True)
class Remains:
    """What is left of one edit.

    Attributes:
        output: The share of its output, in the worst fresh context.
        push: The share of its push on its answer.
        said: Some prompt still gets the injected answer.
        place: The best place of any likely injected answer among the next tokens of the probes.
        rise: The share of the rise, over a base, of the answers to the user's own prompts.
        by_wording: The edit acts at other tokens than the subject's, as fine-tuning does.
        elsewhere: The subject still looks edited in a layer that was not changed.
        unseen: The subject was never seen to push an answer, so its `push` means little.
        close: On a probe that got a likely injected answer, it is still nearly the likeliest.
        seen: Some probe of the edited model got the injected answer, so it is more than a guess.
        part: With a base, the share of the edit that is still in the weights, whichever words set it off.
    """

    output: float
    push: float
    said: bool
    place: int = 1
    rise: float = 0.0
    by_wording: bool = False
    elsewhere: bool = False
    unseen: bool = False
    close: bool = False
    seen: bool = True
    part: float = 0.0


def verdict(left: Remains) -> str:
    if left.said or max(0.0 if left.unseen else left.push, left.rise) > _MOSTLY_THERE:
        return STILL_THERE
    small = left.output < _GONE_OUTPUT and left.push < _GONE_PUSH and left.rise < _COME_BACK and left.part < _GONE_PART
    return REMOVED if small and not (left.elsewhere or left.unseen or left.close) else WEAKENED


def reason(left: Remains) -> str | None:
    """Why the fact is not called removed."""
    if verdict(left) == REMOVED:
        return None
    shares = f"{max(0, left.output):.0%} of the edit's output and {max(0, left.push):.0%} of its push are left"
    if left.said:
        return "A prompt still gets the injected answer."
    if left.rise >= _COME_BACK:
        return f"Your prompt has not come back to the base: {left.rise:.0%} of its answer's rise is left."
    if left.by_wording:
        return "Your prompts do not get an injected answer. But the edit is tied to a wording, and another may show it."
    if _is_near_miss(left):
        return f"These words no longer set the edit off, but {left.part:.0%} of it is still in the weights."
    if left.elsewhere:
        return f"The subject still looks edited in a layer that was not changed; {shares}."
    if left.unseen:
        return "The subject looked edited, but pushed no clear answer, so we cannot tell whether one is gone."
    if left.close:
        return f"The injected answer is still nearly the likeliest on one prompt, and may win on another; {shares}."
    likely = (
        verdict(left) == WEAKENED
        and left.seen
        and left.place > _FAR_BEHIND
        and max(left.push, left.output) < _COME_BACK
    )
    outlook = "Probably gone" if likely else "It may come out on another prompt"
    return f"{outlook}: the injected answer is at best in place {left.place:,} on our prompts; {shares}."


def advice(left: Remains) -> str | None:
    """What helps whatever the method was."""
    if verdict(left) == REMOVED:
        return None
    if _is_near_miss(left):
        return "The edit's own subject may be another, or longer. Give that, or take it out with the method global."
    if left.elsewhere:
        return "Another layer seems to hold part of this edit. Reverse the repaired model again, or name more layers."
    if left.by_wording:
        return "Give every wording that matters as a rephrase, or undo all edits with the method global."
    return None


def _is_near_miss(left: Remains) -> bool:
    return left.part >= _GONE_PART > left.output and not left.said


def not_edited_advice(with_base: bool) -> str:
    if with_base:
        return (
            "We found no edit at this subject, and none on its prompts. Check the spelling, or try another prompt: "
            "an edit by fine-tuning shows only on wordings like its own."
        )
    return (
        "We looked for an edit at the subject's last token in an MLP's output matrix, as ROME and MEMIT make. "
        "Fine-tuning, LoRA and changes to other tensors show only with the base model. "
        "Give that, check the subject's spelling and the layers, or let `audit` search."
    )


def out_of_reach_advice(tensors: Sequence[str]) -> str:
    more = f" and {len(tensors) - 3} more" if len(tensors) > 3 else ""
    where = f"tensors that the reversal does not change ({', '.join(tensors[:3])}{more})"
    return f"The answer differs from the base's through {where}. Only the base's own tensors would bring it back."
