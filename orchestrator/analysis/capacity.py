"""The charges and discharges in a log of time, voltage and current."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.excitation import Floats

SMALLEST_LEG = 0.01  # of the largest; a smaller reversal is a pulse within a leg


@dataclass(frozen=True, eq=False)
class Log:
    """Samples in time order. Positive current charges."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    battery_degc: Floats | None = None


@dataclass(frozen=True)
class Leg:
    """One charge or discharge, which lasts until the current reverses. Amounts are net, and positive."""

    charging: bool
    start_s: float
    end_s: float
    duration_s: float  # under current, so without the rests inside it
    capacity_ah: float
    energy_wh: float
    mean_current_a: float
    end_voltage_v: float


def rest_current(log: Log) -> float:
    """The current up to which the battery is resting: 3 % of the current that moves the slowest tenth of
    the charge. That is above a sensor's offset, and below the tail of a constant-voltage charge."""
    size = np.abs(log.current_a)
    moved = np.minimum(size[:-1], size[1:]) * np.diff(log.time_s)
    order = np.argsort(size[1:])
    total = moved[order].cumsum()
    return 0.03 * float(size[1:][order][np.searchsorted(total, total[-1] / 10)])


def gaps(log: Log, rest_a: float) -> NDArray[np.intp]:
    """The rows after which the log falls silent while current flows."""
    step = np.diff(log.time_s)
    flowing = np.minimum(np.abs(log.current_a[:-1]), np.abs(log.current_a[1:])) > rest_a
    if not flowing.any():
        return np.flatnonzero(flowing)
    usual = np.quantile(step[flowing], 0.95, method="lower")
    return np.flatnonzero(flowing & (step > max(20 * usual, 60)))


def legs(log: Log, rest_a: float | None = None) -> list[Leg]:
    """Every charge and discharge, in time order, by the trapezoid rule.

    A gap is bridged if the voltage carried on the way the current drives it; otherwise it ends the leg.
    """
    rest_a = rest_current(log) if rest_a is None else rest_a
    direction = np.sign(log.current_a) * (np.abs(log.current_a) > rest_a)
    silent = gaps(log, rest_a)
    breaks = silent[np.diff(log.voltage_v)[silent] * direction[silent] < 0]
    seconds = _seconds_per_row(log.time_s, direction, breaks)
    moved = np.concatenate([[0], np.cumsum(seconds * log.current_a)]) / 3600
    flowing = np.flatnonzero(direction)
    pieces = np.split(flowing, np.searchsorted(flowing, breaks, side="right"))
    spans: list[tuple[int, int]] = []
    largest = 0.0
    while True:  # merging pulses makes larger legs, beside which more reversals are only pulses
        spans = [s for rows in pieces for s in _swings(moved, direction, rows, SMALLEST_LEG * largest)]
        before, largest = largest, max((abs(moved[b] - moved[a]) for a, b in spans), default=0.0)
        if largest <= before:
            return [_leg(log, seconds, a + np.flatnonzero(direction[a:b])) for a, b in spans]


def _seconds_per_row(time_s: Floats, direction: Floats, breaks: NDArray[np.intp]) -> Floats:
    """Trapezoid weights. Loggers slow down at rest, so a switch is taken to be no further from the nearest
    row under current than half the spacing of the rows there."""
    step = np.diff(time_s)
    step[breaks] = 0
    before, after = np.append(0, step), np.append(step, 0)
    switch = np.diff(direction) != 0
    inward = np.where(np.append(False, switch), np.minimum(before, after), before)
    outward = np.where(np.append(switch, False), np.minimum(before, after), after)
    return np.asarray((inward + outward) / 2 * np.abs(direction))


def _swings(moved: Floats, direction: Floats, rows: NDArray[np.intp], least: float) -> list[tuple[int, int]]:
    """Ranges of rows between the turning points of the charge moved, ignoring turns up to `least`."""
    if not len(rows):
        return []
    reversals = rows[1:][np.diff(direction[rows]) != 0]
    low = high = int(rows[0])
    turns: list[int] = []
    rising = None
    for row in [*reversals.tolist(), int(rows[-1]) + 1]:
        low = row if moved[row] < moved[low] else low
        high = row if moved[row] > moved[high] else high
        if rising is not True and moved[row] - moved[low] > least:
            turns.append(low)
            rising, high = True, row
        elif rising is not False and moved[high] - moved[row] > least:
            turns.append(high)
            rising, low = False, row
    return list(pairwise([*turns, high if rising else low]))


def _leg(log: Log, seconds: Floats, rows: NDArray[np.intp]) -> Leg:
    moved = seconds[rows] * log.current_a[rows]
    charge, duration = float(moved.sum()), float(seconds[rows].sum())
    return Leg(
        charging=charge > 0,
        start_s=float(log.time_s[rows[0]]),
        end_s=float(log.time_s[rows[-1]]),
        duration_s=duration,
        capacity_ah=abs(charge) / 3600,
        energy_wh=abs(float(moved @ log.voltage_v[rows])) / 3600,
        mean_current_a=abs(charge) / duration,
        end_voltage_v=float(log.voltage_v[rows[-1]]),
    )


def positive_charges(voltage_v: Floats, current_a: Floats) -> bool | None:
    """Whether positive current charges, judging by the voltage; None if the log does not show it.

    Two things tell: the voltage steps with the current, and it climbs while a charge lasts.
    """
    peak, span = np.abs(current_a).max(), np.ptp(voltage_v)
    if peak == 0 or span == 0:
        return None
    current, voltage = current_a / peak, voltage_v / span
    held = np.where(np.abs(np.diff(current)) < 0.1, (current[:-1] + current[1:]) / 2, 0)
    climb = float(held @ np.diff(voltage))
    step, lag = 0.0, 1
    while not step and lag < len(current) / 2:  # a smooth waveform only steps over many rows
        di, dv = current[lag:] - current[:-lag], voltage[lag:] - voltage[:-lag]
        di, dv = di[np.abs(di) > 0.25], dv[np.abs(di) > 0.25]
        step = float(di @ dv / np.sqrt((di @ di) * (dv @ dv))) if dv.any() else 0.0
        lag *= 4
    noise = np.median(np.abs(np.diff(voltage)))
    votes = {
        vote > 0 for vote, least in ((step, 0.4), (climb, max(0.1, min(6 * noise, 0.9)))) if abs(vote) > least
    }
    return bool(votes.pop()) if len(votes) == 1 else None


def peukert(currents_a: Sequence[float] | Floats, capacities_ah: Sequence[float] | Floats) -> float | None:
    """The exponent k in Iᵏ·t = constant, or None unless the currents differ by half as much again."""
    current, capacity = np.abs(np.asarray(currents_a, float)), np.asarray(capacities_ah, float)
    usable = (current > 0) & (capacity > 0)
    current, capacity = current[usable], capacity[usable]
    if len(current) < 2 or current.max() < 1.5 * current.min():
        return None
    return 1 - float(np.polyfit(np.log(current), np.log(capacity), 1)[0])
