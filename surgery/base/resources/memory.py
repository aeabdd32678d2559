"""How much memory this process can still get. Every figure errs on the high side, so that a refusal is sure."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from surgery.base.errors import SurgeryError
from surgery.base.resources.sizes import size_setting, spell_size

MEMORY_VARIABLE = "LENS_SURGERY_MEMORY"
# For cgroups of version 2 and 1: the file of the limit, and the statistic for memory that cannot be given back.
_CGROUP_FILES = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def check_memory(needed: float, what: str, advice: str, on_device: float | None = None) -> None:
    """Refuse what cannot fit. `on_device` is a GPU's free memory, to be used in place of the machine's."""
    free = size_setting(MEMORY_VARIABLE)
    if free is None:
        free = available_memory() if on_device is None else on_device
    if needed > free:
        raise SurgeryError(
            f"{what} needs at least {spell_size(needed)} of memory, and {spell_size(free)} are available. "
            f"{advice} To try all the same, set {MEMORY_VARIABLE}=unlimited."
        )


def available_memory(root: Path = Path("/")) -> float:
    machine = psutil.virtual_memory()
    # macOS compresses or swaps out all but its wired memory on demand, and counts none of that as available.
    free = machine.total - getattr(machine, "wired", 0) if sys.platform == "darwin" else machine.available
    return max(0, min(min([free, *_cgroup_rooms(root)]) + _free_swap(), _address_space()))


def _free_swap() -> int:
    try:
        return psutil.swap_memory().free
    except (OSError, RuntimeError, psutil.Error):  # on Windows, when its performance counters are switched off
        return 0


def _address_space() -> float:
    """What `ulimit -v` leaves."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    limit = (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _cgroup_rooms(root: Path) -> Iterator[int]:
    """What is left under each limit that a container or a job scheduler has set."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, held = _CGROUP_FILES[controller]
        for level in (own := Path(group.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controller / level
            try:
                statistics = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                yield int((folder / limit).read_text()) - int(statistics.get(held, 0))
            except (OSError, ValueError):  # no such group in this container, or its limit is "max"
                continue
