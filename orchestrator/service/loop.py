"""The one loop: read, advance, apply, commit, sleep. Hardware, emulators and rehearsals all run it."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from orchestrator.campaign.program import Program
from orchestrator.engine import operate
from orchestrator.engine.interlocks import CHAMBER_CAUSES, SETTLE_S
from orchestrator.engine.machine import Machine
from orchestrator.engine.signals import OFF, Reading
from orchestrator.engine.state import State
from orchestrator.rig.file import RigFile
from orchestrator.rig.protocols import Bench, DeviceError, Identity
from orchestrator.service.clock import Clock
from orchestrator.service.logbook import Logbook
from orchestrator.service.standstill import flowing, still_flowing
from orchestrator.store.campaigns import add_start
from orchestrator.store.journal import Journal
from orchestrator.store.runs import Run

log = logging.getLogger(__name__)

LONGEST_LEAP_S = 60.0  # of virtual time
RECONNECT_S = 60.0  # in a rehearsal; a rig file has its own
SETBACKS = 10  # gaps that trip a run which gets no further between them
HEADWAY_S = 600.0  # of a phase, that count as getting further


@dataclass(frozen=True)
class Post:
    """Where a run is driven from."""

    bench: Bench
    clock: Clock
    journal: Journal
    rig: RigFile | None = None  # a rehearsal has none
    resume_within_s: float = 3600.0  # or the run waits for `ack`
    by_hand: bool = False  # started by a person, who needs no `ack` to go on after a clean stop
    twin: Callable[[], dict[str, Any]] | None = None  # a virtual clock's world, stored with the state
    mates_fault: Callable[[], str] | None = None  # what endangers the chamber that this channel shares

    @property
    def poll_s(self) -> float:
        return self.rig.poll_every_s if self.rig else 1.0

    def identify(self) -> dict[str, Identity]:
        """Raises DeviceError, also if a device is real and the clock is not."""
        identities = self.bench.identify()
        real = [name for name, each in identities.items() if not each.emulated]
        if real and self.clock.speed != 1:
            raise DeviceError(
                f"only emulators may run at a `speed` other than 1, and these are none: {', '.join(real)}"
            )
        return identities


class Loop:
    """Other threads may append to `orders`, and read `logbook.view` and `chamber_fault`."""

    def __init__(self, run: Run, program: Program, post: Post) -> None:
        self.run, self.post = run, post
        state = State.from_json(run.state) if run.state else State(time=post.clock.utc())
        self.machine = Machine(program, state, post.bench.abilities)
        self.logbook = Logbook(run, self.machine, post.journal, post.twin, self._last_read)
        self.orders: deque[Callable[[Loop], None]] = deque()
        self.chamber_fault = ("", -math.inf)  # and until when it stands, so that no mate's poll can miss it
        self._virtual = math.isinf(post.clock.speed)
        self._stall_s = max(10.0 + 3 * post.poll_s, 0.5 * post.clock.speed)
        self._applied = OFF
        self._identified = False
        self._instruments: dict[str, str] = {}
        self._read_at = post.clock.now()
        self._unwatched = ""  # why, while there is a gap to record
        self._longest_gap_s = post.resume_within_s
        self._failure = self._drift = ""  # as last reported
        self._failing_since = math.inf
        self._setbacks, self._furthest = 0, (0, 0, 0.0)
        self._off_since = math.inf
        self._unverified: list[str] = []

    def drive(self, stop: threading.Event, until: tuple[str, ...]) -> None:
        """Poll until stopped, or until the run has one of these statuses. Everything is left off."""
        clock, machine, poll_s, state = self.post.clock, self.machine, self.post.poll_s, self.machine.state
        try:
            self._take_up()
            due = clock.now()
            while True:
                leaving = stop.is_set()  # one more poll counts the charge up to the switch-off
                self._poll(leaving)
                if leaving or (state.status in until and self._settled()):
                    break
                if self._virtual:
                    period = min(max(machine.horizon_s(), poll_s), machine.deadline_s(), LONGEST_LEAP_S)
                    due = clock.now() + period
                    if state.status == "paused":
                        stop.wait(poll_s)  # an operator lives in real time
                else:
                    period = min(poll_s, machine.deadline_s())
                    # Missed polls are skipped, not made up; a shape's polls count from the reading.
                    due = max((due if period == poll_s else self._read_at) + period, clock.now())
                clock.sleep_until(due, stop)
        except Exception as error:
            log.exception("channel %s: a fault in this program has stopped the run", self.run.channel)
            self._switch_off()
            machine.trip("internal", f"{type(error).__name__}: {error}")
        finally:
            self._leave()

    def _take_up(self) -> None:
        state, clock = self.machine.state, self.post.clock
        following = state.status == "running" and state.step is not None and bool(state.step.firmware_phase)
        self._unverified = self.post.bench.safe(keep_firmware=following and not state.stopped)
        if self.run.state is None:
            self.machine.ledger.tell("started", self.machine.program.name)
            return
        gap_s = self._gap_s()
        if gap_s < 0:
            gap_s = 0.0
            if state.status == "running" and not state.stopped:
                detail = "the clock is behind the last record, so the outage may have been of any length"
                self.machine.trip("outage", f"{detail}: look at the rig, then give `ack`")
        if gap_s > 1e-3 or not self._virtual:
            self._read_at = clock.now() - gap_s
            self._unwatched = "stopped" if state.stopped else "the process died"
            self.machine.ledger.late_s = gap_s
            if self.post.by_hand and state.stopped:
                self._longest_gap_s = math.inf
        self.machine.ledger.tell("resumed", f"at step {state.steps}")

    def _gap_s(self) -> float:
        """Since the last process's last reading. Only across a reboot must the wall clock be believed."""
        clock, last = self.post.clock, self.run.last_read
        if self._virtual:
            return max(clock.utc() - self.machine.state.time, 0.0)
        if last and last["boot"] == clock.boot != "":
            return clock.now() - float(last["s"]) * clock.speed
        return (clock.utc() - self.machine.state.time) * clock.speed

    def _last_read(self) -> dict[str, Any]:
        return {"boot": self.post.clock.boot, "s": self._read_at / self.post.clock.speed}

    def _poll(self, leaving: bool) -> None:
        machine, fresh = self.machine, True
        try:
            if not self._identified:
                self._identify()
            reading = self.post.bench.read()
            at_gate = self._advance(reading, not leaving)
            self._act(reading)
            if at_gate and machine.live:
                self._start_counting()
            if self.orders:
                self._obey()
                self._act(reading)
            if machine.live or machine.state.status != "running":
                self._failing_since = math.inf
        except DeviceError as error:
            self._lose(error)
            self._obey()
            fresh = False
        self.logbook.keep_up(fresh)

    def _start_counting(self) -> None:
        """A step's time and charge start once its source is on, and not at the reading before."""
        if (taken_s := self.post.clock.now() - self._read_at) <= self._stall_s:
            self._read_at += taken_s
            self.machine.state.elapsed_s += taken_s
            self.machine.state.time = self.post.clock.utc()

    def _obey(self) -> None:
        while self.orders:
            self.orders.popleft()(self)

    def _identify(self) -> None:
        """At the start and after any failure. What is found is stored whenever it differs."""
        identities, logbook = self.post.identify(), self.logbook
        simulated = any(each.emulated for each in identities.values())
        if self.machine.state.steps and simulated != logbook.simulated:
            was, now = ("hardware", "emulators") if simulated else ("emulators", "hardware")
            raise DeviceError(f"run {self.run.id} began on {was}, so it cannot go on with {now}")
        logbook.simulated, self._identified = simulated, True
        if (instruments := {name: each.text for name, each in identities.items()}) != self._instruments:
            self._instruments, rig = instruments, self.post.rig.text if self.post.rig else ""
            logbook.writes.append(lambda connection: add_start(connection, self.run.id, rig, instruments))

    def _advance(self, reading: Reading, may_start: bool) -> bool:
        """Returns whether the run stood at a gate."""
        machine, post = self.machine, self.post
        now = post.clock.now()
        dt, self._read_at = now - self._read_at, now
        if reading.drifted != self._drift:
            self._note_drift(reading)
        if self._unwatched or dt > self._stall_s or (self._drift and self._disturbs(reading)):
            self._record_gap(reading, dt)
            # The gap is stored before anything comes on; a cycler's own program is on already.
            dt, may_start = 0.0, may_start and bool(reading.firmware_phase)
        if at_gate := not machine.live:
            machine.state.stopped = False
            may_start = self._make_ready() and may_start
        elif self.logbook.overflowing:
            machine.wait("database")
        if post.mates_fault and (fault := post.mates_fault()):
            reading = reading._replace(alarm=fault)
        machine.advance(reading, dt, post.clock.utc(), may_start)
        if machine.violation is not None and machine.violation.cause in CHAMBER_CAUSES:
            self.chamber_fault = machine.violation.detail, now + 3 * post.poll_s
        if self._virtual and machine.live and machine.step and machine.step.prompt:
            operate.resume(machine)  # a simulated operator is always at hand
        return at_gate

    def _note_drift(self, reading: Reading) -> None:
        self._drift = reading.drifted
        if reading.drifted and not self._unwatched:  # a gap says as much
            self.machine.ledger.tell("drift", f"{reading.drifted}; the wanted state is applied again")

    def _disturbs(self, reading: Reading) -> bool:
        """A device that changed by itself did so at an unknown moment, and its reading must end no step."""
        return self.machine.live and not reading.firmware_phase

    def _record_gap(self, reading: Reading, seconds: float) -> None:
        machine, step = self.machine, self.machine.state.step
        why = self._unwatched or ("the process was frozen" if seconds > self._stall_s else "a device changed")
        place = (step.number, step.phase, step.phase_s // HEADWAY_S) if step else self._furthest
        if place > self._furthest or machine.state.status != "running":
            self._setbacks, self._furthest = 0, place
        machine.ledger.late_s = 0.0  # the event is dated where the gap begins
        operate.record_gap(machine, seconds, why, reading, self._longest_gap_s)
        self._setbacks += 1
        if self._setbacks >= SETBACKS:
            self._setbacks, last = 0, self._failure or reading.drifted or why
            machine.trip("communication", f"interrupted {SETBACKS} times and no further; last by: {last}")
        self._unwatched = self._failure = ""
        self._longest_gap_s = self.post.resume_within_s

    def _make_ready(self) -> bool:
        """Whether the gate may open: the state is durable, and the chamber and source are this channel's."""
        machine, durable = self.machine, self.logbook.durable()
        if self.logbook.stuck:
            machine.wait("database")
        elif machine.state.status == "running" and machine.step is not None:
            machine.wait(self.post.bench.claim(machine.wanted))
        else:
            machine.wait("")
        return durable

    def _act(self, reading: Reading) -> None:
        machine, bench = self.machine, self.post.bench
        outputs = machine.outputs
        if outputs.drive is not None and outputs.drive is not self._applied.drive:
            machine.wait(bench.claim(outputs))  # a later phase may need another source
        if machine.halted:
            self._hold_off(reading)
            return
        self._off_since = math.inf
        if outputs is not self._applied or reading.drifted:
            bench.apply(outputs)
            self._applied = outputs
            self._report_live([])

    def _lose(self, error: DeviceError) -> None:
        """A device has failed: switch off all that can be reached, and give it a while to come back."""
        machine, now = self.machine, self.post.clock.now()
        machine.ledger.late_s, self._failure = now - self._read_at, str(error)
        if self._failing_since == math.inf:
            self._failing_since, self._off_since = now, math.inf
            machine.ledger.tell("link_lost", str(error))
        self._unwatched = self._unwatched or "an instrument failed"
        self._identified = False
        machine.wait("instruments")
        self._hold_off(None)
        if now - self._failing_since >= (self.post.rig.reconnect_within_s if self.post.rig else RECONNECT_S):
            machine.trip("communication", str(error))

    def _hold_off(self, reading: Reading | None) -> None:
        """Switch off, and again at every poll for as long as anything suggests that it did not take."""
        amps = reading.current_a if reading else 0.0
        flows = abs(amps) > self.machine.interlocks.zero_a
        if self._off_since == math.inf or self._unverified or flows or (reading and reading.drifted):
            self._switch_off()
        live = list(self._unverified)
        if flows and self.post.clock.now() - self._off_since >= SETTLE_S:
            live.append(flowing(amps))
        if live or (reading and not flows):
            self._report_live(live)

    def _switch_off(self) -> None:
        self._unverified, self._applied = self.post.bench.safe(), OFF
        self._off_since = min(self._off_since, self.post.clock.now())

    def _report_live(self, live: list[str]) -> None:
        state, words = self.machine.state, "; ".join(live)
        if bool(words) != bool(state.still_live):
            self.machine.ledger.tell(
                "still_live" if words else "off", words or "nothing is live unasked any more"
            )
        state.still_live = words

    def _settled(self) -> bool:
        """Whether a current that still flows would have shown, and no records would be left behind."""
        waited = self.post.clock.now() - self._off_since > SETTLE_S + self.post.poll_s
        return self.machine.state.status == "finished" or (waited and self.logbook.caught_up())

    def _leave(self) -> None:
        machine, state, post = self.machine, self.machine.state, self.post
        self._switch_off()
        if live := self._unverified or still_flowing(post.bench, post.clock, machine.interlocks.zero_a):
            self._report_live(live)
        if state.status in ("running", "paused"):
            machine.interrupt("paused")
            machine.ledger.tell("stopped", "the run is unfinished, and resumes when started again")
        if not state.still_live and not self._unwatched:
            state.stopped, state.current_a = True, 0.0
        self.logbook.commit(fresh=not self._unwatched)
