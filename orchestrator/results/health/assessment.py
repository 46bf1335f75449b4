"""How a run's battery is aging, as plain data. Everything is worked out afresh from what is stored."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from sqlalchemy import Connection, Engine

from orchestrator.analysis.fade import Forecast, forecast
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.model.program import Battery
from orchestrator.results.formatting import group_name
from orchestrator.results.health.bulk_capacitance import cb_f
from orchestrator.results.health.discharges import (
    RESTS,
    SHORTEST_REST_S,
    SelfDischarge,
    by_rate,
    from_full,
    peukert_exponent,
    self_discharge,
)
from orchestrator.results.health.efficiency import EfficiencyJudge
from orchestrator.results.health.trends import Trend, TrendOnset, find_onset, read_trend
from orchestrator.results.queries.groups import split
from orchestrator.results.queries.history import AMOUNTS, StepRecord, snapshot
from orchestrator.results.queries.measurements import StoredMeasurement
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import before_step
from orchestrator.store.runs import Run, find_run

END_OF_LIFE_SOH = 0.8
DISCHARGES = ("discharge", "capacity_check")
RATED_UP_TO_C = 0.11  # even a new battery gives less than its rating at a higher rate


@dataclass(frozen=True)
class Point:
    """What one group measured under one label: one step, or one in each mode.

    The resistance, mean voltage, drift and flags are of the bipolar step, if there is a sound one.
    """

    label: str
    resistance_ohm: float | None
    drift_v_per_s: float | None
    mode_difference: float | None  # rms over frequency of the range of |Z| among the modes, over its mean
    flags: tuple[str, ...]
    measured: tuple[StoredMeasurement, ...]
    mean_voltage_v: float | None


@dataclass(frozen=True)
class Span:
    """Consecutive steps. Capacity, SoH and Cb are of the last capacity check among them, if any."""

    cycle_count: int  # at its end
    counters: dict[str, int]
    first_step: int
    last_step: int
    started: float  # Unix time
    charge_ah: float
    discharge_ah: float
    charge_wh: float
    discharge_wh: float
    coulombic_efficiency: float | None
    capacity_ah: float | None
    soh: float | None
    cb_f: float | None
    flags: tuple[str, ...]
    valid: bool
    reason: str  # why it is not valid


@dataclass(frozen=True)
class Cycle(Span):
    """One cycle, as `cycle_counts` defines it. The flags and verdict are of all its steps but rests.

    Its capacity may be from a reference test between it and the next cycle.
    """

    energy_efficiency: float | None
    current_a: float  # the mean of its discharge
    retention: float | None  # of a discharge from full to empty, against the first at that rate


@dataclass(frozen=True)
class Group(Span):
    """The flags and the verdict are those of its capacity check."""

    group_count: int
    points: tuple[Point, ...]

    @property
    def name(self) -> str:
        return group_name(self.counters, self.group_count)

    def at(self, label: str) -> Point | None:
        return next((point for point in self.points if point.label == label), None)


@dataclass(frozen=True)
class Health:
    run: int
    name: str
    simulated: bool
    rated_ah: float
    cycles: tuple[Cycle, ...]
    groups: tuple[Group, ...]
    fade: tuple[tuple[int, float], ...]  # the cycle counts and capacities behind `end_of_life`
    end_of_life_ah: float
    end_of_life: Forecast
    trend: Trend | None  # the measurement that is watched for the onset of failure
    onset: TrendOnset | None
    peukert_exponent: float | None
    self_discharge: SelfDischarge | None


class AssessedRun(RunData):
    @cached_property
    def health(self) -> Health:
        return _health_of(self)


def health(engine: Engine, run_id: int) -> Health:
    with snapshot(engine) as connection:
        return assess(connection, find_run(connection, str(run_id)))


def assess(connection: Connection, run: Run) -> Health:
    """`health`, within a snapshot that the caller holds."""
    return AssessedRun(connection, run).health


def _health_of(data: RunData) -> Health:
    """A step counts once it has ended."""
    run, steps, judge = data.run, data.ended, EfficiencyJudge(data)
    passes = split(steps, data.measured)
    groups = [
        Group(
            **_totals(each.steps),
            **_capacity(data, check := _check(each.steps)),
            **_verdict([check] if check else []),
            counters=each.counters,
            coulombic_efficiency=judge.over(each.steps).coulombic,
            group_count=number,
            points=tuple(_point(label, found, data.spectra) for label, found in each.measured.items()),
        )
        for number, each in enumerate(passes, 1)
    ]
    fade, trend = fade_steps(steps), read_trend(data.connection, run, passes, data.spectra)
    limit_ah = _end_of_life_ah(fade, data.battery)
    cycles, capacities = [each.cycle_count for each in fade], [each.discharge_ah for each in fade]
    return Health(
        run=run.id,
        name=run.name,
        simulated=run.simulated,
        rated_ah=data.battery.capacity_ah,
        cycles=tuple(_cycles(data, judge)),
        groups=tuple(groups),
        fade=tuple(zip(cycles, capacities, strict=True)),
        end_of_life_ah=limit_ah,
        end_of_life=forecast(cycles, capacities, limit_ah),
        trend=trend,
        onset=find_onset(trend),
        peukert_exponent=peukert_exponent(data),
        self_discharge=self_discharge(data),
    )


def _check(steps: Sequence[StepRecord]) -> StepRecord | None:
    """The last valid capacity check, or else the last."""
    checks = [each for each in steps if each.capacity_ah is not None]
    return max(checks, key=lambda each: (each.valid, each.step), default=None)


def _discharges(steps: Sequence[StepRecord]) -> list[StepRecord]:
    """A dead battery's discharge moves nothing, but the campaign still counts its cycle."""
    return [each for each in steps if each.direction < 0 or (each.in_cycle and each.kind in DISCHARGES)]


def _totals(steps: Sequence[StepRecord]) -> dict[str, Any]:
    return {
        "cycle_count": (_discharges(steps) or steps)[-1].cycle_count,
        "first_step": steps[0].step,
        "last_step": steps[-1].step,
        "started": steps[0].started,
        **{name: sum(getattr(each, name) for each in steps) for name in AMOUNTS},
    }


def _capacity(data: RunData, check: StepRecord | None) -> dict[str, Any]:
    if check is None or check.capacity_ah is None:
        return {"capacity_ah": None, "soh": None, "cb_f": None}
    bulk_f = None
    if check.valid and check.capacity_ah:
        bulk_f = cb_f(data.battery, check.capacity_ah, before_step(data.connection, data.run, check.step))
    soh = check.capacity_ah / data.battery.capacity_ah
    return {"capacity_ah": check.capacity_ah, "soh": soh, "cb_f": bulk_f}


def _verdict(steps: Sequence[StepRecord]) -> dict[str, Any]:
    doubtful = [each for each in steps if not each.valid]
    return {
        "flags": tuple(dict.fromkeys(flag for each in steps for flag in each.flags)),
        "valid": not doubtful,
        "reason": doubtful[0].reason if doubtful else "",
    }


def _cycles(data: RunData, judge: EfficiencyJudge) -> Iterator[Cycle]:
    retention = {
        each.step: each.discharge_ah / alike[0].discharge_ah
        for alike in by_rate(from_full(data.ended))
        for each in alike
    }
    for _, numbered in groupby(data.ended, lambda each: each.cycle_count):
        steps = list(numbered)
        members = [each for each in steps if each.in_cycle]
        if not (discharges := _discharges(members)):
            continue
        main, check = max(discharges, key=lambda each: each.discharge_ah), _check(steps)
        efficiency = judge.over(members)
        judged = [each for each in steps if each is check or (each.in_cycle and each.kind not in RESTS)]
        yield Cycle(
            **_totals(members),
            **_capacity(data, check),
            **_verdict(judged),
            counters=discharges[0].counters,
            coulombic_efficiency=efficiency.coulombic,
            energy_efficiency=efficiency.energy,
            current_a=main.current_a,
            retention=retention.get(main.step),
        )


def _point(label: str, found: Sequence[StoredMeasurement], spectra: Mapping[int, Spectrum]) -> Point:
    chief = min(found, key=lambda each: (each.resistance_ohm is None, not each.sound, each.mode != "bipolar"))
    modes = {each.mode: spectra[each.step] for each in found if each.kind == "prbs" and each.step in spectra}
    difference = _difference(list(modes.values()))
    drift, mean_v = chief.values.get("drift_v_per_s"), chief.values.get("mean_voltage_v")
    return Point(label, chief.resistance_ohm, drift, difference, chief.flags, tuple(found), mean_v)


def _difference(spectra: Sequence[Spectrum]) -> float | None:
    bands = [band for each in spectra if len((band := each.usable())[0])]
    if len(bands) < 2:
        return None
    low, high = max(hz[0] for hz, _ in bands), min(hz[-1] for hz, _ in bands)
    if low > high:
        return None
    at = np.log(np.geomspace(low, high, 30))
    moduli = np.array([np.interp(at, np.log(hz), abs(ohm)) for hz, ohm in bands])
    return float(np.sqrt(np.mean((np.ptp(moduli, axis=0) / moduli.mean(axis=0)) ** 2)))


def fade_steps(steps: Sequence[StepRecord]) -> list[StepRecord]:
    """The discharges that show how capacity fades: the valid capacity checks at the commonest rate.

    Without two such checks, they are the full discharges. One straight after storage is left out, since
    self-discharge is not fade.
    """

    def commonest(discharges: Sequence[StepRecord]) -> list[StepRecord]:
        fresh = [each for each in discharges if each.stood_s < SHORTEST_REST_S]
        return max(by_rate(fresh), key=len, default=[])

    checks = commonest([each for each in steps if each.capacity_ah and each.valid])
    if len(checks) < 2 and len(full := commonest(from_full(steps))) > 1:
        return full
    return checks


def _end_of_life_ah(fade: Sequence[StepRecord], battery: Battery) -> float:
    as_rated = not fade or -fade[0].current_a < RATED_UP_TO_C * battery.capacity_ah
    return END_OF_LIFE_SOH * (battery.capacity_ah if as_rated else fade[0].discharge_ah)
