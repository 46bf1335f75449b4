"""DC resistance, dQ/dV and dV/dQ, and the distribution of relaxation times, step by step."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.capacity import Log
from orchestrator.analysis.dc_resistance import current_steps
from orchestrator.analysis.differential import DifferentialCurves, differential_curves
from orchestrator.analysis.relaxation import relaxation_times
from orchestrator.model.excitation import Floats
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import CURRENT, ELAPSED, VOLTAGE

LATEST_READING_S = 60.0  # after a longer wait, as in a pause, the voltage has moved for other reasons
LEAD_IN = 40  # samples from before a step, since those of a pulse are too few to tell its edge from noise


@dataclass(frozen=True)
class DcResistance:
    step: int
    cycle_count: int
    label: str
    elapsed_s: float
    soc: float
    voltage_v: float  # before the change
    from_a: float
    to_a: float
    first_after_s: float
    first_ohm: float
    resistance_ohm: float | None  # 10 s after the change


@dataclass(frozen=True)
class DifferentialPoint:
    """The n-th point of the dQ/dV curve beside the n-th of the dV/dQ curve. The two are not one moment."""

    step: int
    cycle_count: int
    current_a: float
    voltage_v: float
    dq_dv_ah_per_v: float
    charge_ah: float
    dv_dq_v_per_ah: float


@dataclass(frozen=True)
class RelaxationPoint:
    step: int
    cycle_count: int
    label: str
    mode: str
    tau_s: float
    gamma_ohm: float


def _log(rows: Floats) -> Log:
    time, voltage, current = rows[np.isfinite(rows).all(axis=1)].T
    later = np.diff(time, prepend=-np.inf) > 0  # two steps may share the reading between them
    return Log(time[later], voltage[later], current[later])


def dc_resistances(data: RunData, steps: Iterable[StepRecord]) -> Iterator[DcResistance]:
    """At the start of each valid step, and at each change of current within it."""
    for step in steps:
        if not step.valid or step.step in data.measured:
            continue
        log = _log(data.samples_of(step.step, LEAD_IN)[:, [ELAPSED, VOLTAGE, CURRENT]])
        start_s = data.end_of(step.step - 1).elapsed_s
        changes = [each for each in current_steps(log) if each.time_s + each.first_after_s > start_s]
        net_ah = step.charge_ah - step.discharge_ah
        for each in changes:
            if max(abs(each.from_a), abs(each.to_a)) < data.battery.capacity_ah / 200:
                continue  # the ammeter's noise during a rest
            if each.first_after_s > LATEST_READING_S:
                continue
            share = min(max((each.charge_ah - changes[0].charge_ah) / net_ah, 0.0), 1.0) if net_ah else 0.0
            yield DcResistance(
                step=step.step,
                cycle_count=step.cycle_count,
                label=step.label,
                elapsed_s=each.time_s,
                soc=step.soc + share * (step.end_soc - step.soc),
                voltage_v=each.voltage_v,
                from_a=each.from_a,
                to_a=each.to_a,
                first_after_s=each.first_after_s,
                first_ohm=each.first_ohm,
                resistance_ohm=each.resistance_ohm,
            )


def differential_of(data: RunData, step: StepRecord) -> DifferentialCurves | None:
    if not step.direction or not step.valid or step.kind == "profile":
        return None
    rows = data.samples_of(step.step)[:, [ELAPSED, VOLTAGE, CURRENT]]
    log = _log(rows[rows[:, 2] * step.direction > 0.02 * abs(step.current_a)])
    return differential_curves(log) if len(log.time_s) > 2 else None


def differential_points(data: RunData, steps: Iterable[StepRecord]) -> Iterator[DifferentialPoint]:
    for step in steps:
        if found := differential_of(data, step):
            columns = found.voltage_v, found.dq_dv_ah_per_v, found.charge_ah, found.dv_dq_v_per_ah
            for point in np.column_stack(columns).tolist():
                yield DifferentialPoint(step.step, step.cycle_count, found.current_a, *point)


def relaxation_points(data: RunData, steps: Iterable[StepRecord]) -> Iterator[RelaxationPoint]:
    """Of each sound spectrum."""
    for step in steps:
        if step.step not in data.spectra or not (measured := data.measured[step.step]).sound:
            continue
        if found := relaxation_times(data.spectra[step.step]):
            for point in np.column_stack([found.tau_s, found.gamma_ohm]).tolist():
                yield RelaxationPoint(step.step, step.cycle_count, step.label, measured.mode, *point)
