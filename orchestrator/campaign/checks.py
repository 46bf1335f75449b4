"""Whether what a campaign asks for lies within its own limits."""

import math
from collections.abc import Iterator, Sequence

from orchestrator.model.excitation import Prbs
from orchestrator.model.program import (
    Battery,
    Condition,
    Drive,
    EndLoop,
    Instruction,
    Limits,
    Phase,
    Step,
    Threshold,
)


def battery_mistakes(battery: Battery, limits: Limits) -> Iterator[tuple[str, str]]:
    """Each mistake, after the key under `battery` that it belongs to."""
    for message in _too_low("`end_of_discharge`", battery.end_of_discharge_v, limits):
        yield "end_of_discharge", message
    for message in _too_high("`end_of_discharge`", battery.end_of_discharge_v, limits):
        yield "end_of_discharge", message
    for key, volts in (("bulk", battery.bulk_v), ("float", battery.float_v)):
        if volts and volts <= battery.end_of_discharge_v:
            yield key, f"the {key} voltage, {volts:g} V, must be above `end_of_discharge`"
        for message in _too_high(f"the {key} voltage", volts or 0.0, limits):
            yield key, message
    if not -0.01 * battery.end_of_discharge_v < battery.compensation_v_per_k <= 0:
        yield "compensation", "the slope must be small and negative, such as `-18 mV/degC` for six cells"


def instruction_mistakes(instructions: Sequence[Instruction], limits: Limits) -> Iterator[tuple[int, str]]:
    """Each mistake, after its line."""
    steps = [each for each in instructions if isinstance(each, Step)]
    # Charge voltages are highest at the campaign's lowest chamber set-point.
    coldest_degc = min((s.chamber for s in steps if not isinstance(s.chamber, str)), default=math.inf)
    for each in instructions:
        if not isinstance(each, EndLoop):
            yield from ((each.line, message) for end in each.ends() for message in _end_mistakes(end, limits))
    for step in steps:
        yield from ((step.line, message) for message in _step_mistakes(step, limits, coldest_degc))


def _step_mistakes(step: Step, limits: Limits, coldest_degc: float) -> Iterator[str]:
    if not isinstance(step.chamber, str):
        yield from _too_hot("the set-point", step.chamber, min(limits.battery_degc, limits.chamber_degc))
    if not step.measured:  # otherwise its currents are estimates, and are checked when they are known
        yield from current_mistakes(step, limits)
    for phase in step.phases:
        if phase.drive:
            yield from _voltage_mistakes(phase.drive, limits, coldest_degc)
    if (least_s := _least_duration_s(step)) > step.timeout_s:
        yield f"the step lasts {least_s:g} s, so its `timeout` of {step.timeout_s:g} s would always trip"


def current_mistakes(step: Step, limits: Limits) -> Iterator[str]:
    for phase in step.phases:
        if phase.drive is None:
            continue
        for key, amps, strictest_a in (
            ("charge_current", phase.drive.high_a, limits.charge_a),
            ("discharge_current", -phase.drive.low_a, limits.discharge_a),
        ):
            rules = limits.rules.get(key, (Threshold(strictest_a),))
            limit_a = min((rule.value for rule in rules if not _within_delay(phase, rule)), default=math.inf)
            if amps > limit_a:
                yield f"{amps:.4g} A is over the `{key}` limit of {limit_a:g} A; lower it or raise the limit"


def _within_delay(phase: Phase, rule: Threshold) -> bool:
    """Whether the phase's largest current may be over before this rule trips."""
    if phase.drive and not phase.drive.is_continuous:
        return rule.held_s > 0
    return any(end.quantity == "time" and end.value < rule.held_s for end in phase.until)


def _least_duration_s(step: Step) -> float:
    total_s = 0.0
    for phase in () if step.until else step.phases:
        if phase.drive and isinstance(phase.drive.shape, Prbs):
            total_s += phase.drive.shape.duration_s
        elif [end.quantity for end in phase.until] == ["time"]:
            total_s += phase.until[0].value
    return total_s


def _end_mistakes(end: Condition, limits: Limits) -> Iterator[str]:
    if end.quantity == "voltage":
        yield from _too_low("the end voltage", end.value, limits)
        yield from _too_high("the end voltage", end.value, limits)
    elif end.quantity == "cell_voltage":
        low_v, high_v = limits.cell_undervoltage_v, limits.cell_overvoltage_v
        if end.value <= low_v:
            yield f"`{end.name}`, {end.value:g} V, must be above the `cell_undervoltage` limit of {low_v:g} V"
        if end.value >= high_v:
            yield f"`{end.name}`, {end.value:g} V, must be under the `cell_overvoltage` limit of {high_v:g} V"
    elif end.quantity in ("battery", "chamber") and end.above:
        limit = limits.battery_degc if end.quantity == "battery" else limits.chamber_degc
        yield from _too_hot(f"`{end.name}`", end.value, limit)


def _voltage_mistakes(drive: Drive, limits: Limits, coldest_degc: float) -> Iterator[str]:
    if low_v := drive.cutoff_v if drive.firmware else drive.floor_v:
        yield from _too_low("the voltage", low_v, limits)
        yield from _too_high("the voltage", low_v, limits)
    if drive.ceiling_v:
        yield from _too_low("the charge voltage", drive.ceiling_v, limits)
        yield from _too_high("the charge voltage", drive.ceiling_v, limits)
        if drive.ceiling_v < limits.overvoltage_v and coldest_degc < drive.reference_degc:
            volts = drive.ceiling_v + drive.compensation_v_per_k * (coldest_degc - drive.reference_degc)
            yield from _too_high(f"the charge voltage at {coldest_degc:g} degC", volts, limits)


def _too_low(what: str, volts: float, limits: Limits) -> Iterator[str]:
    """A discharge may aim past a delayed limit that only ends it, but not at one that trips."""
    lowest_v = min(each.below_v for each in limits.undervoltage)
    trip_v = max((each.below_v for each in limits.undervoltage if each.action == "trip"), default=0.0)
    if volts < lowest_v or volts <= trip_v:
        yield f"{what}, {volts:g} V, must be above the `undervoltage` limit of {max(lowest_v, trip_v):g} V"


def _too_high(what: str, volts: float, limits: Limits) -> Iterator[str]:
    if volts >= limits.overvoltage_v:
        yield f"{what}, {volts:g} V, must be under the `overvoltage` limit of {limits.overvoltage_v:g} V"


def _too_hot(what: str, degc: float, limit: float) -> Iterator[str]:
    if degc >= limit:
        yield f"{what}, {degc:g} degC, must be under the temperature limit of {limit:g} degC"
