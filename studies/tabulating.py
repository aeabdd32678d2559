"""From records to the Markdown tables between a page's markers."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from analysis.study.records import OLDER, Record, older
from studies.records import figure

Records = Sequence[Record]
Rows = Iterator[Iterable[object]]

# These are the four groups of prompts on which the paper scores a reversal.
SIDES = {
    "reversed, rephrase": ("reversed", "rephrase"),
    "reversed, edit prompt": ("reversed", "edit"),
    "remaining, rephrase": ("remaining", "rephrase"),
    "remaining, edit prompt": ("remaining", "edit"),
}


def where(records: Records, **wanted: object) -> list[Record]:
    """The records whose labels have these values. A dict or a tuple stands for any of its members."""
    allowed = {label: value if isinstance(value, dict | tuple) else [value] for label, value in wanted.items()}
    return [one for one in records if all(one["labels"][label] in values for label, values in allowed.items())]


def mean_of(records: Records, group: str, metric: str, prompts: str = "") -> float:
    """A record that lacks the figure counts as zero."""
    return sum(row["value"] for one in records if (row := figure(one, group, metric, prompts))) / max(1, len(records))


def count_of(records: Records, group: str, metric: str) -> int:
    return round(mean_of(records, group, metric) * len(records))


def marked(text: object, records: Records) -> str:
    """With the mark of an older result, if one of the records is."""
    return f"{text} {OLDER}" if any(map(older, records)) else str(text)


def out_of(records: Records, group: str, part: str, whole: str | None) -> str:
    """With no `whole`, each record counts as one."""
    total = count_of(records, group, whole) if whole else len(records)
    return marked(f"{count_of(records, group, part)}/{total}", records) if records else "not run"


def agreement_and_kl(records: Records, group: str, prompts: str) -> str:
    agreement, kl = (mean_of(records, group, metric, prompts) for metric in ("agreement", "kl"))
    return marked(f"{agreement:.0f}/{kl:.2f}", records) if records else "not run"


def markdown(rows: Iterable[Iterable[object]]) -> str:
    head, *body = (list(map(str, row)) for row in rows)
    lines = [f"| {' | '.join(row)} |" for row in (head, *body)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def with_blocks(page: str, blocks: Mapping[str, str]) -> str:
    """Each block replaces what stands between `<!-- table: NAME -->` and `<!-- end -->`."""
    markers = rf"(<!-- table: ({'|'.join(blocks)}) -->).*?(<!-- end -->)"
    return re.sub(markers, lambda found: f"{found[1]}\n{blocks[found[2]]}\n{found[3]}", page, flags=re.DOTALL)
