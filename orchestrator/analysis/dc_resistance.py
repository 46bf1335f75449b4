"""DC resistance: the change in voltage over the change in current, at every step in the current."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.capacity import Log, net_charge_ah, rest_current

USUAL_AFTER_S = 10.0  # the length of a pulse in the hybrid pulse power test
STEADY = 0.1  # a current is steady while it stays within this share of the step
HELD_VOLTAGE = 5e-4  # a voltage that moves by less than this share is being held
EDGE_ROWS, EDGE_S = 3, 2.0  # a change that takes both more rows and more time is a ramp


@dataclass(frozen=True)
class CurrentStep:
    """One step in the current. It is dated at the last row before it, and positive current charges."""

    time_s: float
    charge_ah: float  # net charge put in since the log began
    voltage_v: float  # before the step
    from_a: float
    to_a: float
    first_after_s: float  # when the first row at the new current came
    first_ohm: float  # at that row
    resistance_ohm: float | None  # `after_s` after the step; None if the rows do not show that moment


def current_steps(log: Log, after_s: float = USUAL_AFTER_S) -> list[CurrentStep]:
    """Every change from one steady current to another, in time order."""
    if len(log.time_s) < 3:
        return []
    time, voltage, current = log.time_s, log.voltage_v, log.current_a
    charge_ah = net_charge_ah(log)
    return [
        CurrentStep(
            time_s=float(time[before]),
            charge_ah=float(charge_ah[before]),
            voltage_v=float(voltage[before]),
            from_a=float(current[before]),
            to_a=float(current[first]),
            first_after_s=float(time[first] - time[before]),
            first_ohm=float((voltage[first] - voltage[before]) / (current[first] - current[before])),
            resistance_ohm=_resistance_after(log, before, first, after_s),
        )
        for before, first in _edges(log)
    ]


def _edges(log: Log) -> list[tuple[int, int]]:
    """For each step, the last row at the old current and the first at the new one."""
    change = np.diff(log.current_a)
    smallest_a = max(2 * rest_current(log), 10 * float(np.quantile(np.abs(change), 0.25)))
    # A change that is small beside the one next to it is the current settling, and no part of the edge.
    size = np.pad(np.abs(change), 1)
    jumps = np.sign(change) * (size[1:-1] > np.maximum(smallest_a, STEADY * np.maximum(size[:-2], size[2:])))
    bounds = np.flatnonzero(np.diff(jumps, prepend=0, append=0))
    before, first = bounds[:-1], bounds[1:]
    quick = (first - before <= EDGE_ROWS) | (log.time_s[first] - log.time_s[before] <= EDGE_S)
    is_step = (jumps[before] != 0) & quick
    is_step[is_step] = [
        _is_steady_around(log, *edge) for edge in zip(before[is_step], first[is_step], strict=True)
    ]
    before, first = before[is_step], first[is_step]
    # A voltmeter that is slower than the ammeter repeats its last reading for one row.
    first = np.minimum(first + (log.voltage_v[first] == log.voltage_v[before]), len(change))
    shown = _voltage_follows(log, before, first)
    return list(zip(before[shown].tolist(), first[shown].tolist(), strict=True))


def _is_steady_around(log: Log, before: int, first: int) -> bool:
    """Whether the current holds on each side of the edge, for as many rows as the edge takes."""
    rows, current = first - before, log.current_a
    if before < rows - 1:
        return False  # the log may have begun in the middle of the change
    sides = current[max(before - rows, 0) : before + 1], current[first : first + rows + 1]
    return bool(max(map(np.ptp, sides)) <= STEADY * abs(current[first] - current[before]))


def _voltage_follows(log: Log, before: NDArray[np.intp], first: NDArray[np.intp]) -> NDArray[np.bool_]:
    """False where the current falls because the voltage is being held, as at the end of a charge."""
    old_a, new_a = log.current_a[before], log.current_a[first]
    rise_v = (log.voltage_v[first] - log.voltage_v[before]) * np.sign(new_a - old_a)
    tapers = (old_a * new_a > 0) & (np.abs(new_a) < np.abs(old_a))
    return np.asarray(rise_v > tapers * HELD_VOLTAGE * np.abs(log.voltage_v[before]))


def _resistance_after(log: Log, before: int, first: int, after_s: float) -> float | None:
    start_s, step_a = log.time_s[before], log.current_a[first] - log.current_a[before]
    if log.time_s[first] - start_s > after_s / 2:
        return None  # the step may have come at any time between the two rows
    rows = slice(first, int(np.searchsorted(log.time_s, start_s + after_s)) + 1)
    held = np.logical_and.accumulate(abs(log.current_a[rows] - log.current_a[first]) <= STEADY * abs(step_a))
    time, voltage, current = (column[rows][held] for column in (log.time_s, log.voltage_v, log.current_a))
    if time[-1] - start_s < 0.9 * after_s or time[-1] - time[-2] > 1.1 * after_s:
        return None  # the current did not last, or the rows are too far apart
    rise_v = np.interp(start_s + after_s, time, voltage) - log.voltage_v[before]
    return float(rise_v / (np.interp(start_s + after_s, time, current) - log.current_a[before]))
