"""Cycle life and calendar life: the reference tests against cycles, and against time in storage."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Annotated

import numpy as np

from orchestrator.results.derived.curves import dc_resistances
from orchestrator.results.derived.pulse_power import pulse_powers
from orchestrator.results.health.assessment import AssessedRun, fade_steps
from orchestrator.results.health.discharges import RESTS
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import BATTERY, CHAMBER, ELAPSED, read_blocks
from orchestrator.results.tabular import CycleCount, Degc, Shown, Step

DAY_S = 86400.0
SHORTEST_STORAGE_S = 0.99 * DAY_S
REFERENCE_DEGC = 20.0
DOUBLING_K = 10.0

Capacity = Annotated[float, Shown("Capacity, Ah")]
Retention = Annotated[float, Shown("Of the first, %", 100, 1)]
Resistance = Annotated[float | None, Shown("Resistance, mΩ", 1e3)]


@dataclass(frozen=True)
class ReferenceTest:
    step: Step
    cycle_count: CycleCount
    elapsed_days: Annotated[float, Shown("Days", 1, 1)]
    throughput_ah: Annotated[float, Shown("Discharged so far, Ah")]
    full_cycles: Annotated[float, Shown("Equivalent full cycles", 1, 1)]
    capacity_ah: Capacity
    retention: Retention
    energy_wh: Annotated[float, Shown("Energy, Wh")]
    resistance_ohm: Resistance


@dataclass(frozen=True)
class StoragePeriod:
    """The reference test after a period of storage. The first row is the test before any."""

    step: Step
    stored_days: Annotated[float, Shown("Stored so far, days", 1, 1)]
    soc: Annotated[float | None, Shown("Stored at SoC, %", 100, 0)]
    battery_degc: Degc
    capacity_ah: Capacity
    retention: Retention
    resistance_ohm: Resistance


@dataclass(frozen=True)
class ThermalAge:
    days: float  # for which the temperature is known
    mean_degc: float
    days_at_20_degc: float


def reference_tests(data: AssessedRun) -> list[ReferenceTest]:
    """The discharges that show the fade, each with the resistance that was measured nearest to it."""
    checks = fade_steps(data.ended)
    if len(checks) < 2:
        return []
    ohms = _resistances(data, checks)
    before_ah = list(accumulate((each.discharge_ah for each in data.steps), initial=0.0))
    return [
        ReferenceTest(
            step=each.step,
            cycle_count=each.cycle_count,
            elapsed_days=data.end_of(each.step).elapsed_s / DAY_S,
            throughput_ah=before_ah[each.step],
            full_cycles=before_ah[each.step] / data.battery.capacity_ah,
            capacity_ah=each.discharge_ah,
            retention=each.discharge_ah / checks[0].discharge_ah,
            energy_wh=each.discharge_wh,
            resistance_ohm=ohms.get(each.step),
        )
        for each in checks
    ]


def _resistances(data: AssessedRun, checks: Sequence[StepRecord]) -> dict[int, float]:
    """By check. The first of these that the run has: the measurement that is watched for failure, the
    discharge pulse nearest to 50 % charge, or the fall in voltage as the check itself began.
    """
    if trend := data.health.trend:
        measured = [(each.step, data.measured[each.step].resistance_ohm) for each in trend.points]
    else:
        pulses = [each for each in pulse_powers(data) if each.direction == "discharge" and not each.limited]
        pulses.sort(key=lambda each: -abs(each.soc - 0.5))  # so that the best of each test is taken last
        measured = [(each.step, each.resistance_ohm) for each in pulses]
    if not measured:
        starts = (each for each in dc_resistances(data, checks) if each.to_a < 2 * min(each.from_a, 0))
        return {each.step: each.first_ohm for each in reversed(list(starts))}
    numbers, found = [each.step for each in checks], {}
    for step, ohm in measured:
        started, after = data.steps[step - 1].started, bisect_left(numbers, step)
        neighbours = checks[max(after - 1, 0) : after + 1]
        if ohm is not None:
            found[min(neighbours, key=lambda check: _apart_s(check, started)).step] = ohm
    return found


def _apart_s(step: StepRecord, time: float) -> float:
    return max(step.started - time, time - step.started - step.duration_s)


def reference_findings(rows: Sequence[ReferenceTest]) -> Iterator[str]:
    last = rows[-1]
    yield (
        f"After {last.elapsed_days:.1f} days and {last.full_cycles:.1f} equivalent full cycles, "
        f"the capacity is {last.retention:.1%} of the first{_resistance_growth(rows)}."
    )


def _resistance_growth(rows: Sequence[ReferenceTest | StoragePeriod]) -> str:
    ohms = [each.resistance_ohm for each in rows if each.resistance_ohm]
    return f", and the resistance is {ohms[-1] / ohms[0]:.2f} times the first" if len(ohms) > 1 else ""


def storage_steps(steps: Sequence[StepRecord]) -> list[StepRecord]:
    """Rests and float charges of a day or more, and rests that are labelled `storage`."""
    return [
        each
        for each in steps
        if each.kind in (*RESTS, "float_charge")
        and (each.duration_s >= SHORTEST_STORAGE_S or each.label.partition(" ")[0] == "storage")
    ]


def storage_periods(data: AssessedRun) -> list[StoragePeriod]:
    if not (storage := storage_steps(data.ended)):
        return []
    rows: list[StoragePeriod] = []
    for before, test in pairwise(reference_tests(data)):
        if not (stored := [each for each in storage if before.step < each.step < test.step]):
            continue
        if not rows:
            rows.append(
                StoragePeriod(before.step, 0.0, None, None, before.capacity_ah, 1.0, before.resistance_ohm)
            )
        longest = max(stored, key=lambda each: each.duration_s)
        rows.append(
            StoragePeriod(
                step=test.step,
                stored_days=rows[-1].stored_days + sum(each.duration_s for each in stored) / DAY_S,
                soc=longest.soc,
                battery_degc=data.end_of(longest.step).degc,
                capacity_ah=test.capacity_ah,
                retention=test.capacity_ah / rows[0].capacity_ah,
                resistance_ohm=test.resistance_ohm,
            )
        )
    return rows


def storage_findings(rows: Sequence[StoragePeriod]) -> Iterator[str]:
    last = rows[-1]
    heat = "" if last.battery_degc is None else f" and {last.battery_degc:z.0f} °C"
    yield (
        f"After {last.stored_days:.1f} days of storage at {last.soc:.0%} charge{heat}, "
        f"the capacity is {last.retention:.1%} of the first{_resistance_growth(rows)}."
    )
    days, loss = np.array([(each.stored_days, 1 - each.retention) for each in rows[1:]]).T
    if len(days) >= 3 and loss.min() > 0.002 and days.min() > 0:
        exponent = np.polyfit(np.log(days), np.log(loss), 1)[0]
        yield f"The loss grows as time to the power {exponent:.2f}."


def thermal_age(data: RunData) -> list[ThermalAge]:
    """One row, or none with no thermometer. Where the battery's is missing, the chamber's stands in."""
    totals, held_back = np.zeros(3), np.empty((0, 2))
    for block in read_blocks(data.connection, data.run):
        degc = np.where(np.isfinite(block[:, BATTERY]), block[:, BATTERY], block[:, CHAMBER])
        plausible = abs(degc) < 150  # a broken thermocouple can read thousands of degrees
        rows = np.vstack([held_back, np.column_stack([block[:, ELAPSED], degc])[plausible]])
        days, degc = rows[:, 0] / DAY_S, rows[:, 1]
        rate = 2 ** ((degc - REFERENCE_DEGC) / DOUBLING_K)
        totals += np.trapezoid([np.ones(len(rows)), degc, rate], days)
        held_back = rows[-1:]
    known_days, degree_days, equivalent_days = totals.tolist()
    return [ThermalAge(known_days, degree_days / known_days, equivalent_days)] if known_days else []


def thermal_findings(rows: Sequence[ThermalAge]) -> Iterator[str]:
    [age] = rows
    if age.days >= 1 and not math.isclose(age.days, age.days_at_20_degc, rel_tol=0.2):
        yield (
            f"The run's {age.days:.1f} days are equivalent to {age.days_at_20_degc:,.1f} days at 20 °C, "
            "if the rate of aging doubles every 10 K."
        )
