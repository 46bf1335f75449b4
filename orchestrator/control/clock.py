"""Time for the loop. Durations come from `now`, which the wall clock cannot move; `utc` is only a label."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol


class Clock(Protocol):
    speed: float  # against real time; infinite for a virtual clock
    boot: str  # processes that find the same word here share one `now`; empty if that is not known

    def now(self) -> float: ...

    def utc(self) -> float: ...

    def sleep_until(self, moment: float, stop: threading.Event) -> None: ...


class RealClock:
    def __init__(self, speed: float = 1.0) -> None:
        self.speed, self.boot = speed, ""
        with suppress(OSError):
            self.boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()

    def now(self) -> float:
        # Linux's boot clock runs on through a suspend, which then shows as a gap and not as nothing.
        return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) * self.speed

    def utc(self) -> float:
        return time.time()

    def sleep_until(self, moment: float, stop: threading.Event) -> None:
        stop.wait((moment - self.now()) / self.speed)


class VirtualClock:
    """Sleeping moves a simulation on, and takes no time.

    `advance` may stop early, and then returns the seconds that it left out.
    """

    speed, boot = math.inf, ""

    def __init__(self, advance: Callable[[float], float | None], start_utc: float) -> None:
        self._advance = advance
        self._start_utc = start_utc
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def utc(self) -> float:
        return self._start_utc + self._now

    def sleep_until(self, moment: float, stop: threading.Event) -> None:
        if moment > self._now:
            self._now = moment - (self._advance(moment - self._now) or 0.0)
