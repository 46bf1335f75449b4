"""Ceraolo's model of a discharging lead-acid battery.

Per cell, with discharge current I, temperature θ and the charge Qe taken out since the battery was full:

    C(I,θ) = Kc·C0·(1 − θ/θf)^ε / (1 + (Kc − 1)·(I/I*)^m)      I* is the ten-hour rate, C0 / 10 h
    SOC = 1 − Qe/C(0,θ)        DOC = 1 − Qe/C(mean I so far, θ)
    V = Em0 − KE·(273 + θ)·(1 − SOC) − g(I)·R00·(1 + A0·(1 − SOC)) − V1

V1 follows −g(I)·R10·ln(DOC) with the lag τ1 under load and τ2 at rest. m, ε and θf are those of Guo's thesis
(University of Birmingham). Temperature is taken as measured, so the thermal part is not needed.

Ceraolo has g(I) = I. A real battery's resistance falls as the current rises, so here g has the shape of the
Butler-Volmer equation, asinh(I/I0). It is scaled so that R00 and R10 hold at a reference current.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded

from orchestrator.analysis.capacity import HalfCycle, Log, directions, half_cycles
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats

M, EPSILON, FREEZING_DEGC = 1.2, 1.29, -40.0
CELL_VOLTS = (1.7, 2.3)  # the mean over a discharge
FEWEST_ROWS = 20
SETTLED = 0.005  # a rest has settled once its voltage is within this share of where it ends
SENSOR_ERROR_H = 200.0  # a current that would take this long to empty the battery is the ammeter's error


@dataclass(frozen=True)
class Parameters:
    """Of one cell. `c0_ah` is the capacity at the ten-hour rate and 0 °C."""

    c0_ah: float
    em0_v: float
    ke_v_per_k: float
    a0: float
    r00_ohm: float
    r10_ohm: float
    tau1_s: float
    tau2_s: float
    # How the battery answers to other currents:
    kc: float  # the capacity at no current over that at the ten-hour rate
    i0_a: float  # well below this current the resistances are constant
    reference_a: float  # the current at which they are R00 and R10


@dataclass(frozen=True, eq=False)
class DischargeLog:
    """One discharge from full, with the rests around it, as the model sees it."""

    time_s: Floats
    cell_v: Floats
    current_a: Floats  # positive discharges, and zero at rest
    degc: Floats
    taken_ah: Floats
    mean_a: Floats

    def rows(self, rows: NDArray[np.intp]) -> "DischargeLog":
        return DischargeLog(*(getattr(self, column.name)[rows] for column in fields(self)))


def discharge_of(log: Log, cells: int, degc: float) -> DischargeLog:
    """The log's first full discharge. `degc` stands in when the log has no temperature."""
    found = [leg for leg in half_cycles(log) if not leg.charging]
    if not found:
        raise BadInput("the log holds no discharge")
    largest = max(leg.capacity_ah for leg in found)
    leg = next(leg for leg in found if leg.capacity_ah > 0.8 * largest)
    flowing = _flowing(log, leg)
    start = np.flatnonzero(flowing & (log.time_s < leg.start_s)).max(initial=-1) + 1
    end = np.flatnonzero(flowing & (log.time_s > leg.end_s)).min(initial=len(flowing))
    rows = np.arange(start, end)
    rows = _without_surface_charge(rows[log.voltage_v[rows] > 0], log, leg)
    if flowing[rows].sum() < FEWEST_ROWS:
        raise BadInput(f"the discharge has fewer than {FEWEST_ROWS} rows, too few for eight parameters")
    time, voltage, current = log.time_s[rows], log.voltage_v[rows], -(log.current_a * flowing)[rows]
    if not CELL_VOLTS[0] <= (mean := voltage.mean()) / cells <= CELL_VOLTS[1]:
        raise BadInput(
            f"a mean of {mean:.3g} V is {mean / cells:.3g} V a cell with --cells {cells}, but the model is of"
            " lead-acid cells, which give about 2 V (a 12 V battery has 6)"
        )
    temperature = np.full(len(rows), degc) if log.battery_degc is None else log.battery_degc[rows]
    if (wrong := (temperature <= FREEZING_DEGC) | (temperature > 100)).any():
        raise BadInput(f"{temperature[wrong][0]:g} °C is outside the model's range, -40 to 100 °C")
    step, held = np.diff(time, prepend=time[0]), _held(current)
    taken, loaded = np.cumsum(held * step), np.cumsum((held != 0) * step)
    if taken[-1] <= 0:
        raise BadInput("the discharge is only single rows between rests; log it more often")
    mean_a = np.divide(taken, loaded, out=current.copy(), where=loaded > 0).clip(0)
    return DischargeLog(time, voltage / cells, current, temperature, taken / 3600, mean_a)


def _without_surface_charge(rows: NDArray[np.intp], log: Log, discharge: HalfCycle) -> NDArray[np.intp]:
    """The model knows no relaxation from a charge, so the opening rest counts only once it has settled."""
    rest_v = log.voltage_v[rows[log.time_s[rows] < discharge.start_s]]
    if not len(rest_v):
        return rows
    unsettled = np.flatnonzero(rest_v > np.median(rest_v[-5:]) * (1 + SETTLED))
    return rows[unsettled.max(initial=-1) + 1 :]


def _held(current: Floats) -> Floats:
    """The current since the row before. Loggers slow down at rest, so a rest lasts up to the loaded row."""
    before = np.append(current[0], current[:-1])
    return np.where((before == 0) | (current == 0), 0, (before + current) / 2)


def _flowing(log: Log, discharge: HalfCycle) -> NDArray[np.bool_]:
    """The rows under more current than the ammeter's error. A charge counts to the end of its taper."""
    error_a = min(discharge.capacity_ah / SENSOR_ERROR_H, abs(discharge.mean_current_a) / 3)
    charging = directions(log) > 0
    stretch = np.cumsum(np.diff(charging, prepend=False))
    on_charge = charging & np.isin(stretch, stretch[log.current_a > error_a])
    return np.asarray(on_charge | (log.current_a < -error_a))


def at_temperature(degc: Floats) -> Floats:
    """The capacity over that at 0 °C."""
    return np.asarray((1 - degc / FREEZING_DEGC) ** EPSILON)


def terms(p: Parameters, d: DischargeLog) -> Floats:
    """The voltage is linear in Em0, KE, R00, R00·A0 and R10. These are their columns."""

    def effective(current_a: Floats) -> Floats:
        return np.asarray(p.reference_a * np.arcsinh(current_a / p.i0_a) / np.arcsinh(p.reference_a / p.i0_a))

    used = d.taken_ah / (p.kc * p.c0_ah * at_temperature(d.degc))
    doc = 1 - used * (1 + (p.kc - 1) * (d.mean_a / (p.c0_ah / 10)) ** M)
    held, load = _held(d.current_a), effective(d.current_a)
    decay = np.exp(-np.diff(d.time_s, prepend=d.time_s[0]) / np.where(held != 0, p.tau1_s, p.tau2_s))
    drive = -effective(held) * np.log(doc.clip(1e-4)) * (1 - decay)
    # v1[k] = decay[k]·v1[k−1] + drive[k] is a banded system, which LAPACK solves without a Python loop.
    v1 = solve_banded((1, 0), np.vstack([np.ones_like(decay), -np.roll(decay, -1)]), drive)
    return np.column_stack([np.ones_like(v1), -(273 + d.degc) * used, -load, -load * used, -v1])


def cell_voltage(p: Parameters, discharge: DischargeLog) -> Floats:
    return terms(p, discharge) @ [p.em0_v, p.ke_v_per_k, p.r00_ohm, p.r00_ohm * p.a0, p.r10_ohm]


def relative_error(p: Parameters, discharge: DischargeLog) -> float:
    """The mean of |model − measured| / measured over every row, rests included."""
    return float(np.abs(cell_voltage(p, discharge) / discharge.cell_v - 1).mean())
