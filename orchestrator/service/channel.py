"""One channel of the daemon: a thread that drives its runs, and keeps the battery safe between them."""

import math
import threading
import time

from orchestrator.control.context import RunContext
from orchestrator.control.loop import ControlLoop
from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.view import View, idle_view
from orchestrator.engine.interlocks import SETTLE_S

STALL_S = 60.0  # beyond its poll period
IDLE_POLL_S = 1.0
HOLD_S = 60.0  # before a run that could not be driven is tried again
OVER = ("finished", "aborted")


class Channel:
    """The queues give it a `loop` while it is `free`. Its thread lets go once that run is stored as over."""

    def __init__(self, station: str, name: str, context: RunContext, stop: threading.Event) -> None:
        self.name, self.context = name, context
        self.loop: ControlLoop | None = None
        self.thread = threading.Thread(target=self._work, name=f"channel {name}", daemon=True)
        self._station, self._stop = station, stop
        self._devices, self._holding = ThrottledLog(f"channel {name}"), ThrottledLog(f"channel {name}")
        self._held = "", -math.inf  # why, and until when
        self._simulated: bool | None = None  # until its devices are identified
        self._unverified: list[str] = []
        self._flowing_since = math.inf
        self._idle = idle_view(station, name, None, False)
        self._seen = self._idle, time.monotonic()

    @property
    def view(self) -> View:
        loop = self.loop
        return loop.commit_policy.view if loop else self._idle

    @property
    def stalled(self) -> bool:
        """Every poll makes a new view, also one that fails. So an old view means a stuck thread."""
        if (view := self.view) is not self._seen[0]:
            self._seen = view, time.monotonic()
        return time.monotonic() - self._seen[1] > STALL_S + self.context.poll_s / self.context.clock.speed

    @property
    def free(self) -> bool:
        return self.loop is None and time.monotonic() > self._held[1]

    def hold(self, why: str) -> None:
        """Start nothing for a while. The run stays first in the queue, and can be aborted meanwhile."""
        self._held = why, time.monotonic() + HOLD_S
        self._holding.failed(why)

    def fault_in_chamber(self) -> str:
        loop = self.loop
        detail, until = loop.chamber_fault if loop else ("", -math.inf)
        return (
            f"channel {self.name} shares this chamber: {detail}" if self.context.clock.now() < until else ""
        )

    def _work(self) -> None:
        while not self._stop.is_set():
            if (loop := self.loop) is None:
                self._idle_poll()
                continue
            loop.drive(self._stop, OVER)
            self._simulated = None
            # Until its end is stored, the queues would take the run for unfinished and start it again.
            while not self._stop.is_set() and not self.context.writer.flush(loop.run.id, IDLE_POLL_S):
                self._idle_poll()
                loop.commit_policy.view = dict(loop.commit_policy.view)
            if not self._stop.is_set():
                if loop.machine.state.status not in OVER:
                    self.hold(f"a fault in this program stopped run {loop.run.id}")
                self._idle, self.loop = loop.commit_policy.view, None

    def _idle_poll(self) -> None:
        try:
            view = self._look()
        except Exception as error:  # a fault in one driver must not take the other channels down
            view = idle_view(self._station, self.name, None, self._idle["simulated"], str(error))
            self._simulated = None
        view["still_live"] = view["still_live"] or "; ".join(self._unverified)
        if trouble := view["still_live"] or view["detail"]:
            self._devices.failed(trouble)
        else:
            self._devices.worked()
        why, until = self._held
        self._idle = view | {"detail": why} if time.monotonic() < until else view
        self._stop.wait(max(IDLE_POLL_S / self.context.clock.speed, 0.1))

    def _look(self) -> View:
        """A cycler that restarts comes back charging, whether or not a run is there to see it."""
        bench, now = self.context.bench, self.context.clock.now()
        if self._simulated is None:
            self._unverified = bench.safe()
            self._simulated = any(each.emulated for each in bench.identify().values())
        reading = bench.read()
        flowing = abs(reading.current_a) > 2 * bench.capabilities.current_noise_a
        if flowing or reading.drifted or self._unverified:
            self._unverified = bench.safe()
        self._flowing_since = min(self._flowing_since, now) if flowing else math.inf
        detail = reading.drifted and f"{reading.drifted}; it was switched off"
        view = idle_view(self._station, self.name, reading, self._simulated, detail)
        if now - self._flowing_since >= SETTLE_S:
            view["still_live"] = (
                f"{reading.current_a:.2f} A flows with no run: disconnect the battery by hand"
            )
        return view
