"""One channel of the daemon: a thread that drives its runs, and watches the battery between them."""

import math
import threading
import time

from orchestrator.control.context import RunContext
from orchestrator.control.loop import ControlLoop
from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.view import View, idle_view
from orchestrator.model.program import Limits
from orchestrator.service.idle import IdleMonitor
from orchestrator.store.events import StationEvents

STALL_S = 60.0  # beyond its poll period
IDLE_POLL_S = 1.0
RETRY_S = 60.0  # before a run that could not be driven is tried again
OVER = ("finished", "aborted")


class Channel:
    """The queues give it a `loop` while it is `free`. Its thread lets go once that run is stored as over."""

    def __init__(
        self, station: str, name: str, context: RunContext, events: StationEvents, stop: threading.Event
    ) -> None:
        self.name, self.context = name, context
        self.loop: ControlLoop | None = None
        self.held = ""  # why its queue may not move on; the queues set it
        self.thread = threading.Thread(target=self._work, name=f"channel {name}", daemon=True)
        self._station, self._events, self._stop = station, events, stop
        self._log = ThrottledLog(f"channel {name}")
        self._postponed = "", -math.inf  # why, and until when
        self._idle_view = idle_view(station, name, None, False)
        self._seen = self._idle_view, time.monotonic()
        self.watch_against(None)

    @property
    def view(self) -> View:
        loop = self.loop
        return loop.commit_policy.view if loop else self._idle_view

    @property
    def stalled(self) -> bool:
        """Every poll makes a new view, also one that fails. So an old view means a stuck thread."""
        if (view := self.view) is not self._seen[0]:
            self._seen = view, time.monotonic()
        return time.monotonic() - self._seen[1] > STALL_S + self.context.poll_s / self.context.clock.speed

    @property
    def free(self) -> bool:
        return self.loop is None and time.monotonic() > self._postponed[1]

    def watch_against(self, limits: Limits | None) -> None:
        """The limits that apply while no run is on the channel."""
        self._monitor = IdleMonitor(self._station, self.name, self.context, limits, self._events)

    def postpone(self, why: str) -> None:
        """Start nothing for a while. The run stays first in the queue, and can be aborted meanwhile."""
        self._postponed = why, time.monotonic() + RETRY_S
        self._log.failed(why)

    def fault_in_chamber(self) -> str:
        """What must stop the other channels in this one's chamber, or ""."""
        loop, now = self.loop, self.context.clock.now()
        faults = [self._monitor.chamber_fault, *([loop.chamber_fault] if loop else [])]
        detail = next((detail for detail, until in faults if detail and now < until), "")
        return detail and f"channel {self.name} shares this chamber: {detail}"

    def _work(self) -> None:
        while not self._stop.is_set():
            if loop := self.loop:
                self._drive(loop)
            else:
                self._idle_poll()

    def _drive(self, loop: ControlLoop) -> None:
        loop.drive(self._stop, OVER)
        self.watch_against(loop.machine.program.limits)
        # Until its end is stored, the queues would take the run for unfinished and start it again.
        while not self._stop.is_set() and not self.context.writer.flush(loop.run.id, IDLE_POLL_S):
            self._idle_poll()
            loop.commit_policy.view = dict(loop.commit_policy.view)  # a new view shows that it is not stalled
        if not self._stop.is_set():
            if loop.machine.state.status not in OVER:
                self.postpone(f"a fault in this program stopped run {loop.run.id}")
            self._idle_view, self.loop = loop.commit_policy.view, None

    def _idle_poll(self) -> None:
        view = self._monitor.poll() | {"held": self.held}
        why, until = self._postponed
        self._idle_view = view | {"detail": why} if time.monotonic() < until else view
        self._stop.wait(max(IDLE_POLL_S / self.context.clock.speed, 0.1))
