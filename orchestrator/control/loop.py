"""The one loop: read, advance, apply, commit, sleep. Hardware, emulators and rehearsals all run it."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable

from orchestrator.control.commit_policy import CommitPolicy
from orchestrator.control.context import RunContext
from orchestrator.control.gaps import Gaps
from orchestrator.control.switching import Switching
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


class ControlLoop:
    """Other threads may append to `orders`, and read `logbook.view` and `chamber_fault`."""

    def __init__(self, run: Run, program: Program, context: RunContext) -> None:
        self.run, self.context = run, context
        state = State.from_json(run.state) if run.state else State(time=context.clock.utc())
        self.machine = Machine(program, state, context.bench.capabilities)
        self.gaps = Gaps(self.machine, context)
        self.commit_policy = CommitPolicy(
            run, self.machine, context.writer, context.twin, self.gaps.last_read
        )
        self.commands: deque[Callable[[ControlLoop], None]] = deque()
        self.chamber_fault = ("", -math.inf)  # and until when it stands, so that no mate's poll can miss it
        self._switching = Switching(self.machine, context)
        self._virtual = math.isinf(context.clock.speed)
        self._identified = False
        self._instruments: dict[str, str] = {}

    def drive(self, stop: threading.Event, until: tuple[str, ...]) -> None:
        """Poll until stopped, or until the run has one of these statuses. Everything is left off."""
        clock, machine, poll_s, state = (
            self.context.clock,
            self.machine,
            self.context.poll_s,
            self.machine.state,
        )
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
            self._switching.switch_off()
            machine.trip("internal", f"{type(error).__name__}: {error}")
        finally:
            self._leave()

    def _take_up(self) -> None:
        machine = self.machine
        self._switching.take_up()
        if self.run.state is None:
            machine.accounting.emit("started", machine.program.name)
        else:
            self.gaps.take_up(self.run.last_read)
            machine.accounting.emit("resumed", f"at step {machine.state.steps}")

    def _poll(self, leaving: bool) -> None:
        fresh = True
        try:
            if not self._identified:
                self._identify()
            reading = self.context.bench.read()
            at_gate = self._advance(reading, not leaving)
            self._switching.follow(reading)
            if at_gate and self.machine.live:
                self.gaps.start_counting()
            if self.commands:
                self._obey()
                self._switching.follow(reading)
            if at_gate:
                self.gaps.worked()
        except DeviceError as error:
            self._lose(error)
            self._obey()
            fresh = False
        self.commit_policy.keep_up(fresh)

    def _obey(self) -> None:
        while self.commands:
            self.commands.popleft()(self)

    def _identify(self) -> None:
        """At the start and after any failure. What is found is stored whenever it differs."""
        identities, commit_policy = self.context.identify(), self.commit_policy
        simulated = any(each.emulated for each in identities.values())
        if self.machine.state.steps and simulated != commit_policy.simulated:
            was, now = ("hardware", "emulators") if simulated else ("emulators", "hardware")
            raise DeviceError(f"run {self.run.id} began on {was}, so it cannot go on with {now}")
        commit_policy.simulated, self._identified = simulated, True
        if (instruments := {name: each.text for name, each in identities.items()}) != self._instruments:
            self._instruments, rig = instruments, self.context.rig.text if self.context.rig else ""
            commit_policy.writes.append(
                lambda connection: add_start(connection, self.run.id, rig, instruments)
            )

    def _advance(self, reading: Reading, may_start: bool) -> bool:
        """Returns whether the run stood at a gate."""
        machine, context = self.machine, self.context
        if (dt := self.gaps.watched_s(reading)) is None:
            # The gap is stored before anything comes on; a cycler's own program is on already.
            dt, may_start = 0.0, may_start and bool(reading.firmware_phase)
        if at_gate := not machine.live:
            machine.state.stopped = False
            may_start = self._make_ready() and may_start
        elif self.commit_policy.overflowing:
            machine.wait("database")
        if context.chamber_fault and (fault := context.chamber_fault()):
            reading = reading._replace(alarm=fault)
        machine.advance(reading, dt, context.clock.utc(), may_start)
        if machine.violation is not None and machine.violation.cause in CHAMBER_CAUSES:
            self.chamber_fault = machine.violation.detail, self.gaps.read_at + 3 * context.poll_s
        if at_gate and self._virtual and machine.live and machine.step and machine.step.prompt:
            operate.resume(machine)  # a simulated operator is always at hand
        return at_gate

    def _make_ready(self) -> bool:
        """Whether the gate may open: the state is durable, and the chamber and source are this channel's."""
        machine, durable = self.machine, self.commit_policy.durable()
        if self.commit_policy.stuck:
            machine.wait("database")
        elif machine.state.status == "running" and machine.step is not None:
            machine.wait(self.context.bench.claim(machine.wanted))
        else:
            machine.wait("")
        return durable

    def _lose(self, error: DeviceError) -> None:
        """A device has failed: switch off all that can be reached, and give it a while to come back."""
        first = self.gaps.failed(error)
        self._identified = False
        self.machine.wait("instruments")
        self._switching.hold_off_blind(afresh=first)
        self.gaps.trip_if_overdue()

    def _settled(self) -> bool:
        """Whether a current that still flows would have shown, and no records would be left behind."""
        waited = self._switching.off_s > SETTLE_S + self.context.poll_s
        return self.machine.state.status == "finished" or (waited and self.commit_policy.caught_up())

    def _leave(self) -> None:
        machine, state = self.machine, self.machine.state
        self._switching.leave()
        if state.status in ("running", "paused"):
            machine.interrupt("paused")
            machine.accounting.emit("stopped", "the run is unfinished, and resumes when started again")
        if not state.still_live and not self.gaps.unwatched:
            state.stopped, state.current_a = True, 0.0
        self.commit_policy.commit(fresh=not self.gaps.unwatched)
