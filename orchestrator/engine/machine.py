"""The step machine: a reading goes in; the state, the wanted outputs and the records move on.

Every step begins at a gate, with no source on. The gate opens once the caller says that the state is durable
and the measured current is zero, so a welded relay is found before a second source can join it. A run comes
back through the same gate after a pause, a wait, a trip or a restart.
"""

import math

from orchestrator.engine import cursor, shapes
from orchestrator.engine.accounting import Accounting
from orchestrator.engine.active_phase import ActivePhase
from orchestrator.engine.interlocks import Interlocks, Violation
from orchestrator.engine.state import State
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Program, Step
from orchestrator.model.signals import OFF, Capabilities, Outputs, Reading

CEILING_OVERSHOOT = 1.01  # a sequence that passes its ceiling by more is taken again at half the current
LOWEST_GAIN = 1 / 8
CAPTURE_GRACE_S = 30.0

End = tuple[str, bool]  # what ended a phase, and whether it ends the whole step


class Machine:
    def __init__(self, program: Program, state: State, capabilities: Capabilities) -> None:
        self.program = program
        self.state = state
        self.capabilities = capabilities
        self.accounting = Accounting(program, state)
        self.interlocks = Interlocks(program.limits, capabilities, state.guard)
        self.outputs = OFF  # the same object until they change, which the loop relies on
        self.live = False  # past the gate
        self.waiting = ""  # for something outside the run, with everything off
        self.violation: Violation | None = None  # in the last reading
        self._activation = 0
        self._heating = False  # the chamber, too, comes on only at a gate; it stays on between steps
        self._active = self._active_phase()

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
        state, accounting, active, live = self.state, self.accounting, self._active, self.live
        state.elapsed_s += dt
        state.time = time
        accounting.reading = reading
        flowing = abs(reading.current_a) > self.interlocks.zero_a
        held = not live and (bool(self.waiting) or state.status == "paused")
        discharging = False
        if active is not None:
            if flowing or (live and active.drive is not None):  # a meter's offset at rest is not charge
                accounting.count(
                    active.progress, reading, dt, not live or not active.on_s or active.shape is not None
                )
            if live:
                active.progress.duration_s += dt
                active.progress.phase_s += dt
                active.on_s += dt
            if active.discharges and not held:  # a cycler's own program also charges
                discharging = reading.firmware_phase in ("", "discharge")
        setpoint_degc = None if held else state.chamber_degc
        violation = self.interlocks.check(
            reading, dt, self.outputs, discharging, state.voltage_v, setpoint_degc
        )
        self.violation = violation
        state.voltage_v, state.current_a = reading.voltage_v, reading.current_a
        state.rested_s = 0.0 if flowing or self.outputs.drive is not None else state.rested_s + dt
        if violation is not None and violation.trips:
            self.trip(violation.cause, violation.detail)
        elif live and active is not None:
            self._run(active, reading, dt)
        elif not self.halted:
            self._gate(reading, may_start, flowing)
        if not self.live and self.halted and self._active is not None and self.waiting != "database":
            accounting.sample_if_due(self._active.progress, self._active.step.sample_every_s)
        self._refresh()

    def horizon_s(self) -> float:
        """How long virtual time may leap without passing a sample, an end or a limit."""
        active = self._active
        if not self.live or active is None or self.interlocks.near:
            return 0.0
        return min(
            self.accounting.sampled_s + active.step.sample_every_s - self.state.elapsed_s, active.horizon_s()
        )

    def deadline_s(self) -> float:
        """The longest that the next poll may wait, even if that is less than the poll period."""
        return self._active.deadline_s() if self.live and self._active is not None else math.inf

    def trip(self, cause: str, detail: str) -> None:
        """Switch off and latch. The first cause is the one kept."""
        if self.state.status in ("running", "paused"):
            self.state.pause_after_ack = self.state.status == "paused"
            self.state.status, self.state.cause, self.state.detail = "tripped", cause, detail
            self.interrupt("tripped")
            self.accounting.emit("trip", f"{cause}: {detail}", cause=cause)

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
            if progress.duration_s and (self.live or flag == "gap"):
                progress.flag(flag)
            if self.live or flag == "tripped":
                self.accounting.sample(progress)
            if active.phase.record_s is not None:
                progress.phase_s = 0.0
            progress.forget_history()
        self._to_gate()

    def end_step(self, ended_by: str) -> None:
        """Close the step in hand and stand at the next one's gate."""
        state = self.state
        if self._active is not None:
            self.accounting.close(self._active.step, self._active.progress, ended_by)
        if state.status != "aborted" and (
            step := cursor.next_step(self.program, state, self.accounting.emit)
        ):
            self.accounting.open(step.kind, step.label, cursor.counters(self.program, state, step))
        if state.pause_after_step and state.status == "running":
            state.status = "paused"
            self.accounting.emit("paused", "at the end of the step, as asked")
        elif state.pause_after_step and state.status == "tripped":
            state.pause_after_ack = True
        state.pause_after_step = False
        self._to_gate()

    def adopt(self, program: Program) -> None:
        """Go on under an edited program, in which the state has been placed already."""
        self.program = self.accounting.program = program
        self.interlocks = Interlocks(program.limits, self.capabilities, self.state.guard)
        before, after = self._active, self._active_phase()
        if before is None or after is None:
            return
        old, new = ((repr(each.step.phases), each.step.until, each.step.chamber) for each in (before, after))
        if old == new:
            before.step, before.program = after.step, program  # so a tone that has played for days plays on
        else:
            self.interrupt("amended")

    def _gate(self, reading: Reading, may_start: bool, flowing: bool) -> None:
        state, active = self.state, self._active
        if state.position < 0:
            self.end_step("")
            return
        adopting = active is not None and active.progress.firmware_phase and reading.firmware_phase
        if not may_start or (flowing and not adopting):
            return
        if active is None:
            state.status = "finished"
            self.accounting.emit("finished", f"{state.steps} steps")
            return
        state.chamber_degc, self._heating = self.wanted.chamber_degc, True
        if not active.progress.duration_s:
            active.progress.started = state.time
        self.accounting.sample_end_of_hold(active.progress)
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
            end = active.ends.met(self.state, progress, reading, 0.0, 0.0)
            if end is None and active.discharges and self.violation is not None:
                end = self.violation.cause, True
            if end is None:
                self.live = True
                self._activation += 1
                self.interlocks.switched(reading.current_a)
                return
            skipped_by, whole = end
            if whole:
                progress.ended_by = skipped_by
                break
            progress.next_phase()
        if not progress.duration_s:
            progress.flag("already_met")
        self.end_step(progress.ended_by or skipped_by)

    def _run(self, active: ActivePhase, reading: Reading, dt: float) -> None:
        step, progress = active.step, active.progress
        if active.on_s <= dt:
            self.accounting.sample(progress)
        else:
            self.accounting.sample_if_due(progress, step.sample_every_s - (dt if dt < 1 else 1) / 2)
        if active.recorder is not None:
            active.recorder.add(progress.phase_s, reading)
        end = active.ends.met(self.state, progress, reading, dt, active.on_s)
        if end is None and active.drive is not None:
            if active.drive.firmware is not None:
                end = self._follow_firmware(active, reading.firmware_phase)
            elif self.violation is not None:
                end = self.violation.cause, True
            elif reading.cut_off and active.discharges:
                end = "device_cutoff", True
            elif isinstance(active.shape, Prbs):
                end = self._follow_sequence(active, active.shape, reading)
        if end is not None:
            self._end_phase(active, reading, *end)
        elif active.time_to_timeout_s() <= 1e-6:
            self.trip("timeout", f"the {step.kind} at line {step.line} has not ended in {step.timeout_s:g} s")

    def _end_phase(self, active: ActivePhase, reading: Reading, ended_by: str, whole: bool) -> None:
        progress = active.progress
        if active.phase.record_s is not None:
            complete = not whole and ended_by in ("time", "sequence")
            if not complete:
                progress.flag("cut_short")
            if capture := active.recorder.capture() if active.recorder else reading.capture:
                if complete and (problem := shapes.shortfall(capture, active.drive, self.outputs.ceiling_v)):
                    self.trip("current", problem)
                    return
                self.accounting.keep(
                    progress, capture, complete and progress.phase == len(active.step.phases) - 1
                )
        if active.has_filled(reading, self.outputs.ceiling_v):
            self.state.depth_ah = 0.0  # so that errors of counting do not pile up over months
        progress.ended_by = ended_by
        if whole:
            self.end_step(ended_by)
        else:
            progress.next_phase()
            self._enter(reading)

    def _follow_sequence(self, active: ActivePhase, sequence: Prbs, reading: Reading) -> End | None:
        progress, ceiling = active.progress, self.outputs.ceiling_v or math.inf
        if reading.capture if active.in_hardware else progress.phase_s >= sequence.duration_s - 1e-6:
            return "sequence", False
        if reading.current_a > self.interlocks.zero_a and reading.voltage_v > ceiling * CEILING_OVERSHOOT:
            progress.flag("ceiling")
            if progress.gain <= LOWEST_GAIN:
                return "ceiling", False
            progress.gain /= 2
            progress.phase_s = 0.0
            self._enter(reading)
        elif progress.phase_s > 1.2 * sequence.duration_s + CAPTURE_GRACE_S:
            self.trip("capture", f"the DAQ has not finished the {sequence.clock_hz:g} Hz sequence in time")
        return None

    def _follow_firmware(self, active: ActivePhase, phase: str) -> End | None:
        if self.violation is not None:
            self.trip(self.violation.cause, self.violation.detail + ", and the cycler goes on discharging")
        elif phase == "done":
            return "firmware", True
        elif phase and phase != active.progress.firmware_phase:
            active.progress = self.accounting.split(active.step, active.progress, phase)
        return None

    def _active_phase(self) -> ActivePhase | None:
        if self.state.step is None:
            return None
        step = self.program.instructions[self.state.position]
        assert isinstance(step, Step)
        return ActivePhase(self.program, step, self.state.step, self.capabilities)

    def _to_gate(self) -> None:
        self.live, self._active = False, self._active_phase()
        self._refresh()

    def _refresh(self) -> None:
        active, now = self._active, self.outputs
        if self.live and active is not None and active.drive is not None:
            self.outputs = active.outputs(
                now, self.accounting.reading, self.state.chamber_degc, self._activation
            )
            return
        self._heating = self._heating and (self.live or not self.halted)
        chamber = self.state.chamber_degc if self._heating else None
        if now.drive is not None or now.chamber_degc != chamber:
            self.outputs = Outputs(chamber_degc=chamber)
            self.interlocks.switched(self.state.current_a)
