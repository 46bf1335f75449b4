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
from orchestrator.store.campaigns import add_start
from orchestrator.store.journal import Journal
from orchestrator.store.runs import Run

log = logging.getLogger(__name__)

LONGEST_LEAP_S = 60.0  # of virtual time
RECONNECT_S = 60.0  # in a rehearsal; a rig file has its own


@dataclass(frozen=True)
class Post:
    """Where a run is driven from."""

    bench: Bench
    clock: Clock
    journal: Journal
    rig: RigFile | None = None  # a rehearsal has none
    resume_within_s: float = 3600.0  # or the run waits for `ack`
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
        self.logbook = Logbook(run, self.machine, post.journal, post.twin)
        self.orders: deque[Callable[[Loop], None]] = deque()
        self.chamber_fault = ("", -math.inf)  # and until when it stands, so that no mate's poll can miss it
        self._virtual = math.isinf(post.clock.speed)
        self._stall_s = max(10.0 + 3 * post.poll_s, 0.5 * post.clock.speed)
        self._applied = OFF
        self._identified = False
        self._instruments: dict[str, str] = {}
        self._read_at = post.clock.now()
        self._unwatched = ""  # why, while there is a gap to record
        self._failing_since = math.inf
        self._off_since = math.inf
        self._unverified: list[str] = []

    def drive(self, stop: threading.Event, until: tuple[str, ...]) -> None:
        """Poll until stopped, or until the run has one of these statuses. Everything is left off."""
        clock, machine, poll_s, state = self.post.clock, self.machine, self.post.poll_s, self.machine.state
        try:
            self._take_up()
            due = clock.now()
            while not stop.is_set():
                self._poll()
                if state.status in until and self._settled():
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
        if not self._virtual:  # where no time has passed
            # Only the wall clock outlives a process. If it was set back meanwhile, the gap comes out short.
            self._read_at = clock.now() - max(clock.utc() - state.time, 0.0) * clock.speed
            self._unwatched = "stopped" if state.stopped else "the process died"
        self.machine.interrupt("restarted")
        self.machine.ledger.tell("resumed", f"at step {state.steps}")

    def _poll(self) -> None:
        machine, fresh = self.machine, True
        try:
            if not self._identified:
                self._identify()
            reading = self.post.bench.read()
            self._advance(reading)
            self._act(reading)
            if machine.live or machine.state.status != "running":
                self._failing_since = math.inf
        except DeviceError as error:
            self._lose(error)
            fresh = False
        if self.orders:
            while self.orders:
                self.orders.popleft()(self)
            if machine.halted:
                self._hold_off(None)
        self.logbook.keep_up(fresh)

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

    def _advance(self, reading: Reading) -> None:
        machine, post, state = self.machine, self.post, self.machine.state
        now = post.clock.now()
        dt, self._read_at = now - self._read_at, now
        may_start = True
        if self._unwatched or dt > self._stall_s:
            why = self._unwatched or "the process was frozen"
            operate.record_gap(machine, dt, why, reading, post.resume_within_s)
            dt, self._unwatched, may_start = 0.0, "", False
        if not machine.live:
            state.stopped = False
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
        if reading.drifted:
            machine.ledger.tell("drift", f"{reading.drifted}; the wanted state was applied again")
        if outputs is not self._applied or reading.drifted:
            bench.apply(outputs)
            self._applied = outputs
            self._report_live([])

    def _lose(self, error: DeviceError) -> None:
        """A device has failed: switch off all that can be reached, and give it a while to come back."""
        machine, now = self.machine, self.post.clock.now()
        machine.ledger.late_s = now - self._read_at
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
        flowing = abs(amps) > self.machine.interlocks.zero_a
        if self._off_since == math.inf or self._unverified or flowing or (reading and reading.drifted):
            self._switch_off()
        live = list(self._unverified)
        if flowing and self.post.clock.now() - self._off_since >= SETTLE_S:
            live.append(f"{amps:.2f} A still flows through the battery: disconnect it by hand")
        if live or reading:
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
        """Whether everything has been off for long enough that a current still flowing would have shown."""
        waited_s = self.post.clock.now() - self._off_since
        return self.machine.state.status == "finished" or waited_s > SETTLE_S + self.post.poll_s

    def _leave(self) -> None:
        machine, state = self.machine, self.machine.state
        self._switch_off()
        if self._unverified:
            self._report_live(self._unverified)
        if state.status in ("running", "paused"):
            machine.interrupt("stopped")
            machine.ledger.tell("stopped", "the run is unfinished, and resumes when started again")
        if not state.still_live and not self._unwatched:
            state.stopped, state.current_a = True, 0.0
        self.logbook.commit(fresh=not self._unwatched)
