"""What a LoRA or a fine-tune has taught. It acts in any matrix and at any token, so only a base shows it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from surgery.checkpoints.origin import is_adapter
from surgery.comparison import Comparison
from surgery.detection.edit_sites import OUTSTANDING, RAISED
from surgery.detection.pushed_answers import PUSHED, pushed_off_base
from surgery.evidence.evidence import FactEvidence
from surgery.model.network import Network
from surgery.model.sites import Site
from surgery.model.tokens import Prompt
from surgery.scoring.answers import Reading
from surgery.weights.low_rank import LowRank
from surgery.weights.trial import passes_without


def with_causes(network: Network, rows: Sequence[FactEvidence], changes: Mapping[Site, LowRank]) -> list[FactEvidence]:
    """Why the answers differ from the base's: through these changes at the subject or elsewhere, or other tensors."""
    prompts = [answer.prompt for row in rows for answer in row.answers if answer.is_held_up]
    readings = zip(*(_read_without(network, prompts, changes, where) for where in (False, True)), strict=True)
    explained = []
    for row in rows:
        for answer in (answer for answer in row.answers if answer.is_held_up):
            edited = answer.edited.log_odds(answer.core)
            off_at_subject, off = (reading.log_odds(answer.core) for reading in next(readings))
            in_reach = edited - off >= answer.fall / 2
            stays = 1 - (edited - off_at_subject) / answer.fall
            row = replace(
                row,
                # What leaks from other edits is seldom likelier than all other answers together.
                edited=row.edited or (in_reach and edited > 0),
                by_wording=row.by_wording or (in_reach and off_at_subject - off > edited - off_at_subject),
                wording_rise=max(row.wording_rise, off_at_subject - off),
                leak=max(row.leak, stays if stays < 0.5 else 0.0),  # More than half is the edit itself.
                out_of_reach=row.out_of_reach or not in_reach,
            )
        explained.append(row)
    return explained


def needs_every_site(network: Network, rows: Sequence[FactEvidence], base: Comparison) -> bool:
    """Whether edits of the MLP output matrices at subjects fail to explain these facts."""
    if not rows:
        return not base.edits
    if is_adapter(network.model) and not base.patch:
        return True
    if not (chosen := [row for row in rows if row.pushed]):
        return base.is_trained
    if base.is_trained and any(row.out_of_reach and row.is_sure for row in rows):
        return True
    rank = max((len(change.values) for change in base.edits.values()), default=0)
    if not base.is_trained and rank <= sum(row.score > OUTSTANDING for row in chosen):
        return False  # The change has no room for more than these subjects' edits.
    tied = [(row, row.pushed.push) for row in chosen if row.by_wording and row.pushed]
    # An unsure answer proves little where the subject has a plain edit of its own.
    likely = sum(row.is_sure or (push < 2 * PUSHED and row.score < OUTSTANDING) for row, push in tied)
    # Among many edits at subjects, a few prompts look like this by chance. A fine-tuning makes most of them do so.
    return 2 * likely >= len(chosen) or any(row.is_sure and push < PUSHED for row, push in tied)


def taught(
    network: Network, rows: Sequence[FactEvidence], base: Comparison, changes: Mapping[Site, LowRank]
) -> list[FactEvidence]:
    """A row for each fact, from its answers alone. All get a push, since a prompt may not show what was taught."""
    rows = with_causes(network, [FactEvidence(row.fact, row.before, row.answers) for row in rows], changes)
    pushes, scores = pushed_off_base(network, [row.fact for row in rows], lambda: base.as_base(network))
    found = []
    for row, pushed, score in zip(rows, pushes, scores, strict=True):
        stands_out = score > OUTSTANDING and pushed.push > PUSHED
        # A fine-tune spreads its answers to other names of their kind, but is seldom sure of them there.
        edited = row.is_sure or stands_out
        # A fact that sits at its subject shows on neutral prompts too, and on the user's own.
        at_subject = row.shows_answer and score > RAISED and pushed.push > PUSHED
        by_wording = row.by_wording or ((edited or row.shows_answer) and not (at_subject and stands_out))
        row = replace(row, score=score, edited=edited, doubtful=row.shows_answer and not edited)
        found.append(replace(row, by_wording=by_wording, at_subject=at_subject).with_push(pushed))
    return found


def _read_without(
    network: Network, prompts: Sequence[Prompt], changes: Mapping[Site, LowRank], everywhere: bool
) -> list[Reading]:
    """With the changes taken out at every token, or only at the subject's."""
    rows = [
        prompt.row(True) if everywhere else replace(prompt.row(), marks=(*prompt.subject, *prompt.mentions))
        for prompt in prompts
    ]
    found = {}
    for batch, logits in passes_without(network, rows, changes):
        for at, part in zip(batch, logits.split([len(rows[at].reads) for at in batch]), strict=True):
            found[at] = Reading.of(part, prompts[at].target)
    return [found[at] for at in range(len(rows))]
