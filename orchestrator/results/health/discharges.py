"""What a run's discharges and rests say about the battery: the Peukert exponent, and self-discharge."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from orchestrator.analysis.capacity import peukert
from orchestrator.model.excitation import Floats
from orchestrator.results.health.bulk_capacitance import MONTH_H, cb_f
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import ELAPSED, VOLTAGE

FULL_SOC = 0.98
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
    """The valid discharges from a full charge to the end voltage."""
    found, charged = [], False
    for before, each in pairwise(step for step in steps if step.direction):
        charged = charged or before.direction > 0
        if charged and each.valid and each.emptied and (each.soc >= FULL_SOC or _ran_its_time(before)):
            found.append(each)
    return found


def _ran_its_time(step: StepRecord) -> bool:
    """A timed charge that ran as written is the campaign's idea of full, whatever the count says."""
    return step.kind in ("bulk_charge", "float_charge") and step.ended_by == "time" and step.valid


def by_rate(discharges: Sequence[StepRecord]) -> list[list[StepRecord]]:
    """Each is compared with the latest of a series, since a rate may follow the capacity as it fades."""
    rates: list[list[StepRecord]] = []
    for each in discharges:
        if alike := next((rate for rate in rates if same_rate(rate[-1].current_a, each.current_a)), None):
            alike.append(each)
        else:
            rates.append([each])
    return rates


def same_rate(one_a: float, other_a: float) -> bool:
    slow, fast = sorted((abs(one_a), abs(other_a)))
    return fast <= SAME_RATE * slow


def peukert_exponent(data: RunData) -> float | None:
    """From the longest unbroken series of full discharges at different rates and one temperature."""

    def degc(step: int) -> float:
        return data.end_of(step - 1).degc or 0.0

    every: list[list[StepRecord]] = []
    for each in from_full(data.ended):
        series = every[-1] if every else []
        new_rate = series and not any(same_rate(each.current_a, other.current_a) for other in series)
        if new_rate and abs(degc(each.step) - degc(series[0].step)) < SAME_K:
            series.append(each)
        else:
            every.append([each])
    series = max(every, key=len, default=[])
    return peukert([each.current_a for each in series], [each.discharge_ah for each in series])


def self_discharge(data: RunData) -> SelfDischarge | None:
    """From the longest rest: by the charge that it cost if capacity checks show that, else by its voltage."""
    rests = (each for each in data.ended if each.kind in RESTS and each.duration_s >= SHORTEST_REST_S)
    if (rest := max(rests, key=lambda each: each.duration_s, default=None)) is None:
        return None
    readings = data.samples_of(rest.step)[:, [ELAPSED, VOLTAGE]]
    readings = readings[readings[:, 1] > 0]
    if not len(readings) or not (seconds := float(np.ptp(readings[:, 0]))):
        return None
    full = from_full(data.ended)
    references = _references(full, rest)
    after = next((each for each in data.ended if each.step > rest.step and each.direction), None)
    alike = [each for each in references if after and same_rate(each.current_a, after.current_a)]
    if after and after in full and alike:
        capacity_ah = alike[0].discharge_ah
        method, leak_a = "capacity", 3600 * (capacity_ah - after.discharge_ah) / seconds
    else:
        capacity_ah = references[0].discharge_ah if references else data.battery.capacity_ah
        fall_v_per_s = _fall_v_per_s(readings[len(readings) // 2 :])
        method, leak_a = "voltage", cb_f(data.battery, capacity_ah) * fall_v_per_s
    if leak_a <= 0:
        return None
    ohm = float(readings[:, 1].mean()) / leak_a
    return SelfDischarge(rest.step, method, ohm, leak_a * MONTH_H / capacity_ah)


def _references(full: Sequence[StepRecord], rest: StepRecord) -> list[StepRecord]:
    """Discharges straight after a charge, best first: one after the rest has aged as much as the battery."""
    fresh = [each for each in full if each.stood_s < SHORTEST_REST_S]
    later = [each for each in fresh if each.step > rest.step]
    return later + [each for each in reversed(fresh) if each.step < rest.step]


def _fall_v_per_s(readings: Floats) -> float:
    """Zero unless it stands clear of the noise."""
    time, voltage = (readings - readings.mean(axis=0)).T
    if len(time) < 8 or not time.any():
        return 0.0
    slope = float(time @ voltage / (time @ time))
    return -slope if -slope > max(4 * np.std(voltage - slope * time) / np.sqrt(time @ time), 1e-13) else 0.0
