"""The one loop: read, advance, apply, commit, sleep. Hardware, emulators and rehearsals all run it."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable

from orchestrator.control.commit_policy import Logbook
from orchestrator.control.context import Post
from orchestrator.control.gaps import Gaps
from orchestrator.control.switching import Switches
from orchestrator.engine import operate
from orchestrator.engine.interlocks import CHAMBER_CAUSES, SETTLE_S
from orchestrator.engine.machine import Machine
from orchestrator.engine.state import State
from orchestrator.model.program import Program
from orchestrator.model.signals import Reading
from orchestrator.rig.protocols import DeviceError
from orchestrator.store.campaigns import add_start
from orchestrator.store.runs import Run

log = logging.getLogger(__name__)

LONGEST_LEAP_S = 120.0  # of virtual time


class Loop:
    """Other threads may append to `orders`, and read `logbook.view` and `chamber_fault`."""

    def __init__(self, run: Run, program: Program, post: Post) -> None:
        self.run, self.post = run, post
        state = State.from_json(run.state) if run.state else State(time=post.clock.utc())
        self.machine = Machine(program, state, post.bench.abilities)
        self.gaps = Gaps(self.machine, post)
        self.logbook = Logbook(run, self.machine, post.journal, post.twin, self.gaps.last_read)
        self.orders: deque[Callable[[Loop], None]] = deque()
        self.chamber_fault = ("", -math.inf)  # and until when it stands, so that no mate's poll can miss it
        self._switches = Switches(self.machine, post)
        self._virtual = math.isinf(post.clock.speed)
        self._identified = False
        self._instruments: dict[str, str] = {}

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
                    due = max((due if period == poll_s else self.gaps.read_at) + period, clock.now())
                clock.sleep_until(due, stop)
        except Exception as error:
            log.exception("channel %s: a fault in this program has stopped the run", self.run.channel)
            self._switches.switch_off()
            machine.trip("internal", f"{type(error).__name__}: {error}")
        finally:
            self._leave()

    def _take_up(self) -> None:
        machine = self.machine
        self._switches.take_up()
        if self.run.state is None:
            machine.ledger.tell("started", machine.program.name)
        else:
            self.gaps.take_up(self.run.last_read)
            machine.ledger.tell("resumed", f"at step {machine.state.steps}")

    def _poll(self, leaving: bool) -> None:
        fresh = True
        try:
            if not self._identified:
                self._identify()
            reading = self.post.bench.read()
            at_gate = self._advance(reading, not leaving)
            self._switches.follow(reading)
            if at_gate and self.machine.live:
                self.gaps.start_counting()
            if self.orders:
                self._obey()
                self._switches.follow(reading)
            if at_gate:
                self.gaps.worked()
        except DeviceError as error:
            self._lose(error)
            self._obey()
            fresh = False
        self.logbook.keep_up(fresh)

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
        if (dt := self.gaps.watched_s(reading)) is None:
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
            self.chamber_fault = machine.violation.detail, self.gaps.read_at + 3 * post.poll_s
        if at_gate and self._virtual and machine.live and machine.step and machine.step.prompt:
            operate.resume(machine)  # a simulated operator is always at hand
        return at_gate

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

    def _lose(self, error: DeviceError) -> None:
        """A device has failed: switch off all that can be reached, and give it a while to come back."""
        first = self.gaps.failed(error)
        self._identified = False
        self.machine.wait("instruments")
        self._switches.hold_off_blind(afresh=first)
        self.gaps.trip_if_overdue()

    def _settled(self) -> bool:
        """Whether a current that still flows would have shown, and no records would be left behind."""
        waited = self._switches.off_s > SETTLE_S + self.post.poll_s
        return self.machine.state.status == "finished" or (waited and self.logbook.caught_up())

    def _leave(self) -> None:
        machine, state = self.machine, self.machine.state
        self._switches.leave()
        if state.status in ("running", "paused"):
            machine.interrupt("paused")
            machine.ledger.tell("stopped", "the run is unfinished, and resumes when started again")
        if not state.still_live and not self.gaps.unwatched:
            state.stopped, state.current_a = True, 0.0
        self.logbook.commit(fresh=not self.gaps.unwatched)
