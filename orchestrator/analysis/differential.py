"""Incremental capacity (dQ/dV) and differential voltage (dV/dQ) of charges and discharges."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from orchestrator.analysis.capacity import Log, half_cycles, net_charge_ah
from orchestrator.model.excitation import Floats

POINTS = 200  # in each curve
FEWEST_ROWS = 20
CONSTANT = 0.05  # a constant current stays within this share of its usual value


@dataclass(frozen=True, eq=False)
class DifferentialCurves:
    """The two curves of one charge or discharge, over the part of it that ran at constant current.

    Q is the charge moved since it began, so both derivatives are negative on discharge.
    """

    charging: bool
    start_s: float
    current_a: float  # positive
    capacity_ah: float  # moved at that current, which is the area under dQ/dV
    voltage_v: Floats  # rising
    dq_dv_ah_per_v: Floats  # at each `voltage_v`
    charge_ah: Floats  # rising
    dv_dq_v_per_ah: Floats  # at each `charge_ah`
    peaks_v: tuple[float, ...]  # of dQ/dV, the most prominent first


def curves_by_cycle(log: Log, rest_a: float | None = None) -> list[tuple[int, DifferentialCurves]]:
    """The curves of a whole log in time order. Charges and discharges are each numbered from 1."""
    found = []
    counts = {True: 0, False: 0}
    for half in half_cycles(log, rest_a):
        counts[half.charging] += 1
        rows = slice(
            np.searchsorted(log.time_s, half.start_s), np.searchsorted(log.time_s, half.end_s, side="right")
        )
        if curves := differential_curves(Log(log.time_s[rows], log.voltage_v[rows], log.current_a[rows])):
            found.append((counts[half.charging], curves))
    return found


def differential_curves(log: Log) -> DifferentialCurves | None:
    """The curves of a log of one charge or discharge. None if too little of it is at constant current."""
    if len(log.time_s) < FEWEST_ROWS or (part := _constant_current_part(log)) is None:
        return None
    current_a, charge, voltage = part
    sign, capacity_ah = np.sign(current_a), float(charge[-1] - charge[0])
    # Voltages at even steps of charge. Sorted, they give the charge moved below any voltage, so dQ/dV
    # never divides by the difference of two noisy voltages, and its area is exactly the capacity.
    per_point = max(20, len(charge) // POINTS)
    even_v = np.interp(_centres(charge[0], charge[-1], POINTS * per_point), charge, voltage)
    edges_v = np.linspace(even_v.min(), even_v.max(), POINTS + 1)
    below_ah = np.interp(edges_v, np.sort(even_v), np.linspace(0, capacity_ah, len(even_v)))
    below_ah[0] = 0
    voltage_v = _centres(edges_v[0], edges_v[-1], POINTS)
    dq_dv = gaussian_filter1d(np.diff(below_ah) / np.diff(edges_v), 1)
    mean_v = even_v.reshape(POINTS, per_point).mean(axis=1)
    return DifferentialCurves(
        charging=current_a > 0,
        start_s=float(log.time_s[0]),
        current_a=abs(current_a),
        capacity_ah=capacity_ah,
        voltage_v=voltage_v,
        dq_dv_ah_per_v=sign * dq_dv,
        charge_ah=_centres(charge[0], charge[-1], POINTS),
        dv_dq_v_per_ah=gaussian_filter1d(np.gradient(mean_v, capacity_ah / POINTS), 1),
        peaks_v=_peaks(voltage_v, dq_dv),
    )


def _constant_current_part(log: Log) -> tuple[float, Floats, Floats] | None:
    """The current that moved the most charge, and the charge moved and voltage of each row at it."""
    net_ah = net_charge_ah(log)
    sign = np.sign(net_ah[-1])
    charge, size = sign * net_ah, sign * log.current_a
    usual_a = _usual_current(size[1:], np.abs(np.diff(charge)))
    rows = np.flatnonzero(np.abs(size - usual_a) < CONSTANT * usual_a)
    if len(rows) < FEWEST_ROWS:
        return None
    if (size[rows[-1] + 1 :] > 0).sum() > 2:
        # A constant-voltage step follows. Its first rows are still near the constant current.
        climb = sign * log.voltage_v[rows]
        rows = rows[: np.argmax(climb >= climb.max() - 0.002 * np.ptp(climb)) + 1]
    unbroken_ah = np.diff(charge[rows])[np.diff(rows) == 1].sum()
    enough = unbroken_ah > max(0.9 * (charge[rows[-1]] - charge[rows[0]]), 0.25 * charge[-1])
    if len(rows) < FEWEST_ROWS or not enough or np.ptp(log.voltage_v[rows]) < 1e-3:
        return None
    return float(sign * usual_a), np.maximum.accumulate(charge[rows]), log.voltage_v[rows]


def _usual_current(current_a: Floats, moved_ah: Floats) -> float:
    """The middle of the band of currents, `CONSTANT` wide, in which the most charge was moved."""
    order = np.argsort(current_a)
    current_a, total_ah = current_a[order], np.append(0, moved_ah[order].cumsum())
    band_ends = np.searchsorted(current_a, current_a + CONSTANT * np.abs(current_a), side="right")
    best = int(np.argmax(total_ah[band_ends] - total_ah[:-1]))
    return float(np.median(current_a[best : band_ends[best]]))


def _centres(low: float, high: float, count: int) -> Floats:
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _peaks(voltage_v: Floats, dq_dv: Floats) -> tuple[float, ...]:
    """Up to five maxima that stand out by a twentieth of the highest."""
    from scipy.signal import find_peaks  # slow to import, and every report imports this module

    _, found = find_peaks(dq_dv, prominence=dq_dv.max() / 20, width=0, rel_height=0.2)
    middles = (found["left_ips"] + found["right_ips"]) / 2  # noise moves these less than the highest point
    chosen = middles[np.argsort(-found["prominences"])[:5]]
    return tuple(np.interp(chosen, np.arange(len(voltage_v)), voltage_v).tolist())
