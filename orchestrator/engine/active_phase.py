"""What a state's position means: the phase in hand, and the current and ceiling that it wants."""

from dataclasses import replace

from orchestrator.engine import shapes
from orchestrator.engine.conditions import Ends
from orchestrator.engine.state import Progress
from orchestrator.model.excitation import PowerTable, Prbs, Tabulated, Tones
from orchestrator.model.program import Drive, Phase, Program, Step
from orchestrator.model.signals import Capabilities, Outputs, Reading

CEILING_STEP_V = 0.002  # a compensated voltage is rewritten when it has moved this far
FIRMWARE_LEAP_S = 5.0  # the cycler may end its own discharge at any time
# Virtual time polls a DAQ's sequence this often. Leaps of a power of two bits meet both of its levels, so
# the limits are tested at each.
POLLS_A_PERIOD, MOST_BITS_A_LEAP = 2, 32
CORRECTION = 0.001  # the share by which the current of a constant power may drift between two polls
SHORTEST_SAMPLE_S = 0.01  # the rig is polled no faster than this for the sake of samples
AT_VOLTAGE = 0.005  # the share by which a voltage that is held may differ from its setting
CLIPPED = 0.9  # a current under this share of its command is held back
NO_CURRENT = 0.02  # of the step's current


class ActivePhase:
    """Made afresh for each phase, and after any interruption. Nothing in it needs storing."""

    def __init__(self, program: Program, step: Step, progress: Progress, capabilities: Capabilities) -> None:
        self.step, self.progress = step, progress
        self.phase = step.phases[progress.phase] if step.phases else Phase()
        self.ends = Ends(step, self.phase, progress, program.battery.capacity_ah)
        self.drive = _remaining_drive(self.phase.drive, progress) if self.phase.drive else None
        self.shape = self.drive.shape if self.drive else None
        self.discharges = self.drive is not None and self.drive.low_a < 0
        self.in_hardware = isinstance(self.shape, Prbs) and capabilities.plays_sequences
        self.recorder = None
        if self.shape and self.phase.record_s is not None and not self.in_hardware:
            self.recorder = shapes.Recorder(self.shape, self.phase.record_s)
        self.on_s = 0.0  # since it went live
        self.program = program
        self._poll_s, self._corrected_s = self.phase.poll_s, 0.0

    def outputs(self, now: Outputs, reading: Reading, chamber_degc: float | None, activation: int) -> Outputs:
        """`now` itself while nothing has changed."""
        drive = self.drive
        assert drive is not None
        amps, ceiling = drive.high_a, drive.ceiling_v
        same = now.drive is drive and now.activation == activation
        if self.shape is not None and not self.in_hardware:
            amps = self.shape.current(self.progress.phase_s, reading.voltage_v)
            amps = min(max(amps, drive.low_a), drive.high_a)
            if same and drive.is_continuous:
                self._pace_corrections(abs(amps / now.current_a - 1))
        if ceiling is not None and reading.battery_degc is not None:
            ceiling += drive.compensation_v_per_k * (reading.battery_degc - drive.reference_degc)
            if ceiling > (highest_v := self.program.limits.highest_ceiling_v):
                ceiling = highest_v
            if same and now.ceiling_v is not None and abs(ceiling - now.ceiling_v) < CEILING_STEP_V:
                ceiling = now.ceiling_v
        if same and amps == now.current_a and ceiling == now.ceiling_v and chamber_degc == now.chamber_degc:
            return now
        return Outputs(drive, amps, ceiling, chamber_degc, activation)

    def _pace_corrections(self, change: float) -> None:
        """A constant power or resistance needs fewer polls while the voltage is flat."""
        if (since_s := self.on_s - self._corrected_s) > 0:
            due_s = since_s * CORRECTION / max(change, CORRECTION / 2)
            self._poll_s, self._corrected_s = max(due_s, self.phase.poll_s), self.on_s

    def deadline_s(self) -> float:
        """The longest that the next poll may wait: for a timed end, a sample, or a change of current."""
        deadline_s = self.step.sample_every_s
        if deadline_s < SHORTEST_SAMPLE_S:
            deadline_s = SHORTEST_SAMPLE_S
        if deadline_s > self.ends.time_left_s:
            deadline_s = self.ends.time_left_s
        if self.shape is None or self.in_hardware:
            return deadline_s
        return min(deadline_s, self._poll_s, shapes.next_edge_s(self.shape, self.progress.phase_s))

    def horizon_s(self) -> float:
        if isinstance(self.shape, Prbs):
            bits: int = min(2**self.shape.bits // POLLS_A_PERIOD, MOST_BITS_A_LEAP) if self.in_hardware else 1
            return min(bits / self.shape.clock_hz, self.shape.duration_s - self.progress.phase_s)
        if self.drive is not None and self.drive.floor_v is not None:
            return 0.0  # a bench may be tapering it poll by poll
        if self.progress.firmware_phase == "discharge":
            return FIRMWARE_LEAP_S
        # The leaps double, since a battery moves fastest just after a switch.
        return min(self.ends.horizon_s, self.on_s, self.time_to_timeout_s())

    def time_to_timeout_s(self) -> float:
        return self.step.timeout_s - (self.progress.duration_s - self.progress.timeout_from_s)

    def is_clipped(self, reading: Reading, outputs: Outputs) -> bool:
        """Whether the ceiling is holding back the current of a profile or a sine."""
        if not isinstance(self.shape, Tabulated | PowerTable | Tones) or outputs.ceiling_v is None:
            return False
        at_ceiling = max(reading.voltage_v, reading.source_v or 0.0) >= (1 - AT_VOLTAGE) * outputs.ceiling_v
        return at_ceiling and outputs.current_a > 0 and reading.current_a < CLIPPED * outputs.current_a

    def is_not_held(self, reading: Reading, outputs: Outputs) -> bool:
        """Whether the battery is beyond the voltage to hold, on the side that the source cannot pull it from.

        A float charge is left out, since it rightly follows a bulk charge at a higher voltage.
        """
        drive = self.drive
        if drive is None or self.step.kind not in ("charge", "discharge"):
            return False
        if outputs.ceiling_v is not None:
            beyond = reading.voltage_v > (1 + AT_VOLTAGE) * outputs.ceiling_v
        else:
            beyond = reading.voltage_v < (1 - AT_VOLTAGE) * (drive.floor_v or 0.0)
        return beyond and abs(reading.current_a) < NO_CURRENT * max(drive.high_a, -drive.low_a)


def _remaining_drive(drive: Drive, progress: Progress) -> Drive:
    """With a sequence turned down, or only the firmware cycles that are still owed."""
    if isinstance(drive.shape, Prbs) and progress.gain != 1:
        low, high = drive.shape.low_a * progress.gain, drive.shape.high_a * progress.gain
        return replace(drive, low_a=low, high_a=high, shape=replace(drive.shape, low_a=low, high_a=high))
    if drive.firmware is not None and progress.firmware_cycles:
        cycles = max(drive.firmware.cycles - progress.firmware_cycles, 1)
        return replace(drive, firmware=replace(drive.firmware, cycles=cycles))
    return drive
