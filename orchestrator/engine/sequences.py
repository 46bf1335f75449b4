"""Follows the drives that end by themselves or are recorded: sequences, captures and a cycler's programs."""

import math

from orchestrator.engine import shapes, verdict
from orchestrator.engine.accounting import Accounting
from orchestrator.engine.active_phase import ActivePhase
from orchestrator.engine.conditions import End
from orchestrator.engine.rules.rule import Violation
from orchestrator.model.excitation import Prbs
from orchestrator.model.signals import Reading

CEILING_OVERSHOOT = 1.01  # a sequence that passes its ceiling by more is played again at half the current
LOWEST_GAIN = 1 / 8
CAPTURE_GRACE_S = 30.0
PLAY_AGAIN: End = ("again", False)


def follow_sequence(
    active: ActivePhase, sequence: Prbs, reading: Reading, ceiling_v: float | None, zero_a: float
) -> End | Violation | None:
    progress = active.progress
    if reading.capture if active.in_hardware else progress.phase_s >= sequence.duration_s - 1e-6:
        return "sequence", False
    if reading.current_a > zero_a and reading.voltage_v > (ceiling_v or math.inf) * CEILING_OVERSHOOT:
        progress.flag("ceiling")
        if progress.gain <= LOWEST_GAIN:
            return "ceiling", False
        progress.gain /= 2
        progress.phase_s = 0.0
        return PLAY_AGAIN
    if progress.phase_s > 1.2 * sequence.duration_s + CAPTURE_GRACE_S:
        detail = f"the DAQ has not finished the {sequence.clock_hz:g} Hz sequence in time"
        return Violation("capture", f"{detail}. Check the DAQ, then give `ack` to play it again")
    return None


def follow_firmware(
    active: ActivePhase, phase: str, violation: Violation | None, accounting: Accounting
) -> End | Violation | None:
    if violation is not None:  # one that would only end a step, which the cycler's program does not obey
        return Violation(violation.cause, violation.detail + ", and the cycler goes on discharging")
    if phase == "done":
        return "firmware", True
    if phase and phase != active.progress.firmware_phase:
        active.progress = accounting.split(active.step, active.progress, phase)
    return None


def keep_capture(
    active: ActivePhase, reading: Reading, complete: bool, ceiling_v: float | None, accounting: Accounting
) -> Violation | None:
    """Store the record of a phase that has ended, unless its current did not follow the shape."""
    step, progress = active.step, active.progress
    if not complete:
        progress.flag("cut_short")
    if capture := active.recorder.capture() if active.recorder else reading.capture:
        problem = shapes.shortfall(capture, active.drive, ceiling_v)
        if complete and problem:
            return Violation("current", problem)
        if active.in_hardware and not problem:
            accounting.recount(progress, capture)
        valid = verdict.doubt(step, progress, "time", active.program.battery, accounting.state) is None
        accounting.keep(progress, capture, valid and progress.phase == len(step.phases) - 1)
    return None
