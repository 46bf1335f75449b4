"""The step machine: a reading goes in; the state, the wanted outputs and the records move on.

Every step begins at a gate, with no source on. The gate opens once the caller says that the state is durable
and the measured current is zero, so a welded relay is found before a second source can join it. A run comes
back through the same gate after a pause, a wait, a trip or a restart.
"""

import math

from orchestrator.engine import lifecycle, ramp, sequences, values, verdict
from orchestrator.engine.accounting import Accounting
from orchestrator.engine.active_phase import ActivePhase
from orchestrator.engine.conditions import End
from orchestrator.engine.flow import Flow
from orchestrator.engine.rules.rule import Violation
from orchestrator.engine.state import State
from orchestrator.engine.supervisor import Supervisor
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive, Program, Step
from orchestrator.model.signals import OFF, Capabilities, Outputs, Reading

SLOW_POLL = 3.0  # times the usual length, as after a lost reply
SHUT_GATE_S = 600.0  # a gate opens within a minute, unless something is wrong
MOST_INVALID_CHECKS = 2  # in a row; then the run pauses
CHANGED_LAYOUT = (
    "this release compiles the campaign to other steps than the release that began the run, so it "
    "cannot go on. Finish it with that release, or give `abort`"
)


class Machine:
    def __init__(
        self,
        program: Program,
        state: State,
        capabilities: Capabilities,
        refusal: values.Refusal = lambda _: "",
    ) -> None:
        """`refusal` is asked about each drive whose current follows from a measured value."""
        self.program = program
        self.state = state
        self.capabilities = capabilities
        self.accounting = Accounting(program, state)
        self.supervisor = Supervisor(program, state, capabilities, self.accounting)
        self.flow = Flow(program, state, self.accounting.emit)
        self.outputs = OFF  # the same object until they change, which the loop relies on
        self.live = False  # past the gate
        self.waiting = ""  # for something outside the run, with everything off
        self.stuck = ""  # why the gate has stayed shut for far too long
        self._shut_s = 0.0
        self._refusal = refusal
        self._obstacle = ""  # why the step in hand cannot run with the values that were measured
        self._activation = 0
        self._last_dt = 0.0  # the time between recent polls
        self._heating = False  # the chamber, too, comes on only at a gate; it stays on between steps
        self._active: ActivePhase | None = None
        self.misplaced = state.layout not in ("", program.fingerprint())  # its position means nothing here
        if self.misplaced:
            self.trip("upgrade", CHANGED_LAYOUT)
        else:
            state.layout, self._active = program.fingerprint(), self._active_phase()

    @property
    def violation(self) -> Violation | None:
        """The most serious one in the last reading."""
        violations = self.supervisor.violations
        return violations[0] if violations else None

    @property
    def step(self) -> Step | None:
        return self._active.step if self._active else None

    @property
    def halted(self) -> bool:
        """Everything must be off, the heater too."""
        return self.state.status != "running" or bool(self.waiting)

    @property
    def wanted(self) -> Outputs:
        """The drive and chamber that the step needs, for claiming them before the gate opens."""
        if self._active is None:
            return OFF
        chamber = self._active.step.chamber
        setpoint = self.state.chamber_degc if chamber == "keep" else None if chamber == "off" else chamber
        return Outputs(self._active.drive, chamber_degc=setpoint)

    def advance(self, reading: Reading, dt: float, time: float, may_start: bool = True) -> None:
        """Take a reading made `dt` seconds after the last, at Unix time `time`."""
        state, supervisor, active = self.state, self.supervisor, self._active
        state.elapsed_s += dt
        state.time = time
        held = not self.live and (bool(self.waiting) or state.status == "paused")
        reading = supervisor.check(reading, dt, self.outputs, active, held)
        if supervisor.has_reading:
            self._count(reading, dt)
        if supervisor.violations and supervisor.violations[0].trips:
            self._trip_on(supervisor.violations)
        elif self.live and active is not None:
            self._run(active, reading, dt)
        elif not self.halted:
            self._gate(reading, dt, may_start)
        if not self.live and self.halted and self._active is not None and self.waiting != "database":
            self.accounting.sample_if_due(self._active.progress, self._active.step.sample_every_s)
        if state.flow.ramp_k_per_s:
            ramp.advance(state, reading, dt, self._heating and not self.halted)
        self._refresh()

    def watch(self, partial: Reading, dt: float) -> None:
        """Test the limits on what some devices read, while the others are away and everything is off."""
        self.supervisor.check(partial, dt, OFF, self._active, held=True, partial=True)
        if tripping := [each for each in self.supervisor.violations if each.trips]:
            self._trip_on(tripping)

    def horizon_s(self) -> float:
        """How long virtual time may leap without passing a sample, an end or a limit."""
        active = self._active
        if not self.live or active is None or self.supervisor.near_limit:
            return 0.0
        next_sample_s = self.accounting.sampled_s + active.step.sample_every_s - self.state.elapsed_s
        horizon_s = active.horizon_s()
        if self.state.flow.ramp_k_per_s:
            horizon_s = min(horizon_s, ramp.horizon_s(self.state))
        return next_sample_s if next_sample_s < horizon_s else horizon_s

    def deadline_s(self) -> float:
        """The longest that the next poll may wait, even if that is less than the poll period."""
        step_s = self._active.deadline_s() if self.live and self._active is not None else math.inf
        return step_s if step_s < self.supervisor.deadline_s else self.supervisor.deadline_s

    def trip(self, cause: str, detail: str) -> None:
        """Switch off and latch. The first cause is kept, and each further one is reported once."""
        state = self.state
        if lifecycle.allows(state.status, "trip"):
            state.pause_after_ack = state.status == "paused"
            state.change("trip")
            state.cause, state.detail = cause, detail
            self.interrupt("tripped")
            self.accounting.emit("trip", f"{cause}: {detail}", cause=cause)
        elif state.status == "tripped" and cause != state.cause and cause not in state.faults:
            state.faults[cause] = detail
            self.accounting.emit("fault", f"{cause}: {detail}", cause=cause)

    def wait(self, reason: str) -> None:
        """Hold with everything off until called with no reason."""
        if reason != self.waiting:
            if reason:
                self.accounting.emit("waiting", f"outputs are off until this is available: {reason}")
            else:
                self.accounting.emit("waited", f"available again: {self.waiting}")
            self.waiting = reason
            self.interrupt("paused")

    def interrupt(self, flag: str) -> None:
        """Go back to the gate. The step keeps its time and charge, but a capture starts afresh."""
        if (active := self._active) is not None:
            progress = active.progress
            self.accounting.settle(progress)
            if progress.duration_s and (self.live or flag == "gap"):
                progress.flag(flag)
            if self.live:
                progress.interrupted_degc = self.accounting.reading.battery_degc
            if self.live or flag == "tripped":
                self.accounting.sample(progress)
            if active.phase.record_s is not None:
                progress.phase_s = 0.0
            progress.forget_history()
        self.flow.interrupted()
        self._to_gate()

    def end_step(self, ended_by: str) -> None:
        """Close the step in hand and stand at the next one's gate."""
        state = self.state
        if self._active is not None:
            self.accounting.close(self._active.step, self._active.progress, ended_by)
        if state.status != "aborted" and (step := self.flow.next_step(self.accounting.reading)):
            self.accounting.open(step.kind, step.label, self.flow.counters(step))
            for name in values.assumed(step, state):
                detail = f"no valid capacity check has given `{name}` yet, so the rated capacity is used"
                self.accounting.emit("assumed", f"the {step.kind} at line {step.line}: {detail}")
        if state.invalid_checks >= MOST_INVALID_CHECKS:
            state.invalid_checks -= 1  # so that one more pauses it again
            detail = (
                "faults have made two capacity checks in a row invalid. Check the rig, then give `resume`"
            )
            self.accounting.emit("invalid_checks", detail)
            self._pause_between_steps("after a second invalid capacity check")
        elif state.pause_after_step:
            self._pause_between_steps("at the end of the step, as asked")
        state.pause_after_step = False
        self._to_gate()

    def adopt(self, program: Program) -> None:
        """Go on under an edited program, in which the state has been placed already."""
        self.program = self.accounting.program = program
        self.state.layout = program.fingerprint()
        self.supervisor.adopt(program)
        self.flow = Flow(program, self.state, self.accounting.emit)
        before, after = self._active, self._active_phase()
        if before is None or after is None:
            return
        old, new = ((repr(each.step.phases), each.step.until, each.step.chamber) for each in (before, after))
        if old == new:
            before.step, before.program = after.step, program  # so a tone that has played for days plays on
            self.flow.phase_began(before.drive is not None)
        else:
            self.interrupt("amended")

    def _count(self, reading: Reading, dt: float) -> None:
        """Add a screened reading to the step's time and charge."""
        state, active, current = self.state, self._active, self.supervisor.interlocks.current
        self.accounting.reading = reading
        flowing = abs(reading.current_a) > self.supervisor.zero_a
        if active is not None:
            progress, live = active.progress, self.live
            driving = live and active.drive is not None
            if driving and reading.cut_off and dt > SLOW_POLL * self._last_dt:
                # The load stopped at an unknown moment in a long poll, and half of that poll is counted.
                progress.unseen_ah += abs(state.current_a) * dt / 2 / 3600
            if driving and self.supervisor.current_doubtful():
                self.accounting.defer(dt)
            elif driving or flowing:  # a meter's noise at rest is not charge
                began = abs(state.current_a) <= self.supervisor.zero_a
                stepped = began or not live or not active.on_s or active.shape is not None
                self.accounting.count(progress, reading, dt, stepped, live and current.tapering)
            if live:
                progress.duration_s += dt
                progress.phase_s += dt
                active.on_s += dt
                if current.wrong and driving:
                    progress.undelivered_s += dt
            elif progress.duration_s:
                progress.held_up_s += dt
        self._last_dt = dt if dt > 0.5 * self._last_dt else 0.5 * self._last_dt
        state.voltage_v, state.current_a = reading.voltage_v, reading.current_a
        state.rested_s = 0.0 if flowing or self.outputs.drive is not None else state.rested_s + dt

    def _trip_on(self, violations: list[Violation]) -> None:
        first, *others = (each for each in violations if each.trips)
        if self.state.status != "tripped":  # one alert is enough for causes that come together
            self.state.faults = {each.cause: each.detail for each in others if each.cause != first.cause}
        for each in (first, *others):
            if each.doubts_voltage and self.state.step is not None:
                self.state.step.flag("sensor_fault")
            self.state.welded = each.welded or self.state.welded
            self.trip(each.cause, each.detail)

    def _pause_between_steps(self, why: str) -> None:
        if self.state.status == "running":
            self.state.change("pause")
            self.accounting.emit("paused", why)
        elif self.state.status == "tripped":
            self.state.pause_after_ack = True

    def _gate(self, reading: Reading, dt: float, may_start: bool) -> None:
        state, active = self.state, self._active
        if state.position < 0 and (self.supervisor.has_reading or not self.flow.starts_with_branch()):
            self.end_step("")
        elif why := self.supervisor.why_gate_is_shut(reading, active, may_start):
            self._stay_at_gate(why, dt if may_start else 0.0)  # a slow database has an alert of its own
        elif active is None:
            state.change("finish")
            self.accounting.emit("finished", f"{state.steps} steps")
        elif self._obstacle:
            self.trip("value", self._obstacle)
        else:
            self._begin(active, reading)

    def _stay_at_gate(self, why: str, dt: float) -> None:
        """Whatever keeps a gate shut, the run must not stand there in silence."""
        self._shut_s += dt
        if self._shut_s >= SHUT_GATE_S and not self.stuck:
            self.stuck = f"the next step has not begun in {SHUT_GATE_S / 60:g} min, because {why}"
            self.accounting.emit("overdue", f"{self.stuck}. Check the rig")

    def _begin(self, active: ActivePhase, reading: Reading) -> None:
        """Pass the gate, for the first time or after an interruption."""
        state, progress = self.state, active.progress
        if not progress.duration_s:
            progress.started = state.time
            ramp.begin(state, active.step)
        elif verdict.temperature_changed(active.step, progress.interrupted_degc, reading.battery_degc):
            progress.flag("temperature_changed")
        state.chamber_degc, self._heating = self.wanted.chamber_degc, True
        self.accounting.sample_end_of_hold(progress)
        if active.step.prompt:
            self.accounting.emit("operator", f"{active.step.prompt} (then give `resume`)")
        if active.step.phases:
            self._enter(reading)
        else:
            self.end_step("done")

    def _enter(self, reading: Reading) -> None:
        """Go live in the first phase, from the present one on, whose end does not hold already."""
        assert self._active is not None
        step, progress, skipped_by = self._active.step, self._active.progress, ""
        if progress.firmware_phase == "recharge" and not (progress.phase or reading.firmware_phase):
            progress.next_phase()  # the program is lost, and to start it again would discharge once more
        while progress.phase < len(step.phases):
            active = self._active = ActivePhase(self.program, step, progress, self.capabilities)
            self.flow.phase_began(active.drive is not None)
            end = active.ends.met(self.state, reading, 0.0, 0.0)
            if end is None and active.discharges and self.violation is not None:
                end = self.violation.cause, True
            if end is None:
                self.live, self.stuck = True, ""
                self._activation += 1
                self.supervisor.switched()
                if active.in_hardware:
                    self.accounting.mark(progress)
                return
            skipped_by, whole = end
            if whole:
                progress.ended_by = skipped_by
                break
            progress.next_phase()
        if not progress.duration_s:
            progress.flag("already_met")
            self.flow.observe(reading, 0.0, 0.0)
        self.end_step(progress.ended_by or skipped_by)

    def _run(self, active: ActivePhase, reading: Reading, dt: float) -> None:
        step, progress = active.step, active.progress
        if active.on_s <= dt:
            self.accounting.sample(progress)
        else:
            self.accounting.sample_if_due(progress, step.sample_every_s - (0.5 * dt if dt < 1.0 else 0.5))
        if active.recorder is not None and not self.supervisor.doubtful:
            active.recorder.add(progress.phase_s, reading)
        for_ends = self.supervisor.for_ends(reading)
        self.flow.observe(for_ends, dt, active.on_s)
        end: End | Violation | None = active.ends.met(self.state, for_ends, dt, active.on_s)
        if active.drive is not None:
            progress.tapered_a = self.supervisor.tapered_a(reading)
            if active.shape is not None and active.is_clipped(reading, self.outputs):
                progress.flag("clipped")
            end = end or self._end_of_drive(active, active.drive, reading)
        if end is None:
            self._go_on(active, reading)
        elif isinstance(end, Violation):
            self.trip(end.cause, end.detail)
        elif end is sequences.PLAY_AGAIN:
            self._enter(reading)
        else:
            self._end_phase(active, reading, *end)

    def _go_on(self, active: ActivePhase, reading: Reading) -> None:
        """Nothing has ended the phase. It may have lasted too long."""
        step, progress = active.step, active.progress
        if not self.supervisor.doubtful:
            progress.loaded_v = reading.voltage_v
        if progress.duration_s >= step.overdue_s and "overdue" not in progress.flags:
            progress.flag("overdue")
            detail = (
                f"the {step.kind} at line {step.line} has not ended in {progress.duration_s / 3600:.0f} h"
            )
            self.accounting.emit("overdue", f"{detail}, and may never end. `skip` ends it")
        if active.time_to_timeout_s() <= 1e-6:
            detail = f"the {step.kind} at line {step.line} has not ended in {step.timeout_s:g} s"
            self.trip("timeout", f"{detail}. Check the battery, or give the step a longer `timeout`")

    def _end_of_drive(self, active: ActivePhase, drive: Drive, reading: Reading) -> End | Violation | None:
        """What ends a drive besides the campaign's own conditions."""
        if drive.firmware is not None:
            return sequences.follow_firmware(active, reading.firmware_phase, self.violation, self.accounting)
        if self.violation is not None:
            return self.violation.cause, True
        if reading.cut_off and active.discharges:
            # The load saw this voltage between two polls, and a loop that ends on it must hear of it.
            self.flow.observe(reading._replace(voltage_v=drive.cutoff_v or reading.voltage_v), 0.0, 0.0)
            return "device_cutoff", True
        if isinstance(active.shape, Prbs):
            ceiling_v, zero_a = self.outputs.ceiling_v, self.supervisor.zero_a
            return sequences.follow_sequence(active, active.shape, reading, ceiling_v, zero_a)
        return None

    def _end_phase(self, active: ActivePhase, reading: Reading, ended_by: str, whole: bool) -> None:
        progress = active.progress
        complete = not whole and ended_by in ("time", "sequence")
        if active.phase.record_s is not None and (
            fault := sequences.keep_capture(
                active, reading, complete, self.outputs.ceiling_v, self.accounting
            )
        ):
            self.trip(fault.cause, fault.detail)
            return
        if active.is_not_held(reading, self.outputs):
            progress.flag("not_held")
        if complete and active.drive is not None and verdict.overran(active.phase, progress.phase_s):
            progress.flag("overran")
        if ended_by == "current_below" and self.supervisor.charge_never_began():
            progress.undelivered_s += progress.phase_s
        self.accounting.settle(progress)
        progress.ended_by = ended_by
        if whole:
            self.end_step(ended_by)
        else:
            progress.next_phase()
            self._enter(reading)

    def _active_phase(self) -> ActivePhase | None:
        if self.state.step is None or self.misplaced:
            return None
        step = self.program.instructions[self.state.position]
        assert isinstance(step, Step)
        step, self._obstacle = values.resolved(step, self.program, self.state, self._refusal)
        return ActivePhase(self.program, step, self.state.step, self.capabilities)

    def _to_gate(self) -> None:
        self.live, self._active = False, self._active_phase()
        self._shut_s, self.stuck = 0.0, ""
        self._refresh()

    def _refresh(self) -> None:
        active, now, setpoint_degc = self._active, self.outputs, ramp.setpoint_degc(self.state)
        if self.live and active is not None and active.drive is not None:
            self.outputs = active.outputs(now, self.accounting.reading, setpoint_degc, self._activation)
            return
        self._heating = self._heating and (self.live or not self.halted)
        chamber = setpoint_degc if self._heating else None
        if now.drive is not None or now.chamber_degc != chamber:
            self.outputs = Outputs(chamber_degc=chamber)
        if now.drive is not None:
            self.supervisor.switched()
