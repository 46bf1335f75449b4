"""How a run's battery is aging, as plain data. Everything is worked out afresh from what is stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    SHORTEST_REST_S,
    SelfDischarge,
    by_rate,
    from_full,
    peukert_exponent,
    same_rate,
    self_discharge,
)
from orchestrator.results.health.trends import Trend, TrendOnset, find_onset, reference_trend
from orchestrator.results.queries.groups import GroupPass, split
from orchestrator.results.queries.history import AMOUNTS, StepRecord, read_steps, snapshot
from orchestrator.results.queries.measurements import StoredMeasurement, read_measured, read_spectra
from orchestrator.results.queries.samples import before_step
from orchestrator.store.campaigns import program_of
from orchestrator.store.runs import Run, find_run

END_OF_LIFE_SOH = 0.8
RATED_UP_TO_C = 0.11  # even a new battery gives less than its rating at a higher rate


@dataclass(frozen=True)
class Point:
    """What one group measured under one label: one step, or one in each mode.

    The resistance, drift and flags are of the bipolar step, if there is a sound one.
    """

    label: str
    resistance_ohm: float | None
    drift_v_per_s: float | None
    mode_difference: float | None  # rms over frequency of the range of |Z| among the modes, over its mean
    flags: tuple[str, ...]
    measured: tuple[StoredMeasurement, ...]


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


@dataclass(frozen=True)
class Cycle(Span):
    """A charge and the discharge that follows it. The flags are of all its charges and discharges."""

    energy_efficiency: float | None
    current_a: float  # the mean of its discharge
    retention: float | None  # of a discharge from full to empty, against the first at that rate


@dataclass(frozen=True)
class Group(Span):
    """The flags are its capacity check's."""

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


def health(engine: Engine, run_id: int) -> Health:
    with snapshot(engine) as connection:
        return assess(connection, find_run(connection, str(run_id)))


def assess(connection: Connection, run: Run) -> Health:
    """`health`, within a snapshot that the caller holds. A step counts once it has ended."""
    battery = program_of(connection, run.id).battery
    steps = [each for each in read_steps(connection, run.id, battery) if each.ended]
    bulk_f = {
        each.step: cb_f(battery, each.capacity_ah, before_step(connection, run, each.step))
        for each in steps
        if each.capacity_ah
    }
    cycles, spectra = _cycles(steps, battery, bulk_f), read_spectra(connection, run.id)
    passes = split(steps, read_measured(connection, run.id, steps))
    groups = [
        Group(
            **_span(each.steps, battery, bulk_f),
            counters=each.counters,
            coulombic_efficiency=_efficiency(each, cycles),
            flags=check.flags if (check := _check(each.steps)) else (),
            group_count=number,
            points=tuple(_point(label, found, spectra) for label, found in each.measured.items()),
        )
        for number, each in enumerate(passes, 1)
    ]
    (fade, limit_ah), trend = _fade(steps, battery), reference_trend(passes)
    return Health(
        run=run.id,
        name=run.name,
        simulated=run.simulated,
        rated_ah=battery.capacity_ah,
        cycles=tuple(cycles),
        groups=tuple(groups),
        fade=fade,
        end_of_life_ah=limit_ah,
        end_of_life=forecast([cycle for cycle, _ in fade], [ah for _, ah in fade], limit_ah),
        trend=trend,
        onset=find_onset(trend),
        peukert_exponent=peukert_exponent(connection, run, steps),
        self_discharge=self_discharge(connection, run, battery, steps),
    )


def _check(steps: Sequence[StepRecord]) -> StepRecord | None:
    """The last capacity check that is not flagged, or else the last."""
    checks = [each for each in steps if each.capacity_ah is not None]
    return max(checks, key=lambda each: (not each.flags, each.step), default=None)


def _span(steps: Sequence[StepRecord], battery: Battery, bulk_f: Mapping[int, float]) -> dict[str, Any]:
    check = _check(steps)
    discharges = [each for each in steps if each.direction < 0]
    return {
        "cycle_count": discharges[-1].cycle_count if discharges else steps[-1].cycle_count,
        "first_step": steps[0].step,
        "last_step": steps[-1].step,
        "started": steps[0].started,
        **{name: sum(getattr(each, name) for each in steps) for name in AMOUNTS},
        "capacity_ah": check and check.capacity_ah,
        "soh": check and (check.capacity_ah or 0.0) / battery.capacity_ah,
        "cb_f": check and bulk_f.get(check.step),
    }


def _cycles(steps: Sequence[StepRecord], battery: Battery, bulk_f: Mapping[int, float]) -> list[Cycle]:
    retention = {
        each.cycle_count: each.discharge_ah / alike[0].discharge_ah
        for alike in by_rate(from_full(steps))
        for each in alike
    }
    cycles = []
    for count, run in groupby(steps, lambda each: each.cycle_count):
        members = list(run)
        if not (discharges := [each for each in members if each.direction < 0]):
            continue
        span = _span(members, battery, bulk_f)
        flags = tuple(sorted({flag for each in members if each.direction for flag in each.flags}))
        known = count > 1 and not flags  # the first charge begins from nobody knows where
        cycles.append(
            Cycle(
                **span,
                counters=discharges[0].counters,
                coulombic_efficiency=_ratio(span["discharge_ah"], span["charge_ah"] * known),
                flags=flags,
                energy_efficiency=_ratio(span["discharge_wh"], span["charge_wh"] * known),
                current_a=max(discharges, key=lambda each: each.discharge_ah).current_a,
                retention=retention.get(count),
            )
        )
    return cycles


def _efficiency(group: GroupPass, cycles: Sequence[Cycle]) -> float | None:
    """Over the cycles that discharged in the group, if they end as deep as they began."""
    counts = {each.cycle_count for each in group.steps if each.direction < 0}
    known = [each for each in cycles if each.cycle_count in counts and each.coulombic_efficiency is not None]
    if not known:
        return None
    before = [each for each in cycles if each.cycle_count < known[0].cycle_count]
    if not before or not same_rate(before[-1].current_a, known[-1].current_a):
        return None
    return _ratio(sum(each.discharge_ah for each in known), sum(each.charge_ah for each in known))


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _point(label: str, found: Sequence[StoredMeasurement], spectra: Mapping[int, Spectrum]) -> Point:
    chief = min(found, key=lambda each: (each.resistance_ohm is None, not each.sound, each.mode != "bipolar"))
    modes = {each.mode: spectra[each.step] for each in found if each.kind == "prbs" and each.step in spectra}
    difference = _difference(list(modes.values()))
    drift = chief.values.get("drift_v_per_s")
    return Point(label, chief.resistance_ohm, drift, difference, chief.flags, tuple(found))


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


def _fade(steps: Sequence[StepRecord], battery: Battery) -> tuple[tuple[tuple[int, float], ...], float]:
    """Capacity by cycle at the commonest rate, and its value at the end of life.

    It is of the checks or, without two alike, of the full discharges. What storage cost is not fade.
    """

    def commonest(discharges: Sequence[StepRecord]) -> list[StepRecord]:
        fresh = [each for each in discharges if each.stood_s < SHORTEST_REST_S]
        return max(by_rate(fresh), key=len, default=[])

    alike = commonest([each for each in steps if each.capacity_ah and not each.flags])
    if len(alike) < 2 and len(full := commonest(from_full(steps))) > 1:
        alike = full
    as_rated = not alike or -alike[0].current_a < RATED_UP_TO_C * battery.capacity_ah
    new_ah = battery.capacity_ah if as_rated else alike[0].discharge_ah
    return tuple((each.cycle_count, each.discharge_ah) for each in alike), END_OF_LIFE_SOH * new_ah
