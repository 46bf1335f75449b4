"""The limits and timeouts that a campaign gets without asking for them."""

import math
from collections.abc import Sequence
from dataclasses import replace

from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Battery, Drive, Limits, Phase, Program, Step

DAY_S = 86400.0
CURRENT_MARGIN = 1.2  # over the largest current that a step asks for
STEP_CHARGE = 1.5  # of the rated capacity
PLANNED_MARGIN = 1.1  # over a charge that a step is written to put in
LONGEST_HOLD_S = 30 * DAY_S  # at a constant voltage, waiting for an end
RAMP_SPAN_K = 100.0
OVERDUE_S = 2 * DAY_S
SELF_DISCHARGE_OVERDUE_S = 30 * DAY_S


def with_backstops(program: Program) -> Program:
    limits = _default_limits(program.limits, program.battery, list(program.steps()))
    instructions = tuple(
        _with_deadlines(each, limits.step_charge_ah) if isinstance(each, Step) else each
        for each in program.instructions
    )
    return replace(program, limits=limits, instructions=instructions)


def _default_limits(limits: Limits, battery: Battery, steps: Sequence[Step]) -> Limits:
    # A measured value may exceed its estimate, by as much as a battery may exceed its rating.
    drives = [
        (phase.drive, STEP_CHARGE if step.measured else CURRENT_MARGIN)
        for step in steps
        for phase in step.phases
        if phase.drive
    ]
    planned_ah = [_planned_charge_ah(step, phase, battery) for step in steps for phase in step.phases]
    ends_v = [end.value for step in steps for end in step.ends() if end.name == "voltage_below"]
    lowest_v = min([battery.end_of_discharge_v, *ends_v])

    def current_limit(asked: list[float]) -> float:
        return max([*asked, battery.capacity_ah / 20])

    defaults = {
        "charge_a": current_limit([drive.high_a * margin for drive, margin in drives]),
        "discharge_a": current_limit([-drive.low_a * margin for drive, margin in drives]),
        "step_charge_ah": max(STEP_CHARGE * battery.capacity_ah, PLANNED_MARGIN * max(planned_ah, default=0)),
        "start_voltage_v": lowest_v * (2 / 3 if battery.is_lithium else 1 / 10),
    }
    missing = {name: round(value, 9) for name, value in defaults.items() if math.isinf(getattr(limits, name))}
    return replace(limits, **missing)  # type: ignore[arg-type]


def _planned_charge_ah(step: Step, phase: Phase, battery: Battery) -> float:
    """A deliberate overcharge: up to a stated charge, or by time for NiMH, whose current does not taper."""
    if phase.drive is None or phase.drive.low_a <= 0:
        return 0.0
    ends = {end.quantity: end.value for end in (*step.until, *phase.until)}
    if battery.chemistry == "nimh" and ends.keys() == {"time"}:
        return min(phase.drive.high_a * ends["time"] / 3600, 3 * battery.capacity_ah)
    return ends.get("charge", 0.0)


def _with_deadlines(step: Step, most_ah: float) -> Step:
    """A source that waits for a condition gets a timeout. A rest that does is only reported as overdue."""
    if step.prompt or step.timeout_s < math.inf or not open_phases(step):
        return step
    longest_s = sum(_longest_s(step, phase, most_ah) for phase in step.phases)
    longest_s += RAMP_SPAN_K / step.ramp_k_per_s
    longest_s += max((end.held_s for end in step.ends()), default=0.0)
    longest_s = 3600.0 * math.ceil(longest_s / 3600)
    if any(phase.drive for phase in step.phases):
        return replace(step, timeout_s=longest_s)
    return replace(step, overdue_s=longest_s)


def open_phases(step: Step) -> list[Phase]:
    """Those that no clock ends."""
    return [phase for phase in step.phases if _timed_s(step, phase) == math.inf]


def _timed_s(step: Step, phase: Phase) -> float:
    if phase.drive and isinstance(phase.drive.shape, Prbs):
        return phase.drive.shape.duration_s
    ends = (*step.until, *phase.until)
    times_s = [end.value for end in ends if end.quantity == "time"]
    times_s += [DAY_S + 3600 for end in ends if end.quantity == "time_of_day"]  # the clocks may go back
    return min(times_s, default=math.inf)


def _longest_s(step: Step, phase: Phase, most_ah: float) -> float:
    """Longer than a healthy battery takes over this phase."""
    if (timed_s := _timed_s(step, phase)) < math.inf:
        return timed_s
    ends = {end.name: end.value for end in (*step.until, *phase.until)}
    drive = phase.drive
    if drive is None:
        return SELF_DISCHARGE_OVERDUE_S if "voltage_below" in ends else OVERDUE_S
    steady_s = 2 * 3600 * most_ah / min(abs(amps) for amps in (drive.low_a, drive.high_a) if amps)
    if drive.firmware:  # each cycle is a charge, a discharge and a float
        return (drive.firmware.cycles + 1) * 2 * (steady_s + DAY_S)
    if step.measured:  # its current may be far under the estimate
        return steady_s + LONGEST_HOLD_S
    return steady_s + max(_hold_s(drive, ends, most_ah), DAY_S)


def _hold_s(drive: Drive, ends: dict[str, float], most_ah: float) -> float:
    """How long a source may stay at its voltage limit, with its current tapering."""
    if "current_below" in ends:
        return min(3600 * most_ah / ends["current_below"], LONGEST_HOLD_S)
    ends_first = "voltage_above" in ends if drive.high_a > 0 else drive.floor_v is None
    return 0.0 if ends_first else LONGEST_HOLD_S
