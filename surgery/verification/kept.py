"""Whether the facts to keep still get their answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

from jaxtyping import Float
from torch import Tensor

from surgery.evidence.estimates import estimate_edits, share_of
from surgery.evidence.remains import taken_away
from surgery.facts.fact import Fact
from surgery.keys.contexts import NEUTRAL_ENDINGS, VERDICT_CONTEXT
from surgery.model.network import Network
from surgery.scoring.answers import Answer, Reader, Reading, grouped, has_moved, read_answers, taken_by_repair
from surgery.scoring.metrics import kl_divergence, last_token
from surgery.verification.asking import answers_to, continued
from surgery.weights.low_rank import LowRank

_PROBES = NEUTRAL_ENDINGS[1::2]
_STILL = 0.5  # Taking an edit out moves neutral prompts about its subject by more nats than this, on average.
_ERASED = 0.5  # With half of it gone, an edit seldom gives its answer.


@dataclass(frozen=True)
class Kept:
    """What became of one fact that was to stay.

    Attributes:
        subject: The fact's subject.
        prompt: Its main prompt.
        before: How the edited model continues that prompt.
        after: How the repaired model does.
        kl: The mean KL between the two, in nats, over the fact's prompts and four that a reversal does not see.
        held: Every prompt that got the fact's injected answer still does, and has lost no other words that may be
            that answer. If none showed one, the model still continues each prompt as before, but for near ties, `kl`
            is small, and the subject's output is mostly left.
        reason: Why it did not hold. The cause may lie in a rephrase or in the weights, which `after` does not show.
    """

    subject: str
    prompt: str
    before: str
    after: str
    kl: float
    held: bool
    reason: str | None = None


@dataclass(frozen=True)
class KeptBefore:
    """The facts to keep, as the edited model answers them. `erased` numbers those whose output is taken away."""

    facts: Sequence[Fact]
    texts: list[list[str]]
    answers: list[list[Answer]]
    logits: list[Float[Tensor, "prompt vocab"]]
    erased: set[int]

    @classmethod
    def of(
        cls, network: Network, facts: Sequence[Fact], unedited: Reader, changes: Mapping[int, LowRank]
    ) -> "KeptBefore":
        answers = answers_to(network, facts, unedited)
        # Where no prompt shows an edit, only the weights can tell that it is gone.
        unshown = [at for at, group in enumerate(answers) if changes and not any(one.is_shown for one in group)]
        erased = set()
        if unshown:
            estimate = estimate_edits(network, [facts[at] for at in unshown], sorted(changes), None)
            shares = share_of(taken_away(estimate, changes), estimate.directions)
            erased = set(compress(unshown, (shares > _ERASED).tolist()))
        return cls(facts, continued(network, facts), answers, _logits(network, facts), erased)

    def answers_about(self, subject: str) -> list[Answer]:
        pairs = zip(self.facts, self.answers, strict=True)
        return [answer for fact, group in pairs if fact.subject.casefold() == subject.casefold() for answer in group]

    def compared_with(self, repaired: Network) -> list[Kept]:
        forced = [answer.whole for answers in self.answers for answer in answers]
        readings = grouped(read_answers(repaired, forced), self.answers)
        texts, logits, kept = continued(repaired, self.facts), _logits(repaired, self.facts), []
        for at, fact in enumerate(self.facts):
            kl = float(kl_divergence(self.logits[at], logits[at]).clamp(min=0).mean())
            reason = self._changed_answer(at, repaired, readings[at], texts[at]) or self._unseen_change(at, kl)
            kept.append(Kept(fact.subject, fact.prompt, self.texts[at][0], texts[at][0], kl, reason is None, reason))
        return kept

    def _changed_answer(self, at: int, repaired: Network, readings: list[Reading], texts: list[str]) -> str | None:
        """A sentence on the first prompt of this fact that has lost its answer, if one has."""
        shown = [answer for answer in self.answers[at] if answer.is_shown]
        surest = max(shown, key=lambda answer: answer.edited.log_odds(answer.core), default=None)
        asked = zip(self.facts[at].prompts, self.answers[at], readings, self.texts[at], texts, strict=True)
        for prompt, answer, now, before, after in asked:
            if _has_lost_answer(answer, now, after, surest) or _has_lost_words(repaired, answer, now, after):
                return f"The answer to {prompt!r} was {before.strip()!r}, and is now {after.strip()!r}."
        return None

    def _unseen_change(self, at: int, kl: float) -> str | None:
        """Where no prompt shows an edit, equal answers do not prove that it is still there."""
        if any(answer.is_shown for answer in self.answers[at]):
            return None
        if at in self.erased:
            return "No prompt shows its edit, and the repair takes away most of the output at its subject."
        return None if kl < _STILL else f"No prompt shows its edit, and those about its subject moved by {kl:.2f} nats."


def _has_lost_answer(answer: Answer, now: Reading, text: str, surest: Answer | None) -> bool:
    """`surest` is the fact's clearest injected answer. If no prompt shows one, any change of answer counts."""
    if surest is None:
        return has_moved(answer.edited, now)
    if not answer.is_shown or answer.is_given(now, text):
        return False
    return not (_is_echo(answer, surest) and answer.share_left(now) > _ERASED)


def _has_lost_words(repaired: Network, answer: Answer, now: Reading, text: str) -> bool:
    """Whether the repair takes away words that weigh as much as our guess at the answer, which may be the wrong one."""
    if answer.is_target or not answer.is_held_up:
        return False
    taken = taken_by_repair(repaired.encoder, answer, now)
    return taken.is_held_up and taken.fall > _ERASED * answer.fall and not taken.is_given(now, text)


def _is_echo(answer: Answer, surest: Answer) -> bool:
    """A guess that is not the edit's surest answer, such as a neighbouring year. A near tie can turn it."""
    return not answer.is_target and answer.core_text != surest.core_text


def _logits(network: Network, facts: Sequence[Fact]) -> list[Float[Tensor, "prompt vocab"]]:
    encoder = network.encoder
    groups = [
        [encoder.text(text) for text in fact.prompts]
        + [encoder.plain.text(VERDICT_CONTEXT + fact.subject + ending) for ending in _PROBES]
        for fact in facts
    ]
    return [network.read([last_token(ids) for ids in group]).logits.cpu() for group in groups]
