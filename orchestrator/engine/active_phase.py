"""What a state's position means: the phase in hand, and the current and ceiling that it wants."""

import math
from dataclasses import replace

from orchestrator.engine import shapes
from orchestrator.engine.conditions import Ends
from orchestrator.engine.state import Progress
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive, Phase, Program, Step
from orchestrator.model.signals import Capabilities, Outputs, Reading

CEILING_STEP_V = 0.002  # a compensated voltage is rewritten when it has moved this far
FIRMWARE_LEAP_S = 5.0  # nothing foretells when the cycler will end its own discharge
BITS_A_LEAP = 4  # every fourth bit of a sequence is the same sequence, so the charge counts right
FULL_BELOW_C = 1 / 100  # a battery that takes less than this at its charging voltage is full


class ActivePhase:
    """Made afresh for each phase, and after any interruption. Nothing in it needs storing."""

    def __init__(self, program: Program, step: Step, progress: Progress, capabilities: Capabilities) -> None:
        self.step, self.progress = step, progress
        self.phase = step.phases[progress.phase] if step.phases else Phase()
        self.ends = Ends(step, self.phase, program.battery.capacity_ah)
        self.drive = _as_it_stands(self.phase.drive, progress) if self.phase.drive else None
        self.shape = self.drive.shape if self.drive else None
        self.discharges = self.drive is not None and self.drive.low_a < 0
        self.in_hardware = isinstance(self.shape, Prbs) and capabilities.plays_sequences
        self.recorder = None
        if self.shape and self.phase.record_s is not None and not self.in_hardware:
            self.recorder = shapes.Recorder(self.shape, self.phase.record_s)
        self.on_s = 0.0  # since it went live
        self.program = program

    def outputs(self, now: Outputs, reading: Reading, chamber_degc: float | None, activation: int) -> Outputs:
        """`now` itself while nothing has changed."""
        drive = self.drive
        assert drive is not None
        amps, ceiling, same = (
            drive.high_a,
            drive.ceiling_v,
            now.drive is drive and now.activation == activation,
        )
        if self.shape is not None and not self.in_hardware:
            amps = self.shape.current(self.progress.phase_s, reading.voltage_v)
            amps = min(max(amps, drive.low_a), drive.high_a)
        if ceiling is not None and reading.battery_degc is not None:
            ceiling += drive.compensation_v_per_k * (reading.battery_degc - drive.reference_degc)
            ceiling = min(ceiling, 0.99 * self.program.limits.overvoltage_v)  # a cold battery asks for more
            if same and now.ceiling_v is not None and abs(ceiling - now.ceiling_v) < CEILING_STEP_V:
                ceiling = now.ceiling_v
        if same and amps == now.current_a and ceiling == now.ceiling_v:
            return now
        return Outputs(drive, amps, ceiling, chamber_degc, activation)

    def deadline_s(self) -> float:
        if self.shape is None or self.in_hardware:
            return math.inf
        return min(self.phase.poll_s, shapes.next_edge_s(self.shape, self.progress.phase_s))

    def horizon_s(self) -> float:
        if isinstance(self.shape, Prbs):
            return (BITS_A_LEAP if self.in_hardware else 1) / self.shape.clock_hz
        if self.drive is not None and self.drive.floor_v is not None:
            return 0.0  # a bench may be tapering it poll by poll
        if self.progress.firmware_phase == "discharge":
            return FIRMWARE_LEAP_S
        # The leaps double, since a battery moves fastest just after a switch.
        return min(self.ends.horizon_s, self.on_s, self.time_to_timeout_s())

    def time_to_timeout_s(self) -> float:
        return self.step.timeout_s - (self.progress.duration_s - self.progress.timeout_from_s)

    def has_filled(self, reading: Reading, ceiling_v: float | None) -> bool:
        """Whether this is a charge that has tapered off at the battery's own charging voltage."""
        battery, drive = self.program.battery, self.drive
        full_v = battery.float_v or battery.bulk_v
        if drive is None or drive.low_a <= 0 or not (full_v and drive.ceiling_v and ceiling_v):
            return False
        held = drive.ceiling_v >= 0.995 * full_v and reading.voltage_v >= 0.99 * ceiling_v
        return held and reading.current_a < min(FULL_BELOW_C * battery.capacity_ah, drive.low_a / 2)


def _as_it_stands(drive: Drive, progress: Progress) -> Drive:
    """With a sequence turned down, or only the firmware cycles that are still owed."""
    if isinstance(drive.shape, Prbs) and progress.gain != 1:
        low, high = drive.shape.low_a * progress.gain, drive.shape.high_a * progress.gain
        return replace(drive, low_a=low, high_a=high, shape=replace(drive.shape, low_a=low, high_a=high))
    if drive.firmware is not None and progress.firmware_cycles:
        cycles = max(drive.firmware.cycles - progress.firmware_cycles, 1)
        return replace(drive, firmware=replace(drive.firmware, cycles=cycles))
    return drive
