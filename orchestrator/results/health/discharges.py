"""What a run's discharges and rests say about the battery: the Peukert exponent, and self-discharge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from sqlalchemy import Connection

from orchestrator.analysis.capacity import peukert
from orchestrator.model.excitation import Floats
from orchestrator.model.program import Battery
from orchestrator.results.health.bulk_capacitance import MONTH_H, cb_f
from orchestrator.results.queries.history import StepRecord, stream
from orchestrator.results.queries.samples import before_step, samples_query
from orchestrator.store.runs import Run

FULL_SOC = 0.98
EMPTY_ENDS = ("voltage_below", "undervoltage", "device_cutoff", "firmware", "current_below")
SAME_RATE = 1.2
SAME_K = 8.0
SHORTEST_REST_S = 48 * 3600.0  # until then a battery is still settling
RESTS = ("rest", "soak", "chamber", "wait")


@dataclass(frozen=True)
class SelfDischarge:
    step: int
    method: str  # "capacity" or "voltage"
    resistance_ohm: float  # Rd
    per_month: float  # the share of the capacity that Rd drains


def from_full(steps: Sequence[StepRecord]) -> list[StepRecord]:
    """The unflagged discharges from a full charge to the end voltage."""
    found, charged = [], False
    for each in steps:
        whole = each.direction < 0 and each.soc >= FULL_SOC and each.ended_by in EMPTY_ENDS
        if whole and charged and not each.flags and each.duration_s:
            found.append(each)
        charged = charged or each.direction > 0
    return found


def by_rate(discharges: Sequence[StepRecord]) -> list[list[StepRecord]]:
    rates: list[list[StepRecord]] = []
    for each in discharges:
        if alike := next((rate for rate in rates if same_rate(rate[0].current_a, each.current_a)), None):
            alike.append(each)
        else:
            rates.append([each])
    return rates


def same_rate(one_a: float, other_a: float) -> bool:
    slow, fast = sorted((abs(one_a), abs(other_a)))
    return fast <= SAME_RATE * slow


def peukert_exponent(connection: Connection, run: Run, steps: Sequence[StepRecord]) -> float | None:
    """From the longest unbroken series of full discharges at different rates and one temperature."""

    @cache
    def degc(step: int) -> float:
        before = before_step(connection, run, step)
        return (before and before.battery_degc) or 0.0

    every: list[list[StepRecord]] = []
    for each in from_full(steps):
        series = every[-1] if every else []
        new_rate = series and not any(same_rate(each.current_a, other.current_a) for other in series)
        if new_rate and abs(degc(each.step) - degc(series[0].step)) < SAME_K:
            series.append(each)
        else:
            every.append([each])
    series = max(every, key=len, default=[])
    return peukert([each.current_a for each in series], [each.discharge_ah for each in series])


def self_discharge(
    connection: Connection, run: Run, battery: Battery, steps: Sequence[StepRecord]
) -> SelfDischarge | None:
    """From the longest rest: by the charge that it cost if capacity checks show that, else by its voltage."""
    rests = (each for each in steps if each.kind in RESTS and each.duration_s >= SHORTEST_REST_S)
    if (rest := max(rests, key=lambda each: each.duration_s, default=None)) is None:
        return None
    rows = stream(connection, samples_query(connection, run, rest.step))
    readings = np.array([(row.elapsed_s, row.voltage_v) for row in rows if row.voltage_v]).reshape(-1, 2)
    if not len(readings) or not (seconds := np.ptp(readings[:, 0])):
        return None
    full = from_full(steps)
    after = next((each for each in steps if each.step > rest.step and each.direction), None)
    fresh = [each for each in full if each.stood_s < SHORTEST_REST_S]
    # One after the next recharge is the better yardstick, since it has aged as much.
    others = [each for each in fresh if each.step > rest.step] + [
        each for each in fresh if each.step < rest.step
    ][::-1]
    alike = [
        each for each in others if after in full and after and same_rate(each.current_a, after.current_a)
    ]
    capacity_ah = (alike or others)[0].discharge_ah if others else battery.capacity_ah
    if after and alike:
        method, leak_a = "capacity", 3600 * (capacity_ah - after.discharge_ah) / float(seconds)
    else:
        method, leak_a = "voltage", cb_f(battery, capacity_ah) * _fall_v_per_s(readings[len(readings) // 2 :])
    if leak_a <= 0:
        return None
    ohm = float(readings[:, 1].mean()) / leak_a
    return SelfDischarge(rest.step, method, ohm, leak_a * MONTH_H / capacity_ah)


def _fall_v_per_s(readings: Floats) -> float:
    """Zero unless it stands clear of the noise."""
    time, voltage = (readings - readings.mean(axis=0)).T
    if len(time) < 8 or not time.any():
        return 0.0
    slope = float(time @ voltage / (time @ time))
    return -slope if -slope > max(4 * np.std(voltage - slope * time) / np.sqrt(time @ time), 1e-13) else 0.0
