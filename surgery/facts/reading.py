"""A fact file as checked facts, with every fault reported at once."""

from collections import Counter, defaultdict

from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike
from surgery.facts.fact import Fact
from surgery.facts.layouts import facts_in
from surgery.facts.records import read_records

MAX_FACTS = 500_000


def read_facts(
    path: PathLike, *, skip_invalid: bool = False, encoding: str | None = None, need_targets: bool = False
) -> list[Fact]:
    """Read JSON, JSON Lines, CSV, TSV or xlsx, in any of the layouts in docs/input.md.

    Unusable records are all listed in one error, or in one warning with `skip_invalid`. With `need_targets`, a record
    without a new target is unusable. `encoding` names a code page that cannot be told from the file.
    """
    records = read_records(path, encoding)
    placed: list[tuple[str, Fact]] = []
    faults, lacking = [], 0
    for record in records:
        if max(len(records), len(placed)) > MAX_FACTS:
            raise SurgeryError(f"{path} has more facts than the limit of {MAX_FACTS:,}.")
        try:
            if record.fault:
                raise SurgeryError(record.fault)
            facts, dropped = facts_in(record.content)
            if need_targets and not all(fact.target_new for fact in facts):
                raise SurgeryError("it has no target_new")
        except SurgeryError as error:
            faults.append(f"\n  {record.place}: {error}")
        else:
            placed += [(record.place, fact) for fact in facts]
            lacking += dropped
    if faults:
        summary = f"{path}: {len(faults)} of {len(records)} records cannot be used"
        if not skip_invalid or not placed:
            advice = "\nMend them, or go on without them with --skip-invalid (skip_invalid=True)." if placed else ""
            raise SurgeryError(f"{summary}:{''.join(faults)}{advice}")
        warn(f"{summary}, and were left out:{''.join(faults)}")
    if not placed:
        raise SurgeryError(f"{path} holds no facts{', or none marked as edited' if records else ''}.")
    if lacking:
        warn(f"{path}: {lacking} rephrases do not contain their subject, and were left out.")
    _report_repeats(path, placed)
    return [fact for _, fact in placed]


def _report_repeats(path: PathLike, placed: list[tuple[str, Fact]]) -> None:
    groups = defaultdict(list)
    for place, fact in placed:
        groups[fact.subject, fact.prompt].append((place, fact.target_new))
    duplicates, conflicts = [], []
    for (_, prompt), group in groups.items():
        targets = Counter(target for _, target in group)
        where = f"{prompt!r} ({', '.join(place for place, _ in group[:4])})"
        duplicates += [where] * (len(group) - len(targets))
        conflicts += [where] * (len(targets.keys() - {None}) > 1)
    if duplicates:
        warn(f"{path}: {len(duplicates)} facts are duplicates, and were kept; such as {duplicates[0]}.")
    if conflicts:
        warn(f"{path}: {len(conflicts)} prompts have conflicting targets, and were kept; such as {conflicts[0]}.")
