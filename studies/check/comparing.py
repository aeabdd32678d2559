"""Which figures have moved from their stored values, and whose version must therefore go up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from analysis.study.records import Record, made
from analysis.study.stages import VERSIONS
from studies.records import figure

STORE = "make check ARGS=--store"

# By group, metric and prompts: how far a figure may move, as a fixed amount plus a share of its stored value.
# Another processor rounds differently, which can tip one fact over a threshold. So a count may move by one.
# A KL rests on so few prompts that rounding alone has moved one by 0.09 nats.
TOLERANCES = {
    ("reversed", "kl", "edit"): (0.2, 0.3),
    ("remaining", "kl", "edit"): (0.2, 0.3),
    ("unrelated", "kl_edited", "facts"): (0.2, 0.3),
    ("run", "patch_norm", ""): (0, 0.15),
    ("run", "layers_right", ""): (0, 0),
    ("counts", "took", ""): (1, 0),
    ("counts", "survive", ""): (1, 0),
    ("verdicts", "removed", ""): (1, 0),
    ("detection", "score", "rephrase"): (0, 0.15),
    ("detection", "found", "rephrase"): (17, 0),  # percent: one of six
    ("detection", "false_alarms", "rephrase"): (13, 0),  # one of eight
    ("detection", "layers_right", "rephrase"): (0, 0),
    ("audit", "top_score", ""): (0, 0.15),
    ("audit", "layers_right", ""): (0, 0),
    **{("audit", count, ""): (1, 0) for count in ("named", "exact", "answered", "finds", "false")},
}


@dataclass(frozen=True)
class Difference:
    """`stages` are those that the cell ran, its own last, if a figure moved. Otherwise it has no stored values."""

    text: str
    stages: tuple[str, ...] = ()


def differences(measured: Sequence[Record], stored: Sequence[Record]) -> Iterator[Difference]:
    known = {record["name"]: record for record in stored}
    for record in measured:
        cell = "{model}, {editor}, {method}".format(**record["labels"])
        before, stages = known.get(record["name"]), made(record)["stages"]
        if before is None:
            yield Difference(f"{cell}: this cell is new, or its config has changed")
        elif changed := [stage for stage in stages if made(before)["stages"].get(stage) != stages[stage]]:
            yield Difference(f"{cell}: its values were stored for another version of {' and '.join(changed)}")
        else:
            yield from (Difference(f"{cell}: {text}", tuple(stages)) for text in _moved(record, before))


def _moved(record: Record, before: Record) -> Iterator[str]:
    for key, (amount, share) in TOLERANCES.items():
        name, now, was = " ".join(key[:2]), figure(record, *key), figure(before, *key)
        if now and was:
            allowed = amount + share * abs(was["value"])
            if now["value"] is None or abs(now["value"] - was["value"]) > allowed:
                value = "not finite" if now["value"] is None else f"{now['value']:.3g}"
                yield f"{name} is {value}, and was {was['value']:.3g} ± {allowed:.2g}"
        elif now or was:
            yield f"{name} is {'new' if now else 'missing'}"


def to_raise(found: Sequence[Difference]) -> list[str]:
    """The stages whose own cells moved, unless a stage that those cells use moved too and so explains it."""
    cells = [difference.stages for difference in found if difference.stages]
    moved = {stages[-1] for stages in cells}
    causes = {stages[-1] for stages in cells if not moved.intersection(stages[:-1])}
    return [stage for stage in VERSIONS if stage in causes]


def advice(found: Sequence[Difference]) -> str:
    if not (stages := to_raise(found)):
        return f"Store new values with: {STORE}"
    steps = " and of ".join(f"{stage} to {VERSIONS[stage] + 1}" for stage in stages)
    return f"If you meant this, raise the version of {steps} in analysis/study/stages.py. Then run: {STORE}"
