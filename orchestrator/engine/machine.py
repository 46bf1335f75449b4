"""The step machine: a reading goes in; the state, the wanted outputs and the records move on.

Every step begins at a gate, with no source on. The gate opens once the caller says that the state is durable
and the measured current is zero, so a welded relay is found before a second source can join it. A run comes
back through the same gate after a pause, a wait, a trip or a restart.
"""

import math
from dataclasses import replace

from orchestrator.analysis.excitation import Capture, Prbs
from orchestrator.campaign.program import Drive, Phase, Program, Step
from orchestrator.engine import cursor, shapes
from orchestrator.engine.conditions import Ends
from orchestrator.engine.interlocks import Interlocks, Violation
from orchestrator.engine.ledger import Ledger
from orchestrator.engine.signals import OFF, Abilities, Outputs, Reading
from orchestrator.engine.state import Progress, State

CEILING_STEP_V = 0.002  # a compensated voltage is rewritten when it has moved this far
CEILING_OVERSHOOT = 1.01  # a sequence that passes its ceiling by more is taken again at half the current
LOWEST_GAIN = 1 / 8
CAPTURE_GRACE_S = 30.0
CAPTURE_CAUSES = ("time", "sequence")  # any other end leaves a capture incomplete
REST = Phase()


class Machine:
    def __init__(self, program: Program, state: State, abilities: Abilities) -> None:
        self.program = program
        self.state = state
        self.abilities = abilities
        self.ledger = Ledger(program, state)
        self.interlocks = Interlocks(program.limits, abilities, state.guard)
        self.outputs = OFF
        self.live = False  # past the gate
        self.waiting = ""  # for something outside the run, with everything off
        self.violation: Violation | None = None  # in the last reading
        self.step: Step | None = None
        self._on_s = 0.0  # since the phase went live
        self._take = 0
        self._heating = False  # the chamber, too, comes on only at a gate; it stays on between steps
        self._load()

    @property
    def halted(self) -> bool:
        """Everything must be off, the heater too."""
        return self.state.status != "running" or bool(self.waiting)

    @property
    def wanted(self) -> Outputs:
        """The drive and chamber that the step needs, for claiming them before the gate opens."""
        chamber = self.step.chamber if self.step else "off"
        setpoint = self.state.chamber_degc if chamber == "keep" else None if chamber == "off" else chamber
        return Outputs(self._drive, chamber_degc=setpoint)

    def advance(self, reading: Reading, dt: float, time: float, may_start: bool = True) -> None:
        """Take a reading made `dt` seconds after the last, at Unix time `time`."""
        state, ledger, step, drive = self.state, self.ledger, self.state.step, self._drive
        state.elapsed_s += dt
        state.time = time
        ledger.reading = reading
        live = self.live
        flowing = abs(reading.current_a) > self.interlocks.zero_a
        if step is not None:
            if flowing or (live and drive is not None):  # a meter's offset at rest is not charge
                jumped = not live or not self._on_s or (drive is not None and drive.shape is not None)
                ledger.count(step, reading, dt, jumped)
            if live:
                step.duration_s += dt
                step.phase_s += dt
                self._on_s += dt
        discharges = (
            drive is not None and drive.low_a < 0 and (live or not self.halted or state.status == "tripped")
        )
        if drive is not None and drive.firmware is not None:
            discharges = reading.firmware_phase == "discharge"
        self.violation = violation = self.interlocks.check(
            reading,
            dt,
            self.outputs,
            discharging=discharges,
            previous_v=state.voltage_v,
            setpoint_degc=None if self.waiting or state.status == "paused" else state.chamber_degc,
        )
        state.voltage_v, state.current_a = reading.voltage_v, reading.current_a
        state.rested_s = 0.0 if flowing else state.rested_s + dt
        if violation is not None and violation.trips:
            self.trip(violation.cause, violation.detail)
        elif live and step is not None:
            self._run(step, reading, dt)
        elif not self.halted:
            self._gate(reading, may_start, flowing)
        if self.halted and state.step is not None and self.step is not None and self.waiting != "database":
            ledger.sample_if_due(state.step, self.step.sample_every_s)
        self._refresh()

    def horizon_s(self) -> float:
        """How long virtual time may leap without passing a sample, an end or a limit."""
        step, progress = self.step, self.state.step
        if not self.live or step is None or progress is None or self.interlocks.near:
            return 0.0
        if self._drive is not None and isinstance(self._drive.shape, Prbs):
            return 1 / self._drive.shape.clock_hz
        if self._drive is not None and self._drive.floor_v is not None:
            return 0.0  # a bench may be tapering it poll by poll
        return min(
            self.ledger.sampled_s + step.sample_every_s - self.state.elapsed_s,
            self._ends.horizon_s,
            self._on_s,  # the leaps double, since a battery moves fastest just after a switch
            step.timeout_s - (progress.duration_s - progress.timeout_from_s),
        )

    def deadline_s(self) -> float:
        """The longest that the next poll may wait, even if that is less than the poll period."""
        if self._drive is None or self._drive.shape is None or self._in_hardware or not self.live:
            return math.inf
        assert self.state.step is not None
        return min(self._phase.poll_s, shapes.next_edge_s(self._drive.shape, self.state.step.phase_s))

    def trip(self, cause: str, detail: str) -> None:
        """Switch off and latch. The first cause is the one kept."""
        if self.state.status in ("running", "paused"):
            self.interrupt("tripped")
            self.state.status, self.state.cause, self.state.detail = "tripped", cause, detail
            self.ledger.tell("trip", f"{cause}: {detail}", cause=cause)
            self._refresh()

    def wait(self, reason: str) -> None:
        """Hold with everything off until called with no reason."""
        if reason != self.waiting:
            self.interrupt("paused")
            if reason:
                self.ledger.tell("waiting", f"outputs are off until this is available: {reason}")
            else:
                self.ledger.tell("waited", f"available again: {self.waiting}")
            self.waiting = reason
            self._refresh()

    def interrupt(self, flag: str) -> None:
        """Go back to the gate. The step keeps its time and charge, but a capture starts afresh."""
        if (step := self.state.step) is not None:
            if step.duration_s and (self.live or flag == "gap"):
                step.flag(flag)
            if self.live or flag == "tripped":
                self.ledger.sample(step)
            if self._phase.record_s is not None:
                step.phase_s = 0.0
            step.held_s.clear()
        self.live = False
        self._load()
        self._refresh()

    def end_step(self, ended_by: str) -> None:
        """Close the step in hand and stand at the next one's gate."""
        state = self.state
        if state.step is not None and self.step is not None:
            self.ledger.close(state.step, ended_by, self._measuring_capacity(state.step))
        self.live = False
        if state.status != "aborted" and (step := cursor.next_step(self.program, state, self.ledger.tell)):
            self.ledger.open(step.kind, step.label, cursor.counters(self.program, state, step))
        if state.pause_after_step and state.status == "running":
            state.status = "paused"
            self.ledger.tell("paused", "at the end of the step, as asked")
        state.pause_after_step = False
        self._load()
        self._refresh()

    def adopt(self, program: Program) -> None:
        """Go on under an edited program, in which the state has been placed already."""
        before = self.step
        self.program = self.ledger.program = program
        self.interlocks = Interlocks(program.limits, self.abilities, self.state.guard)
        if before is None:
            return
        after = program.instructions[self.state.position]
        assert isinstance(after, Step)
        if (repr(before.phases), before.until) == (repr(after.phases), after.until):
            self.step = after  # so a tone that has been playing for days plays on
        else:
            self.interrupt("amended")

    def _gate(self, reading: Reading, may_start: bool, flowing: bool) -> None:
        state, progress, step = self.state, self.state.step, self.step
        if state.position < 0:
            self.end_step("")
            return
        if progress is not None and progress.firmware_phase and reading.firmware_phase:
            flowing = False  # the cycler has gone on with this step by itself
        if flowing or not may_start:
            return
        if progress is None or step is None:
            state.status = "finished"
            self.ledger.tell("finished", f"{state.steps} steps")
            return
        state.chamber_degc, self._heating = self.wanted.chamber_degc, True
        if not progress.duration_s:
            progress.started = state.time
        if step.prompt:
            self.ledger.tell("operator", f"{step.prompt} (then give `resume`)")
        if self.violation is not None:
            progress.flag("already_met")
            self.end_step(self.violation.cause)
        elif not step.phases:
            self.end_step("done")
        else:
            self._enter(progress, reading)

    def _enter(self, progress: Progress, reading: Reading) -> None:
        """Go live in the first phase, from the present one on, whose end does not hold already."""
        assert self.step is not None
        skipped_by = ""
        while progress.phase < len(self.step.phases):
            self._load()
            met = self._ends.met(self.state, progress, reading, 0.0, 0.0)
            if met is None:
                self.live, self._on_s = True, 0.0
                self._take += 1
                self.interlocks.switched()
                return
            skipped_by, whole = met
            if whole:
                progress.ended_by = skipped_by
                break
            self._next_phase(progress)
        if not progress.duration_s:
            progress.flag("already_met")
        self.end_step(progress.ended_by or skipped_by)

    def _run(self, progress: Progress, reading: Reading, dt: float) -> None:
        step, drive = self.step, self._drive
        assert step is not None
        if self._on_s <= dt:
            self.ledger.sample(progress)
        else:
            self.ledger.sample_if_due(progress, step.sample_every_s - min(dt, 1.0) / 2)
        if self._recorder is not None:
            self._recorder.add(progress.phase_s, reading)
        met = self._ends.met(self.state, progress, reading, dt, self._on_s)
        if drive is not None and drive.firmware is not None:
            met = met or self._follow_firmware(progress, reading.firmware_phase)
        elif self.violation is not None:
            met = met or (self.violation.cause, True)
        elif reading.cut_off and drive is not None and drive.low_a < 0:
            met = met or ("device_cutoff", True)
        elif drive is not None and isinstance(drive.shape, Prbs):
            met = met or self._follow_sequence(progress, drive.shape, reading)
        if met is not None:
            self._end_phase(progress, reading, *met)
        elif progress.duration_s - progress.timeout_from_s >= step.timeout_s - 1e-6:
            self.trip(
                "timeout", f"the {step.kind} at line {step.line} has not ended after {step.timeout_s:g} s"
            )

    def _end_phase(self, progress: Progress, reading: Reading, ended_by: str, whole: bool) -> None:
        if self._phase.record_s is not None:
            complete = not whole and ended_by in CAPTURE_CAUSES
            if not complete:
                progress.flag("cut_short")
            capture = self._recorder.capture() if self._recorder else reading.capture
            if capture is not None and not self._keep(progress, capture, complete):
                return
        progress.ended_by = ended_by
        if whole:
            self.end_step(ended_by)
        else:
            self._next_phase(progress)
            self._enter(progress, reading)

    def _keep(self, progress: Progress, capture: Capture, complete: bool) -> bool:
        """Store a capture. False if it shows that the source is not working."""
        assert self.step is not None and self._drive is not None
        self.ledger.records.captures.append((progress.number, capture))
        if not complete:
            return True
        if problem := shapes.shortfall(capture, self._drive, self.outputs.ceiling_v):
            self.trip("current", problem)
            return False
        if progress.phase == len(self.step.phases) - 1 and (ohms := shapes.resistance_ohm(capture)) > 0:
            key = f"{self.step.kind} {self.step.label} {getattr(capture.shape, 'mode', '')}"
            self.state.resistance_ohm.setdefault(key, [ohms, ohms])[1] = ohms
        return True

    def _follow_sequence(
        self, progress: Progress, sequence: Prbs, reading: Reading
    ) -> tuple[str, bool] | None:
        ceiling = self.outputs.ceiling_v
        if reading.capture if self._in_hardware else progress.phase_s >= sequence.duration_s - 1e-6:
            return "sequence", False
        if (
            ceiling
            and reading.current_a > self.interlocks.zero_a
            and reading.voltage_v > ceiling * CEILING_OVERSHOOT
        ):
            progress.flag("ceiling")
            if progress.gain <= LOWEST_GAIN:
                return "ceiling", False
            progress.gain /= 2
            progress.phase_s = 0.0
            self._enter(progress, reading)
        elif progress.phase_s > 1.2 * sequence.duration_s + CAPTURE_GRACE_S:
            self.trip("capture", f"the DAQ has not finished the {sequence.clock_hz:g} Hz sequence in time")
        return None

    def _follow_firmware(self, progress: Progress, phase: str) -> tuple[str, bool] | None:
        """Each phase of the cycler's own program is stored as a step."""
        if self.violation is not None:
            self.trip(
                self.violation.cause, self.violation.detail + ", and the cycler has not ended the discharge"
            )
        elif phase == "done":
            return "firmware", True
        elif phase and phase != progress.firmware_phase:
            if progress.firmware_phase:
                before = progress
                self.ledger.close(before, "firmware", self._measuring_capacity(before))
                progress = self.ledger.open(phase, before.label, dict(before.counters))
                progress.timeout_from_s = before.timeout_from_s - before.duration_s
                progress.firmware_cycles = before.firmware_cycles + (before.firmware_phase == "discharge")
                self.ledger.sample(progress)
            progress.kind = progress.firmware_phase = phase
        return None

    def _measuring_capacity(self, progress: Progress) -> bool:
        return bool(self.step and self.step.measures_capacity) and progress.firmware_phase in (
            "",
            "discharge",
        )

    def _next_phase(self, progress: Progress) -> None:
        progress.phase += 1
        progress.phase_s = progress.phase_ah = 0.0
        progress.held_s.clear()

    def _load(self) -> None:
        """Look up what the state's position means."""
        progress, phase = self.state.step, REST
        self.step = None
        self._drive: Drive | None = None
        if progress is not None:
            step = self.program.instructions[self.state.position]
            assert isinstance(step, Step)
            self.step, phase = step, step.phases[progress.phase] if step.phases else REST
            self._ends = Ends(step, phase, self.program.battery.capacity_ah)
            self._drive = phase.drive and _remaining(shapes.turned_down(phase.drive, progress.gain), progress)
        self._phase = phase
        shape = self._drive and self._drive.shape
        self._in_hardware = isinstance(shape, Prbs) and self.abilities.plays_sequences
        self._recorder = None
        if shape and phase.record_s is not None and not self._in_hardware:
            self._recorder = shapes.Recorder(shape, phase.record_s)

    def _refresh(self) -> None:
        """Work out the outputs. They stay the same object until they change, which the loop relies on."""
        state, now = self.state, self.outputs
        drive = self._drive if self.live else None
        if drive is None or state.step is None:
            self._heating = self._heating and not self.halted
            chamber = state.chamber_degc if self._heating else None
            if now.drive is not None or now.chamber_degc != chamber:
                self.outputs = Outputs(chamber_degc=chamber)
                self.interlocks.switched()
            return
        amps, ceiling, same = drive.high_a, drive.ceiling_v, now.drive is drive and now.take == self._take
        if drive.shape is not None and not self._in_hardware:
            amps = min(
                max(drive.shape.current(state.step.phase_s, state.voltage_v), drive.low_a), drive.high_a
            )
        if ceiling is not None and (degc := self.ledger.reading.battery_degc) is not None:
            ceiling += drive.compensation_v_per_k * (degc - drive.reference_degc)
            ceiling = min(ceiling, 0.99 * self.program.limits.overvoltage_v)  # a cold battery asks for more
            if same and now.ceiling_v is not None and abs(ceiling - now.ceiling_v) < CEILING_STEP_V:
                ceiling = now.ceiling_v
        if not same or amps != now.current_a or ceiling != now.ceiling_v:
            self.outputs = Outputs(drive, amps, ceiling, state.chamber_degc, self._take)


def _remaining(drive: Drive, progress: Progress) -> Drive:
    """A firmware program that has to be started again runs only the cycles it still owes."""
    if drive.firmware is None or not progress.firmware_cycles:
        return drive
    cycles = max(drive.firmware.cycles - progress.firmware_cycles, 1)
    return replace(drive, firmware=replace(drive.firmware, cycles=cycles))
