"""The one loop: read, advance, apply, commit, sleep. Hardware, emulators and rehearsals all run it."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable

from sqlalchemy import Connection, select

from orchestrator.control.commit_policy import CommitPolicy
from orchestrator.control.context import RunContext
from orchestrator.control.gaps import Gaps
from orchestrator.control.switching import Switching
from orchestrator.engine.interlocks import CHAMBER_CAUSES, SETTLE_S
from orchestrator.engine.machine import Machine
from orchestrator.engine.screening import WITNESSES
from orchestrator.engine.state import State
from orchestrator.model.program import Program
from orchestrator.model.signals import Reading
from orchestrator.rig.protocols import DeviceError, PartialReading
from orchestrator.store.campaigns import add_start
from orchestrator.store.runs import Run
from orchestrator.store.tables import starts

log = logging.getLogger(__name__)

LONGEST_LEAP_S, SPARSE_LEAP_S = 120.0, 1800.0  # of virtual time
POLL_SHARE = 0.004  # of the capacity: the most that a discharge draws between two polls
SHORTEST_POLL_S = 0.1  # that it asks for


class ControlLoop:
    """Other threads may append to `commands`, and read `commit_policy.view` and `chamber_fault`."""

    def __init__(self, run: Run, program: Program, context: RunContext) -> None:
        self.run, self.context = run, context
        state = State.from_json(run.state) if run.state else State(time=context.clock.utc())
        self.machine = Machine(program, state, context.bench.capabilities, context.bench.refusal)
        self.gaps = Gaps(self.machine, context)
        self.commit_policy = CommitPolicy(run, self.machine, context, self.gaps.last_read)
        self.commands: deque[Callable[[ControlLoop], None]] = deque()
        self.chamber_fault = ("", -math.inf)  # and until when it holds, so that no other channel misses it
        self._switching = Switching(self.machine, context)
        self._virtual = math.isinf(context.clock.speed)
        self._identified = False
        self._poll_s = context.poll_s
        self._longest_leap_s = SPARSE_LEAP_S if context.sparse else LONGEST_LEAP_S
        self._unsure_polls = 0
        self._instruments: dict[str, str] = {}  # as stored by this process
        with context.writer.engine.connect() as connection:
            self._last_instruments = _last_instruments(connection, run.id)

    def drive(self, stop: threading.Event, until: tuple[str, ...]) -> None:
        """Poll until stopped, or until the run has one of these statuses. Everything is left off."""
        clock, state = self.context.clock, self.machine.state
        try:
            self._take_up()
            due = clock.now()
            while True:
                leaving = stop.is_set()  # one more poll counts the charge up to the switch-off
                self._poll(leaving)
                if leaving or (state.status in until and not self.commands and self._settled()):
                    break
                due = self._next_virtual_poll(stop) if self._virtual else self._next_poll(due)
                clock.sleep_until(due, stop)
        except Exception as error:
            log.exception("channel %s: a fault in this program has stopped the run", self.run.channel)
            self._switching.switch_off()
            self.machine.trip("internal", f"{type(error).__name__}: {error}")
        finally:
            self._leave()

    def _next_poll(self, last_due: float) -> float:
        """Missed polls are skipped, not made up. A deadline counts from the reading."""
        poll_s, deadline_s = self._poll_s, self._deadline_s()
        due = last_due + poll_s if deadline_s >= poll_s else self.gaps.read_at + deadline_s
        return max(due, self.context.clock.now())

    def _next_virtual_poll(self, stop: threading.Event) -> float:
        machine = self.machine
        if machine.state.status == "paused":
            stop.wait(self._poll_s)  # an operator lives in real time
        leap_s = machine.horizon_s()
        if leap_s < self._poll_s:
            leap_s = self._poll_s
        if leap_s > self._longest_leap_s:
            leap_s = self._longest_leap_s
        deadline_s = self._deadline_s()
        return self.context.clock.now() + (leap_s if leap_s < deadline_s else deadline_s)

    def _deadline_s(self) -> float:
        """A load may stop at its cut-off at any moment, so a short discharge is polled more often."""
        machine = self.machine
        amps, deadline_s = machine.outputs.current_a, machine.deadline_s()
        if self.context.rig is None or amps >= 0:
            return deadline_s
        capacity_ah = machine.state.capacity_ah or machine.program.battery.capacity_ah
        return min(deadline_s, max(POLL_SHARE * capacity_ah * 3600 / -amps, SHORTEST_POLL_S))

    def _take_up(self) -> None:
        machine = self.machine
        self._switching.take_up()
        if self.run.state is None:
            machine.accounting.emit("started", machine.program.name)
        else:
            self.gaps.take_up(self.run.last_read)
            machine.accounting.emit("resumed", f"at step {machine.state.steps}")

    def _poll(self, leaving: bool) -> None:
        machine, bench, fresh = self.machine, self.context.bench, True
        try:
            if not self._identified:
                self._identify()
            reading = bench.read()
            at_gate = self._advance(reading, may_start=not leaving and not self.commands)
            self._switching.follow(reading)
            if at_gate and machine.live:
                self.gaps.start_counting(self._switching.on_for_s)
            if self.commands and self._ready_for_commands():
                self._obey()
                self._switching.follow(reading._replace(watchdog_expired=""))
            bench.feed_watchdogs()
            if at_gate:
                self.gaps.worked()
        except DeviceError as error:
            self._lose(error)
            self._obey()
            fresh = False
        self.commit_policy.keep_up(fresh)

    def _ready_for_commands(self) -> bool:
        """With everything off, a command waits a few polls for a trusted reading, which `ack` needs."""
        supervisor = self.machine.supervisor
        self._unsure_polls = self._unsure_polls + 1 if supervisor.doubtful else 0
        idle = self.machine.outputs.drive is None
        return not (idle and 0 < self._unsure_polls <= WITNESSES)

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
        instruments = {name: each.text for name, each in identities.items()}
        if instruments != self._instruments:
            self._trip_if_replaced(instruments)
            self._instruments = self._last_instruments = instruments
            rig = self.context.rig.text if self.context.rig else ""
            commit_policy.writes.append(lambda db: add_start(db, self.run.id, rig, instruments))

    def _trip_if_replaced(self, instruments: dict[str, str]) -> None:
        """Two channels' instruments may have been exchanged, and then this is another battery."""
        last = self._last_instruments
        if replaced := [name for name, now in instruments.items() if last.get(name, now) != now]:
            changes = "; ".join(
                f"{name} was {last[name]!r} and is now {instruments[name]!r}" for name in replaced
            )
            advice = "If it is wired to this run's battery, give `ack`"
            self.machine.state.zeros.clear()
            self.machine.trip("instrument_changed", f"{changes}. {advice}")

    def _advance(self, reading: Reading, may_start: bool) -> bool:
        """Returns whether the run stood at a gate."""
        machine, context = self.machine, self.context
        if (dt := self.gaps.watched_s(reading)) is None:
            dt, may_start = 0.0, False  # the gap is stored before anything comes on
        if at_gate := not machine.live:
            machine.state.stopped = False
            may_start = self._make_ready() and may_start
        elif self.commit_policy.overflowing:
            machine.wait("database")
        if context.chamber_fault and (fault := context.chamber_fault()):
            reading = reading._replace(alarm=fault)
        machine.advance(reading, dt, context.clock.utc(), may_start)
        if machine.supervisor.violations:
            self._share_chamber_fault()
        if self._virtual and machine.live:
            self._stand_in_for_operator()
        elif self._virtual and machine.stuck:  # nobody would answer its alert
            machine.trip("timeout", machine.stuck)
        return at_gate

    def _share_chamber_fault(self) -> None:
        for each in self.machine.supervisor.violations:
            if each.cause in CHAMBER_CAUSES:
                self.chamber_fault = each.detail, self.context.clock.now() + 3 * self._poll_s
                return

    def _stand_in_for_operator(self) -> None:
        """A simulation has nobody to end a `wait`, or to notice a rest that never ends."""
        machine = self.machine
        step, progress = machine.step, machine.state.step
        assert step is not None and progress is not None
        if step.prompt:
            machine.end_step("operator")
        elif progress.duration_s - progress.timeout_from_s >= step.overdue_s:
            detail = f"the {step.kind} at line {step.line} has not ended in {step.overdue_s / 3600:g} h"
            machine.trip(
                "timeout", f"{detail}, and may never end. Change its `until`, or give it a `timeout`"
            )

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
        if (partial := self._partial_reading(error)) is not None:
            self.machine.watch(partial, self._poll_s)
            self._share_chamber_fault()
        self.gaps.trip_if_overdue()

    def _partial_reading(self, error: DeviceError) -> Reading | None:
        """What the devices that still answer read. The poll may have failed before it came to read them."""
        if isinstance(error, PartialReading):
            return error.reading
        try:
            return self.context.bench.read()
        except PartialReading as partial:
            return partial.reading
        except DeviceError:
            return None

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


def _last_instruments(connection: Connection, run: int) -> dict[str, str]:
    query = select(starts.c.instruments).where(starts.c.run == run).order_by(starts.c.id.desc()).limit(1)
    return dict(connection.scalar(query) or {})
