"""Watches a channel that has no run: its sources must stay off, and its battery cool."""

import logging
import math

from orchestrator.control.context import RunContext
from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.view import View, idle_view
from orchestrator.engine.interlocks import CHAMBER_CAUSES, SETTLE_S, IdleWatch
from orchestrator.model.program import Limits
from orchestrator.model.signals import Reading
from orchestrator.rig.protocols import PartialReading
from orchestrator.store.events import StationEvents

log = logging.getLogger(__name__)

SAME_FAULT_S = 600.0  # a fault that returns sooner raises no second event
CHAMBER_FAULT_S = 30.0  # that a fault stands for the chamber's other channels, if no poll follows it


class IdleMonitor:
    """`limits` are those of the channel's last campaign, if it has had one."""

    def __init__(
        self, station: str, channel: str, context: RunContext, limits: Limits | None, events: StationEvents
    ) -> None:
        self._station, self._channel, self._events = station, channel, events
        self._bench, self._clock = context.bench, context.clock
        self._watch, self._checked_at = IdleWatch(limits), context.clock.now()
        self._log = ThrottledLog(f"channel {channel}")
        self._identified = self._simulated = self._in_trouble = False
        self._unverified: list[str] = []
        self._flowing_since = math.inf
        self._faults: dict[str, str] = {}  # that stand now, by cause
        self._last_seen: dict[str, float] = {}  # of each cause
        self.chamber_fault = ("", -math.inf)  # and until when it stands

    def poll(self) -> View:
        try:
            reading, detail = self._read()
            live = self._keep_off(reading)
            self._check(reading)
            if not detail:
                self._bench.feed_watchdogs()
            detail = detail or (reading.drifted and f"{reading.drifted}; it was switched off")
            view = idle_view(self._station, self._channel, reading, self._simulated, detail)
        except Exception as error:  # a fault in one driver must not take the other channels down
            view, live = idle_view(self._station, self._channel, None, self._simulated, str(error)), ""
            self._identified = False
        view |= {"still_live": live or "; ".join(self._unverified), "faults": self._faults}
        view["retries"] = self._bench.retries()
        self._log_trouble(view)
        return view

    def _log_trouble(self, view: View) -> None:
        """A device's failure is logged as it begins, and not again for each way in which it then shows."""
        trouble = view["still_live"] or view["detail"]
        if not trouble:
            self._log.worked()
        elif view["still_live"] or not self._in_trouble:
            self._log.failed(trouble)
        self._in_trouble = bool(trouble)

    def _read(self) -> tuple[Reading, str]:
        """The reading of the devices that answer, and what is wrong with the others."""
        if not self._identified:
            self._unverified = self._bench.safe()
        try:
            reading = self._bench.read()
        except PartialReading as partial:
            self._identified = False
            return partial.reading, str(partial)
        if not self._identified:
            self._simulated = any(each.emulated for each in self._bench.identify().values())
            self._identified = True
        return reading, ""

    def _keep_off(self, reading: Reading) -> str:
        """A cycler that restarts comes back charging. Returns a warning if current goes on flowing."""
        now = self._clock.now()
        flowing = abs(reading.current_a) > 2 * self._bench.capabilities.current_noise_a
        if self._identified and (flowing or reading.drifted or self._unverified):
            self._unverified = self._bench.safe()
        self._flowing_since = min(self._flowing_since, now) if flowing else math.inf
        if now - self._flowing_since < SETTLE_S:
            return ""
        return f"{reading.current_a:.2f} A flows with no run: disconnect the battery by hand"

    def _check(self, reading: Reading) -> None:
        now = self._clock.now()
        dt, self._checked_at = now - self._checked_at, now
        self._faults = {each.cause: each.detail for each in self._watch.violations(reading, dt)}
        endangering = [detail for cause, detail in self._faults.items() if cause in CHAMBER_CAUSES]
        self.chamber_fault = "; ".join(endangering), now + CHAMBER_FAULT_S
        for cause, detail in self._faults.items():
            if now - self._last_seen.get(cause, -math.inf) > SAME_FAULT_S:
                self._unverified = self._bench.safe()
                self._events.add("fault", f"{cause}: {detail} (no run is on it)", self._channel, cause=cause)
                log.warning("channel %s: fault: %s: %s", self._channel, cause, detail)
            self._last_seen[cause] = now
