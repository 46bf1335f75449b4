"""Tells the time between readings that was watched from the time that was not."""

import math
from typing import Any

from orchestrator.control.context import RunContext
from orchestrator.engine import operate
from orchestrator.engine.machine import Machine
from orchestrator.model.signals import Reading
from orchestrator.rig.protocols import DeviceError

SETBACKS = 10  # gaps that trip a run which gets no further between them
HEADWAY_S = 600.0  # of a phase, that count as getting further
CLOCK_STEP_S = 5.0  # the wall clock has been set if it moves this far against the boot clock in one poll


class Gaps:
    """Records each gap, and trips a run whose instruments stay away or keep interrupting it."""

    def __init__(self, machine: Machine, context: RunContext) -> None:
        self._machine, self._context, self._clock = machine, context, context.clock
        self.stall_s = max(10.0 + 3 * context.poll_s, 0.5 * context.clock.speed)  # a longer interval is a gap
        self.read_at = context.clock.now()
        self.unwatched = ""  # why, while there is a gap to record
        self._power_cut = False  # may have caused that gap
        self._longest_s = context.resume_within_s
        self._failure = self._drift = ""  # as last reported
        self._failing_since, self._failed_at = math.inf, -math.inf
        self._setbacks, self._furthest = 0, (0, 0, 0.0)
        self._virtual = math.isinf(self._clock.speed)
        self._wall_offset_s = self._clock.utc() - self.read_at / self._clock.speed
        self._reboot_gap_s: float | None = None  # as the wall clock gave it, which may yet be corrected
        self._retries = 0  # of all the devices, up to the last reading
        self._retried = False  # between the last two readings

    def last_read(self) -> dict[str, Any]:
        """To be stored, for the next process's `take_up`."""
        return {"boot": self._clock.boot, "s": self.read_at / self._clock.speed}

    def take_up(self, last_read: dict[str, Any] | None) -> None:
        """Open the gap since the last process. Only across a reboot must the wall clock be believed."""
        clock, state, virtual = self._clock, self._machine.state, self._virtual
        if virtual:
            gap_s = max(clock.utc() - state.time, 0.0)
        elif last_read and last_read["boot"] == clock.boot != "":
            gap_s = clock.now() - float(last_read["s"]) * clock.speed
        else:
            gap_s, self._power_cut = (clock.utc() - state.time) * clock.speed, True
            self._reboot_gap_s = max(gap_s, 0.0)
        if gap_s < 0:
            gap_s = 0.0
            if state.status == "running" and not state.stopped:
                detail = "the clock is behind the last record, so the outage may have been of any length"
                self._machine.trip("outage", f"{detail}: look at the rig, then give `ack`")
        if gap_s > 1e-3 or not virtual:
            self.read_at = clock.now() - gap_s
            self.unwatched = "stopped" if state.stopped else "the process died"
            self._machine.accounting.late_s = gap_s
            if self._context.by_hand and state.stopped:
                self._longest_s = math.inf

    def watched_s(self, reading: Reading) -> float | None:
        """The time since the last reading, or None if that was a gap, which is then recorded."""
        machine, now = self._machine, self._clock.now()
        dt, self.read_at = now - self.read_at, now
        if not self._virtual:
            self._follow_wall_clock(now)
            retries = sum(self._context.bench.retries().values())
            self._retries, self._retried = retries, retries > self._retries
        if reading.watchdog_expired:
            detail = f"{reading.watchdog_expired}; the run starts again from everything off"
            machine.accounting.emit("watchdog_expired", detail)
            self.unwatched = self.unwatched or "a hardware watchdog expired"
        if reading.drifted != self._drift:
            self._drift = reading.drifted
            if reading.drifted and not self.unwatched:  # a gap says as much
                machine.accounting.emit("drift", f"{reading.drifted}; the wanted state is applied again")
        # A device that changed by itself did so at an unknown moment, and its reading must end no step.
        disturbed = self._drift and machine.live and not reading.firmware_phase
        stalled = dt > self.stall_s and machine.state.steps  # a slow start leaves no step unwatched
        if self.unwatched or disturbed or stalled:
            self._record(reading, dt)
            return None
        return dt

    def record_so_far(self) -> None:
        """A step is to be ended with no reading, and takes its share of the open gap with it."""
        if self.unwatched:
            now = self._clock.now()
            seconds, self.read_at = now - self.read_at, now
            operate.record_gap(self._machine, seconds, self.unwatched, None, math.inf, self._power_cut)

    def start_counting(self, on_for_s: float) -> None:
        """A step's time and charge start when its source came on, and not at the reading before."""
        taken_s = self._clock.now() - self.read_at
        if taken_s <= self.stall_s:
            taken_s = 0.0 if self._virtual else max(taken_s - on_for_s * self._clock.speed, 0.0)
            self.read_at += taken_s
            self._machine.state.elapsed_s += taken_s
            self._machine.state.time = self._clock.utc()

    def failed(self, error: DeviceError) -> bool:
        """A poll has failed. Returns whether that begins a spell of failures."""
        accounting, now = self._machine.accounting, self._clock.now()
        accounting.late_s, self._failure, self._failed_at = now - self.read_at, str(error), now
        self.unwatched, self._power_cut = self.unwatched or "an instrument failed", True
        if first := self._failing_since == math.inf:
            self._failing_since = now
            accounting.emit("link_lost", str(error))
        return first

    def trip_if_overdue(self) -> None:
        if self._failed_at - self._failing_since >= self._context.reconnect_within_s:
            self._machine.trip("communication", self._failure)

    def worked(self) -> None:
        """A poll from a gate has succeeded. That alone proves little: it may be switching on that fails."""
        machine = self._machine
        if machine.live or machine.state.status != "running":
            self._failing_since = math.inf
        elif machine.waiting and self.read_at - self._failed_at > self._context.reconnect_within_s:
            self._failing_since, self._setbacks = math.inf, 0  # a wait for its turn may last for weeks

    def _follow_wall_clock(self, now: float) -> None:
        """A PC may boot with the time at which it went down, and learn the right time only later."""
        offset_s = self._clock.utc() - now / self._clock.speed
        step_s, self._wall_offset_s = offset_s - self._wall_offset_s, offset_s
        if abs(step_s) < CLOCK_STEP_S:
            return
        machine, direction = self._machine, "forward" if step_s > 0 else "back"
        machine.accounting.emit(
            "clock_step", f"the clock was set {direction} by {abs(step_s):.0f} s", seconds=step_s
        )
        if self._reboot_gap_s is None or step_s < 0:
            return
        whole_s, self._reboot_gap_s = self._reboot_gap_s + step_s, None
        why = "the PC was down for longer than its clock showed"
        operate.record_gap(machine, step_s, why, None, math.inf, power_cut=True)
        if whole_s > self._context.resume_within_s and machine.state.status == "running":
            operate.trip_on_outage(machine, whole_s)

    def _record(self, reading: Reading, seconds: float) -> None:
        machine, step = self._machine, self._machine.state.step
        stall = "an instrument had to be asked again" if self._retried else "the process was frozen"
        why = self.unwatched or (stall if seconds > self.stall_s else "a device changed")
        place = (step.number, step.phase, step.phase_s // HEADWAY_S) if step else self._furthest
        if place > self._furthest or machine.state.status != "running":
            self._setbacks, self._furthest = 0, place
        operate.record_gap(machine, seconds, why, reading, self._longest_s, self._power_cut)
        self._setbacks += 1
        if self._setbacks >= SETBACKS:
            self._setbacks, last = 0, self._failure or reading.drifted or why
            machine.trip(
                "communication",
                f"the step was interrupted {SETBACKS} times without progress, last by: {last}",
            )
        self.unwatched = self._failure = ""
        self._longest_s, self._power_cut = self._context.resume_within_s, False
