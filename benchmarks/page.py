"""The benchmark's tables in docs/performance.md: one for each machine."""

import re
from collections.abc import Sequence

_BLOCK = re.compile(r"(?<=<!-- benchmark -->\n).*?(?=<!-- end -->)", re.DOTALL)
_HEAD = ("| work | against | ours | ratio |", "|---|---|---|---|")


def heading(machine: str) -> str:
    return "\n".join([f"Measured on {machine}.", "", *_HEAD])


def with_rows(page: str, machine: str, rows: Sequence[str]) -> str:
    """The page with `rows` in this machine's table. They replace the rows for the same work, on whichever machine."""
    fresh = {_work(row): row for row in rows}

    def merged(block: re.Match[str]) -> str:
        tables: dict[str, dict[str, str]] = {}
        for name, body in re.findall(r"Measured on (.+)\.\n\n((?:\|.*\n)+)", block[0]):
            old = {_work(row): row for row in body.splitlines()[len(_HEAD) :]}
            tables[name] = {work: row for work, row in old.items() if name == machine or work not in fresh}
        tables.setdefault(machine, {}).update(fresh)
        return "\n".join("\n".join([heading(name), *table.values(), ""]) for name, table in tables.items() if table)

    return _BLOCK.sub(merged, page)


def _work(row: str) -> str:
    return row.split("|")[1]
