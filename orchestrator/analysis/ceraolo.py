"""Ceraolo's model of a discharging lead-acid battery, and its parameters from measured discharges.

Per cell, with discharge current I, temperature θ and the charge Qe taken out since the battery was full:

    C(I,θ) = Kc·C0·(1 − θ/θf)^ε / (1 + (Kc − 1)·(I/I*)^m)      I* is the ten-hour rate, C0 / 10 h
    SOC = 1 − Qe/C(0,θ)        DOC = 1 − Qe/C(mean I so far, θ)
    V = Em0 − KE·(273 + θ)·(1 − SOC) − I·R00·(1 + A0·(1 − SOC)) − V1

V1 follows −I·R10·ln(DOC) with the lag τ1 under load and τ2 at rest. The constants are those of Guo's thesis
(University of Birmingham). Temperature is taken as measured, so the thermal part is not needed.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from scipy.optimize import differential_evolution, least_squares, nnls

from orchestrator.analysis.capacity import Log, directions, legs
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats

KC, M, EPSILON, FREEZING_DEGC = 1.18, 1.2, 1.29, -40.0
LAGS_S = (1.0, 7200.0)  # a longer lag only mimics the fall of Em, and predicts other currents worse
A0_RANGE = (-1.0, 20.0)
CELL_VOLTS = (1.7, 2.3)  # the mean over a discharge
FEWEST_ROWS = 20
SEARCH_ROWS = 2500  # longer logs are thinned for the search, and judged whole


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


@dataclass(frozen=True)
class Identified:
    parameters: Parameters
    undetermined: tuple[str, ...]  # these fit as well at quite another value, or ran into a bound


def discharge_of(log: Log, cells: int, degc: float) -> DischargeLog:
    """The log's first full discharge. `degc` stands in when the log has no temperature."""
    found = [leg for leg in legs(log) if not leg.charging]
    if not found:
        raise BadInput("the log holds no discharge")
    largest = max(leg.capacity_ah for leg in found)
    leg = next(leg for leg in found if leg.capacity_ah > 0.8 * largest)
    flowing = directions(log) != 0
    start = np.flatnonzero(flowing & (log.time_s < leg.start_s)).max(initial=-1) + 1
    end = np.flatnonzero(flowing & (log.time_s > leg.end_s)).min(initial=len(flowing))
    rows = np.arange(start, end)
    rows = rows[log.voltage_v[rows] > 0]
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


def _held(current: Floats) -> Floats:
    """The current since the row before. Loggers slow down at rest, so a rest lasts up to the loaded row."""
    before = np.append(current[0], current[:-1])
    return np.where((before == 0) | (current == 0), 0, (before + current) / 2)


def _terms(discharge: DischargeLog, c0_ah: float, tau1_s: float, tau2_s: float) -> Floats:
    """The voltage is linear in Em0, KE, R00, R00·A0 and R10. These are their columns."""
    d = discharge
    used = d.taken_ah / (KC * c0_ah * (1 - d.degc / FREEZING_DEGC) ** EPSILON)
    doc = 1 - used * (1 + (KC - 1) * (d.mean_a / (c0_ah / 10)) ** M)
    held = _held(d.current_a)
    decay = np.exp(-np.diff(d.time_s, prepend=d.time_s[0]) / np.where(held != 0, tau1_s, tau2_s))
    drive = -held * np.log(doc.clip(1e-4)) * (1 - decay)
    # v1[k] = decay[k]·v1[k−1] + drive[k] is a banded system, which LAPACK solves without a Python loop.
    v1 = solve_banded((1, 0), np.vstack([np.ones_like(decay), -np.roll(decay, -1)]), drive)
    return np.column_stack([np.ones_like(v1), -(273 + d.degc) * used, -d.current_a, -d.current_a * used, -v1])


def cell_voltage(p: Parameters, discharge: DischargeLog) -> Floats:
    linear = [p.em0_v, p.ke_v_per_k, p.r00_ohm, p.r00_ohm * p.a0, p.r10_ohm]
    return _terms(discharge, p.c0_ah, p.tau1_s, p.tau2_s) @ linear


def relative_error(p: Parameters, discharge: DischargeLog) -> float:
    """The mean of |model − measured| / measured over every row, rests included."""
    return float(np.abs(cell_voltage(p, discharge) / discharge.cell_v - 1).mean())


def identify(discharges: Sequence[DischargeLog], seed: int = 0) -> Identified:
    """The parameters with the least mean relative error, each discharge counting alike.

    Differential evolution searches C0, τ1 and τ2, and the other five follow from those by linear least
    squares. A local polish then moves all eight.
    """
    thinned = [_thinned(discharge) for discharge in discharges]
    weight = np.concatenate([np.full(len(d.time_s), 1 / len(d.time_s) / len(thinned)) for d in thinned])
    measured = np.concatenate([d.cell_v for d in thinned])
    least_ah = max(d.taken_ah[-1] / KC / (1 - d.degc[-1] / FREEZING_DEGC) ** EPSILON for d in thinned)
    ranges = np.array([(0.9 * least_ah, 10 * least_ah), LAGS_S, LAGS_S])
    # Two resistances, with A0 at either end of its range, so that "not negative" keeps A0 inside it.
    mix = np.eye(5)
    mix[2:4, 2:4] = [(1, 1), A0_RANGE]

    def solved(genes: Floats) -> tuple[float, Parameters]:
        c0_ah, tau1_s, tau2_s = np.exp(genes)
        terms = np.vstack([_terms(d, c0_ah, tau1_s, tau2_s) for d in thinned]) / measured[:, None]
        linear = mix @ nnls(terms @ mix * np.sqrt(weight)[:, None], np.sqrt(weight), maxiter=200)[0]
        em0, ke, r00, r00_a0, r10 = linear
        best = Parameters(c0_ah, em0, ke, r00_a0 / r00 if r00 else 0, r00, r10, tau1_s, tau2_s)
        return float(weight @ np.abs(terms @ linear - 1)), best

    def error(genes: Floats) -> float:
        return solved(genes)[0]

    bounds = np.log(ranges).tolist()
    search = differential_evolution(
        error, bounds, strategy="rand1bin", maxiter=80, tol=1e-3, polish=False, rng=seed
    )
    lower = Parameters(ranges[0, 0], 0, 0, A0_RANGE[0], 0, 0, LAGS_S[0], LAGS_S[0])
    upper = Parameters(ranges[0, 1], np.inf, np.inf, A0_RANGE[1], np.inf, np.inf, LAGS_S[1], LAGS_S[1])
    return _polished(solved(search.x)[1], thinned, weight, lower, upper)


def _thinned(discharge: DischargeLog) -> DischargeLog:
    rows = np.arange(len(discharge.time_s))
    switch = np.diff(discharge.current_a != 0)
    beside = np.append(switch, True) | np.append(True, switch)
    return discharge.rows(rows[(rows % (1 + len(rows) // SEARCH_ROWS) == 0) | beside])


def _polished(
    start: Parameters,
    discharges: Sequence[DischargeLog],
    weight: Floats,
    lower: Parameters,
    upper: Parameters,
) -> Identified:
    resistance = 0.1 / max(d.current_a.max() for d in discharges)
    scale = np.array(
        astuple(Parameters(start.c0_ah, 2, 1e-3, 1, resistance, resistance, start.tau1_s, start.tau2_s))
    )
    low, high = np.array(astuple(lower)) / scale, np.array(astuple(upper)) / scale

    def errors(x: Floats) -> Floats:
        relative = np.concatenate(
            [cell_voltage(Parameters(*x * scale), d) / d.cell_v - 1 for d in discharges]
        )
        return np.asarray(relative * weight / weight.mean())

    first = (np.array(astuple(start)) / scale).clip(low, high)
    # Beyond f_scale this loss is the absolute error, which is the measure reported.
    x = least_squares(errors, first, bounds=(low, high), loss="soft_l1", f_scale=1e-4, max_nfev=300).x
    residual = errors(x)
    slopes = np.column_stack([(errors(x + nudge) - residual) / 1e-6 for nudge in 1e-6 * np.eye(len(x))])
    variance = np.linalg.inv(slopes.T @ slopes + 1e-12 * np.eye(len(x))).diagonal() * np.mean(residual**2)
    vague = (np.abs(variance) > (x / 2) ** 2) | (np.minimum(x - low, high - x) < 0.02 * np.abs(x))
    names = tuple(column.name for column, is_vague in zip(fields(start), vague, strict=True) if is_vague)
    return Identified(Parameters(*(x * scale).tolist()), names)
