"""One channel of the daemon: a thread that drives its runs, and keeps the battery safe between them."""

import threading
import time

from orchestrator.errors import Failure
from orchestrator.service.chores import Complaint
from orchestrator.service.loop import Loop, Post
from orchestrator.service.view import View, idle_view

STALL_S = 60.0  # beyond its poll period
IDLE_POLL_S = 1.0
AFTER_CRASH_S = 10.0


class Channel:
    """The queues set `loop` while it is None. This thread clears it once that run is stored as over."""

    def __init__(self, station: str, name: str, post: Post, stop: threading.Event) -> None:
        self.name, self.post = name, post
        self.loop: Loop | None = None
        self.thread = threading.Thread(target=self._work, name=f"channel {name}", daemon=True)
        self._station, self._stop = station, stop
        self._complaint = Complaint(f"channel {name}")
        self._simulated: bool | None = None  # until its devices are identified
        self._was_flowing = False
        self._idle = idle_view(station, name, None, False)
        self._seen, self._seen_at = self._idle, time.monotonic()

    @property
    def view(self) -> View:
        loop = self.loop
        return loop.logbook.view if loop else self._idle

    @property
    def stalled(self) -> bool:
        """Every poll makes a new view, also one that fails. So an old view means a stuck thread."""
        if (view := self.view) is not self._seen:
            self._seen, self._seen_at = view, time.monotonic()
        return time.monotonic() - self._seen_at > STALL_S + self.post.poll_s

    def fault_in_chamber(self) -> str:
        loop = self.loop
        detail, until = loop.chamber_fault if loop else ("", 0.0)
        return (
            detail and self.post.clock.now() < until and f"channel {self.name} shares this chamber: {detail}"
        ) or ""

    def _work(self) -> None:
        while not self._stop.is_set():
            if self.loop is None:
                self._idle = self._idle_poll()
                self._stop.wait(max(IDLE_POLL_S / self.post.clock.speed, 0.1))
            else:
                self._drive(self.loop)

    def _drive(self, loop: Loop) -> None:
        loop.drive(self._stop, ("finished", "aborted"))
        if (
            loop.machine.state.status == "tripped"
        ):  # on a fault in this program; it is taken up again, latched
            self._stop.wait(AFTER_CRASH_S)
        # Until its end is stored, the daemon would take the run for unfinished and start it again.
        while not self._stop.is_set() and not self.post.journal.flush(loop.run.id, IDLE_POLL_S):
            loop.logbook.view = self._idle_poll()
        if not self._stop.is_set():
            self._idle, self.loop = loop.logbook.view, None

    def _idle_poll(self) -> View:
        """A cycler that restarts comes back charging, whether or not a run is there to see it."""
        bench, troubles = self.post.bench, []
        try:
            if self._simulated is None:
                troubles = bench.safe()
                self._simulated = any(each.emulated for each in bench.identify().values())
            reading = bench.read()
        except Failure as error:
            self._simulated = None
            self._complaint.failed(str(error))
            return idle_view(self._station, self.name, None, self._idle["simulated"], str(error))
        self._complaint.worked()
        flowing = abs(reading.current_a) > 2 * bench.abilities.current_noise_a
        if flowing or reading.drifted:
            troubles = bench.safe()
        if flowing and self._was_flowing:
            troubles.append(f"{reading.current_a:.2f} A flows with no run: disconnect the battery by hand")
        self._was_flowing = flowing
        return idle_view(self._station, self.name, reading, self._simulated, "; ".join(troubles))
