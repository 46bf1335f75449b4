"""What a run's discharges and rests say about the battery: the Peukert exponent, and self-discharge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from sqlalchemy import Connection

from orchestrator.analysis.capacity import peukert
from orchestrator.campaign.program import Battery
from orchestrator.results.history import Done, before_step, cb_f, samples_query, stream
from orchestrator.store.runs import Run

FULL_SOC = 0.98
EMPTY_ENDS = ("voltage_below", "undervoltage", "device_cutoff", "firmware", "current_below")
SAME_RATE = 1.2
SAME_K = 8.0
SHORTEST_REST_S = 48 * 3600.0  # until then a battery is still settling
MONTH_H = 730.0


@dataclass(frozen=True)
class SelfDischarge:
    step: int
    resistance_ohm: float  # Rd
    drift_v_per_s: float
    per_month: float  # the share of the capacity that Rd drains


def from_full(steps: Sequence[Done]) -> list[Done]:
    """The unflagged discharges from a full charge to the end voltage."""
    found, charged = [], False
    for each in steps:
        whole = each.direction < 0 and each.soc >= FULL_SOC and each.ended_by in EMPTY_ENDS
        if whole and charged and not each.flags and each.duration_s:
            found.append(each)
        charged = charged or each.direction > 0
    return found


def by_rate(discharges: Sequence[Done]) -> list[list[Done]]:
    rates: list[list[Done]] = []
    for each in discharges:
        if alike := next((rate for rate in rates if _same_rate(rate[0], each)), None):
            alike.append(each)
        else:
            rates.append([each])
    return rates


def _same_rate(one: Done, other: Done) -> bool:
    slow, fast = sorted((abs(one.current_a), abs(other.current_a)))
    return fast <= SAME_RATE * slow


def peukert_exponent(connection: Connection, run: Run, steps: Sequence[Done]) -> float | None:
    """From the longest unbroken series of full discharges at different rates and one temperature."""

    @cache
    def degc(step: int) -> float:
        before = before_step(connection, run, step)
        return (before and before.battery_degc) or 0.0

    every: list[list[Done]] = []
    for each in from_full(steps):
        series = every[-1] if every else []
        new_rate = series and not any(_same_rate(each, other) for other in series)
        if new_rate and abs(degc(each.step) - degc(series[0].step)) < SAME_K:
            series.append(each)
        else:
            every.append([each])
    series = max(every, key=len, default=[])
    return peukert([each.current_a for each in series], [each.discharge_ah for each in series])


def self_discharge(
    connection: Connection, run: Run, battery: Battery, steps: Sequence[Done]
) -> SelfDischarge | None:
    """Rd = V / (Cb·|dV/dt|) over the later half of the longest rest, if the fall is clear of the noise."""
    rest = max((each for each in steps if not each.direction), key=lambda each: each.duration_s, default=None)
    if rest is None or rest.duration_s < SHORTEST_REST_S or rest.kind not in ("rest", "soak", "chamber"):
        return None
    rows = stream(connection, samples_query(connection, run, rest.step))
    readings = np.array([(row.elapsed_s, row.voltage_v) for row in rows if row.voltage_v]).reshape(-1, 2)
    time, voltage = readings[len(readings) // 2 :].T
    if len(time) < 8 or not np.ptp(time):
        return None
    time -= time.mean()
    slope = float(time @ voltage / (time @ time))
    if -slope <= max(4 * np.std(voltage - slope * time) / np.sqrt(time @ time), 1e-13):
        return None
    checks = [each.capacity_ah for each in steps[: rest.step] if each.capacity_ah and not each.flags]
    capacity_ah = checks[-1] if checks else battery.capacity_ah
    leak_a = -slope * cb_f(battery, capacity_ah)
    return SelfDischarge(rest.step, float(voltage.mean()) / leak_a, slope, leak_a * MONTH_H / capacity_ah)
