"""The hybrid pulse power test (HPPC): resistance and power against state of charge."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

from orchestrator.results.formatting import significant
from orchestrator.results.health.discharges import RESTS
from orchestrator.results.queries.history import LONGEST_PULSE_S, StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.tabular import CycleCount, Degc, Shown, Soc, Step

HELD_BACK = 0.97  # a pulse that ends below this share of its mean current has met a voltage limit


@dataclass(frozen=True)
class PulsePower:
    step: Step
    cycle_count: CycleCount
    direction: Annotated[str, Shown("Pulse")]
    soc: Soc
    battery_degc: Degc
    current_a: Annotated[float, Shown("Current, A")]
    duration_s: Annotated[float, Shown("Length, s")]
    rest_voltage_v: Annotated[float, Shown("At rest, V", 1, 3)]
    end_voltage_v: Annotated[float, Shown("At its end, V", 1, 3)]
    resistance_ohm: Annotated[float, Shown("Resistance, mΩ", 1e3)]
    power_w: Annotated[float | None, Shown("Power, W")]  # that would just reach the voltage limit
    limited: Annotated[bool, Shown("Met a limit")]


def pulse_powers(data: RunData) -> list[PulsePower]:
    """A row for each valid charge or discharge pulse that follows a rest."""
    pulses = [step for before, step in pairwise(data.ended) if before.kind in RESTS and _is_pulse(step)]
    if not any(each.ended_by == "time" for each in pulses):
        return []  # they are the discharges of a dead battery
    return [row for each in pulses if (row := _pulse_power(data, each))]


def _is_pulse(step: StepRecord) -> bool:
    brief = 0 < step.duration_s <= LONGEST_PULSE_S and not step.direction
    return step.kind in ("charge", "discharge") and step.valid and brief


def _pulse_power(data: RunData, pulse: StepRecord) -> PulsePower | None:
    rest, end = data.end_of(pulse.step - 1), data.end_of(pulse.step)
    step_a = end.current_a - rest.current_a
    ohm = (end.voltage_v - rest.voltage_v) / step_a if step_a else math.nan
    if not ohm > 0:
        return None
    charging = pulse.kind == "charge"
    limit_v = data.battery.bulk_v if charging else data.battery.end_of_discharge_v
    at_ceiling = charging and limit_v is not None and abs(end.voltage_v / limit_v - 1) < 0.001
    limited = at_ceiling or pulse.ended_by.startswith("voltage") or pulse.ended_by == "device_cutoff"
    limited = limited or abs(end.current_a) < HELD_BACK * abs(pulse.current_a)
    power_w = None
    if limit_v is not None and not limited:
        headroom_v = limit_v - rest.voltage_v if charging else rest.voltage_v - limit_v
        power_w = limit_v * max(headroom_v, 0.0) / ohm
    return PulsePower(
        step=pulse.step,
        cycle_count=pulse.cycle_count,
        direction=pulse.kind,
        soc=pulse.soc,
        battery_degc=rest.degc,
        current_a=end.current_a,
        duration_s=pulse.duration_s,
        rest_voltage_v=rest.voltage_v,
        end_voltage_v=end.voltage_v,
        resistance_ohm=ohm,
        power_w=power_w,
        limited=limited,
    )


def findings(rows: Sequence[PulsePower]) -> Iterator[str]:
    for direction in ("discharge", "charge"):
        whole = [each for each in rows if each.direction == direction and not each.limited]
        if not whole:
            continue
        pulse = min(whole, key=lambda each: (round(abs(each.soc - 0.5), 1), -each.step))
        power = "" if pulse.power_w is None else f" and a power of {significant(pulse.power_w)} W"
        yield (
            f"At {pulse.soc:.0%} charge, a {pulse.duration_s:.3g} s {direction} pulse gives "
            f"a resistance of {significant(1e3 * pulse.resistance_ohm)} mΩ{power}."
        )
