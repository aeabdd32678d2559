"""Putting tables that were just measured into a page of the docs."""

from collections.abc import Mapping, Sequence

import torch

from analysis.study.machine import commit, processor
from studies.origins import origin
from studies.records import ROOT
from studies.tabulating import markdown, with_blocks
from surgery.base import versions, write_text


def put_tables(page: str, tables: Mapping[str, Sequence[Sequence[str]]]) -> None:
    """Each replaces what stands between `<!-- table: NAME -->` and `<!-- end -->`. Its first row is the header."""
    made = {"commit": commit(), "versions": versions(), "processor": processor(torch.device("cpu"))}
    blocks = {name: markdown(rows) for name, rows in tables.items()} | {"origin": origin([made])}
    file = ROOT / "docs" / page
    write_text(file, with_blocks(file.read_text(encoding="utf-8"), blocks))
