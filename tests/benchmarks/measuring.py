"""What the benchmarks share."""

import re
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

from tests.support import COMMAND, ROOT


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    beside: str
    result: str
    target: str
    met: bool


@dataclass(frozen=True)
class Usage:
    wall_s: float
    peak_mb: float


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(times, *works):
    """The shortest time of each. They take turns, so that a busy moment falls on all alike."""
    return [min(each) for each in zip(*([timed(work) for work in works] for _ in range(times)), strict=True)]


def usage_of(*arguments):
    """Run the real command to its end. Its memory includes that of the processes it starts."""
    start = time.perf_counter()
    process = psutil.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    peak_kb = 0
    while process.poll() is None:
        # Not `ru_maxrss`, which starts from the size of the process that forked it.
        with suppress(psutil.Error, OSError):
            texts = [Path(f"/proc/{each.pid}/status").read_text() for each in (process, *process.children())]
            peak_kb = max(peak_kb, sum(map(int, re.findall(r"VmHWM:\s*(\d+)", "".join(texts)))))
        time.sleep(0.1)
    assert process.returncode == 0, arguments
    return Usage(time.perf_counter() - start, peak_kb * 1024 / 1e6)


@cache
def full_rehearsal(scratch: Path):
    """The database of the whole aging campaign, and what making it took."""
    db = scratch / "aging.db"
    return db, usage_of("rehearse", ROOT / "schedules" / "aging.yaml", "--db", db)
