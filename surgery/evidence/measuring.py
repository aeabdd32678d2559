"""`measure`: the layers that hold the facts' edits, which facts have one, and what each edit reads and writes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

from surgery.base.choices import parse_layers
from surgery.base.errors import shown, warn
from surgery.checkpoints.finite import check_finite
from surgery.comparison import Comparison, check_comparable, site_changes
from surgery.detection.edit_sites import OUTSTANDING, RAISED
from surgery.detection.examination import Examination
from surgery.detection.pushed_answers import PUSHED, PushedAnswer, measured_against, read_pushed
from surgery.evidence.estimates import estimate_edits
from surgery.evidence.evidence import Evidence, FactEvidence
from surgery.evidence.fine_tunes import needs_every_site, taught, with_causes
from surgery.evidence.unedited import as_unedited, can_run, unedited_reader
from surgery.facts.fact import Fact
from surgery.model.network import Network
from surgery.model.sites import Site
from surgery.scoring.answers import answers_about

Choice = Literal["edited", "edited or all", "all"]
Layers = int | Iterable[int] | str | None

_SPILL = 0.1  # An edit moves the keys above it, so other layers get up to this share of its score for nothing.


def named_layers(network: Network, layers: Layers) -> list[int] | None:
    """Check a `layers` argument. None stands for "find them"."""
    if layers is None or (isinstance(layers, str) and layers == "auto"):
        return None
    return network.layers(parse_layers(layers) if isinstance(layers, str) else layers)


def measure(
    network: Network,
    facts: Sequence[Fact],
    base: Comparison | None = None,
    layers: Layers = None,
    likely_layers: Sequence[int] = (),
    rank: int | None = None,
    choose: Choice = "edited",
    progress: bool = False,
    any_site: bool = True,
) -> Evidence:
    """It never reads a target.

    `likely_layers` replace the search where no `layers` are named and no base shows them. With a `rank`, the edits are
    taken to lie in that many top components. `choose` says which facts get an estimate. Without `any_site`, even a
    fine-tune is taken for edits of the MLP output matrices.
    """
    check_finite(network.model)
    facts, named = [fact.unanswered() for fact in facts], named_layers(network, layers)
    changes = base.edits if base else None

    # Find the layers. A base shows them, and else the subjects do.
    examination = Examination.of(network, facts, changes, progress) if facts and changes != {} else None
    if examination and changes is None:
        found = network.layers(likely_layers) if likely_layers else examination.edited_layers()
        found = sorted({*found, *examination.lone_layers(found)})
        chosen_layers, centres = named or found, examination.scorer.centres
    else:
        found = sorted(changes or ())
        chosen_layers, centres = [layer for layer in found if named is None or layer in named], {}

    # Find each prompt's answer, and what holds it up.
    answers = answers_about(network, facts, unedited_reader(network, chosen_layers, centres, base))
    rows = [FactEvidence(fact, group[0].continuation, group) for fact, group in zip(facts, answers, strict=True)]
    _warn_of_a_forgotten_template(network, rows)
    if changes is not None:
        rows = with_causes(network, rows, {Site(layer): changes[layer].matrix for layer in chosen_layers})

    # Choose the facts that have an edit, and estimate what those write.
    if examination and chosen_layers:
        rows = _examined(examination, rows, chosen_layers, choose)
    has_base_answers = base is not None and can_run(network, base, chosen_layers)
    is_fine_tune = base is not None and has_base_answers and needs_every_site(network, rows, base)
    if base and is_fine_tune and any_site:
        check_comparable(network, base)
        whole = site_changes(network, base)
        if fine_tune := {site: change for site, change in whole.items() if named is None or site.layer in named}:
            chosen_layers, found = (sorted({site.layer for site in sites}) for sites in (fine_tune, whole))
            rows = taught(network, rows, base, fine_tune)
            return Evidence(chosen_layers, found, rows, None, None, {}, has_base_answers, fine_tune)
    chosen = [row for row in rows if row.pushed]
    estimate = estimate_edits(network, [row.fact for row in chosen], chosen_layers, changes, rank) if chosen else None
    rows = [replace(row, by_wording=row.by_wording and is_fine_tune) for row in rows]
    if base and chosen:
        with as_unedited(network, base, chosen_layers) as original:
            pushes = iter(measured_against(original, [row.pushed for row in rows if row.pushed]))
        rows = [replace(row, pushed=next(pushes)) if row.pushed else row for row in rows]
    return Evidence(chosen_layers, found, rows, estimate, changes, centres, has_base_answers)


def _warn_of_a_forgotten_template(network: Network, rows: list[FactEvidence]) -> None:
    encoder = network.encoder
    ended = [row.fact.prompt for row in rows if row.answers[0].whole.target == (encoder.tokenizer.eos_token_id,)]
    if ended and encoder.templated and not encoder.chat:
        warn(f"The model ends its text right after {shown(ended[0])}. If that is a message, add --chat (chat=True).")


def _examined(
    examination: Examination, rows: list[FactEvidence], layers: list[int], choose: Choice
) -> list[FactEvidence]:
    """The rows with their scores, and with the pushes of those that are chosen."""
    answered = {at for at, row in enumerate(rows) if row.shows_answer}
    scorer, scores, marked = examination.scorer, examination.scores(layers), examination.edited(layers, answered)
    edited = [is_marked or row.edited for is_marked, row in zip(marked, rows, strict=True)]

    def pushes(numbers: list[int]) -> dict[int, PushedAnswer]:
        facts = [rows[at].fact for at in numbers]
        return dict(zip(numbers, read_pushed(scorer.network, facts, layers, scorer.without_edits), strict=True))

    cleared = examination.cleared(layers, edited)
    pushed = pushes([at for at in range(len(rows)) if choose == "all" or at not in cleared])
    # Where a base's change fills its layers, ordinary keys lie nearly within it, and no score can be high.
    crowded = scorer.is_crowded(layers)
    doubtful = {
        at
        for at, answer in pushed.items()
        if not edited[at] and at not in cleared and (crowded or answer.strongest > PUSHED or at in answered)
    }
    chosen = {at for at in pushed if choose == "all" or edited[at] or at in doubtful}
    if choose == "edited or all" and not chosen:
        pushed |= pushes([at for at in range(len(rows)) if at not in pushed])
        chosen = set(pushed)

    examined = []
    for at, (row, by_layer) in enumerate(zip(rows, examination.by_layer.amax(1).tolist(), strict=True)):
        others = _other_layers(dict(zip(scorer.layers, by_layer, strict=True)), layers, scores[at])
        row = replace(row, score=scores[at], edited=edited[at], doubtful=at in doubtful, other_layers=others)
        examined.append(row.with_push(pushed[at]) if at in chosen else row)
    return examined


def _other_layers(scores: dict[int, float], layers: list[int], inside: float) -> list[int]:
    """Those outside `layers` in which a subject stands out. Editors write neighbouring layers, so these need less."""
    neighbours = {layer + step for layer in layers for step in (-1, 1)}
    bars = {layer: RAISED + 1 if layer in neighbours else OUTSTANDING for layer in scores if layer not in layers}
    return [layer for layer, bar in bars.items() if scores[layer] > max(bar, _SPILL * inside)]
