"""What the benchmarks share."""

import re
import subprocess
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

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
    """Run the real command to its end."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    peak_kb = 0
    while process.poll() is None:
        # Not `ru_maxrss`, which starts from the size of the process that forked it.
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            peak_kb = int(found[1])
        time.sleep(0.05)
    assert process.returncode == 0, arguments
    return Usage(time.perf_counter() - start, peak_kb * 1024 / 1e6)


@cache
def full_rehearsal(scratch: Path):
    """The database of the whole aging campaign, and what making it took."""
    db = scratch / "aging.db"
    return db, usage_of("rehearse", ROOT / "schedules" / "aging.yaml", "--db", db)
