"""Time and peak memory: of a call, of a call in a process of its own, and of a whole command."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    bytes: int


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median of the repeats."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def apart(work: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """In a new process, whose peak memory is its own. All such processes share one round of imports."""
    context = get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.common", "surgery.checkpoints.loading"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(work, *arguments, **named).result()


def command(*arguments: object, checkout: Path | None = None, must_pass: bool = True) -> tuple[Cost, str]:
    """The cost and the output of a `surgery` command, imports and all. `load MODEL` only loads the model.

    The command runs the code of another `checkout`, if one is given. Without `must_pass`, it may end with the 1 of a
    repair that does not pass, or of an audit that finds an edit.
    """
    with tempfile.NamedTemporaryFile("r") as peak:
        began = time.perf_counter()
        line = [sys.executable, "-m", __name__, peak.name, *map(str, arguments)]
        done = subprocess.run(line, capture_output=True, text=True, cwd=checkout)
        if done.returncode not in ((0,) if must_pass else (0, 1)):
            raise RuntimeError(f"surgery {arguments[0]} ended with {done.returncode}:\n{done.stderr}")
        return Cost(time.perf_counter() - began, int(peak.read())), done.stdout


def present_bytes() -> int:
    return psutil.Process().memory_info().rss


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if not status.exists():  # no high-water mark on this system, so the present size stands in
        return present_bytes()
    return 1024 * int(next(line for line in status.read_text().splitlines() if line.startswith("VmHWM")).split()[1])


def _run_command() -> None:
    # The command reports its own peak, since the one that its parent is told includes the parent's.
    import surgery.cli

    peak = Path(sys.argv.pop(1))
    try:
        if sys.argv[1] == "load":
            surgery.load(sys.argv[2], device="cpu")
        else:
            surgery.cli.main()
    finally:
        peak.write_text(str(peak_bytes()))


if __name__ == "__main__":
    _run_command()
