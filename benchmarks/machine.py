"""The machine that a figure was measured on."""

import platform
import re
from pathlib import Path

import torch

from surgery.model.onednn import has_fast_bfloat16


def processor() -> str:
    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", about.read_text()) if about.exists() else None
    vectors, native = torch.backends.cpu.get_cpu_capability(), "with" if has_fast_bfloat16() else "without"
    kind = f"{platform.machine()}, {vectors}, {native} bfloat16 products"
    return f"{named[1] if named else platform.processor()} ({kind}) under torch {torch.__version__}"
