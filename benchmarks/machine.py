"""The machine that a figure was measured on."""

import platform
import re
from pathlib import Path

import torch

from surgery.model.onednn import has_fast_bfloat16


def processor() -> str:
    vectors, native = torch.backends.cpu.get_cpu_capability(), "with" if has_fast_bfloat16() else "without"
    kind = f"{platform.machine()}, {vectors}, {native} bfloat16 products"
    return f"{_name()} ({kind}) under torch {torch.__version__}"


def _name() -> str:
    """With the family, since a virtual machine gives one name to processors that differ threefold in speed.

    Family 23 of AMD is Zen 1 and 2, and family 25 is Zen 3 and 4.
    """
    about = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.+)$", about.read_text(), re.MULTILINE)) if about.exists() else {}
    name = fields.get("model name", platform.processor())
    return f"{name}, family {fields['cpu family']}" if "cpu family" in fields else name
