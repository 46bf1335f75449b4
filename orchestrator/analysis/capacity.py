"""The charges and discharges in a log of time, voltage and current."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from orchestrator.model.excitation import Floats

SMALLEST_LEG = 0.01  # of the largest; a smaller reversal is a pulse within a leg


@dataclass(frozen=True, eq=False)
class Log:
    """Samples in time order. Positive current charges."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    battery_degc: Floats | None = None


@dataclass(frozen=True)
class HalfCycle:
    """One charge or discharge, which lasts until the current reverses. Amounts are net, and positive."""

    charging: bool
    start_s: float
    end_s: float
    duration_s: float  # under current, so without the rests inside it
    capacity_ah: float
    energy_wh: float
    mean_current_a: float
    lowest_v: float
    highest_v: float


def rest_current(log: Log) -> float:
    """The current up to which the battery is resting: 3 % of the current that moves the slowest tenth of
    the charge. That is above a sensor's offset."""
    size = np.abs(log.current_a)
    moved = np.minimum(size[:-1], size[1:]) * np.diff(log.time_s)
    order = np.argsort(size[1:])
    total = moved[order].cumsum()
    return 0.03 * float(size[1:][order][np.searchsorted(total, total[-1] / 10)])


def directions(log: Log, rest_a: float | None = None) -> Floats:
    """1 for each row on charge, -1 on discharge and 0 at rest. Unless `rest_a` is given, the tail of a
    constant-voltage step counts for as long as it falls smoothly, down to a fifth of the rest current."""
    size, sign = np.abs(log.current_a), np.sign(log.current_a)
    if rest_a is not None:
        return np.asarray(sign * (size > rest_a))
    rest_a = rest_current(log)
    smooth = np.append(False, (sign[1:] == sign[:-1]) & (size[1:] > size[:-1] / 2)) & (size > rest_a / 5)
    deciding = np.maximum.accumulate(np.arange(len(size)) * ((size > rest_a) | ~smooth))
    return np.asarray(sign * (size[deciding] > rest_a))


def gaps(log: Log, direction: Floats) -> NDArray[np.intp]:
    """The rows after which the log falls silent while current flows."""
    step = np.diff(log.time_s)
    flowing = direction[:-1] * direction[1:] != 0
    if not flowing.any():
        return np.flatnonzero(flowing)
    usual = np.quantile(step[flowing], 0.95, method="lower")
    return np.flatnonzero(flowing & (step > max(20 * usual, 60)))


def legs(log: Log, rest_a: float | None = None) -> list[HalfCycle]:
    """Every charge and discharge, in time order, by the trapezoid rule.

    A gap is bridged if the voltage carried on the way the current drives it; otherwise it ends the leg.
    """
    direction = directions(log, rest_a)
    silent = gaps(log, direction)
    breaks = silent[np.diff(log.voltage_v)[silent] * direction[silent] < 0]
    seconds = _seconds_per_row(log.time_s, direction, breaks)
    moved = np.concatenate([[0], np.cumsum(seconds * log.current_a)]) / 3600
    flowing = np.flatnonzero(direction)
    pieces = np.split(flowing, np.searchsorted(flowing, breaks, side="right"))
    # The deepest net discharge is the battery's size. Net charge is not: overcharge adds up over the cycles.
    depths = [np.maximum.accumulate(moved[rows]) - moved[rows] for rows in pieces]
    runs = np.flatnonzero(np.diff(direction, prepend=np.nan, append=np.nan))
    size = np.concatenate([*depths, np.abs(np.diff(moved[runs]))]).max()
    spans = [span for rows in pieces for span in _swings(moved, direction, rows, SMALLEST_LEG * size)]
    return [_leg(log, seconds, start + np.flatnonzero(direction[start:end])) for start, end in spans]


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


def _without_offset(rows: NDArray[np.intp], log: Log, seconds: Floats) -> NDArray[np.intp]:
    """Without the last rows, if the current drops to a fifth at once and they hardly count. That is a
    sensor's offset, whereas the tail of a constant-voltage step falls smoothly."""
    size = np.abs(log.current_a[rows])
    moved = np.cumsum(size * seconds[rows])
    highest_later = np.maximum.accumulate(size[::-1])[::-1]
    ends = np.flatnonzero((highest_later[1:] < size[:-1] / 5) & (moved[:-1] > 0.997 * moved[-1]))
    return rows[: ends[0] + 1] if len(ends) else rows


def _leg(log: Log, seconds: Floats, rows: NDArray[np.intp]) -> HalfCycle:
    rows = _without_offset(_without_offset(rows, log, seconds)[::-1], log, seconds)[::-1]
    moved = seconds[rows] * log.current_a[rows]
    charge, duration = float(moved.sum()), float(seconds[rows].sum())
    return HalfCycle(
        charging=charge > 0,
        start_s=float(log.time_s[rows[0]]),
        end_s=float(log.time_s[rows[-1]]),
        duration_s=duration,
        capacity_ah=abs(charge) / 3600,
        energy_wh=abs(float(moved @ log.voltage_v[rows])) / 3600,
        mean_current_a=abs(charge) / duration,
        lowest_v=float(log.voltage_v[rows].min()),
        highest_v=float(log.voltage_v[rows].max()),
    )


def full_discharges(found: Sequence[HalfCycle], margin: float) -> list[HalfCycle]:
    """The discharges that came within `margin` (a fraction) of the usual end voltage. Only those compare."""
    discharges = [leg for leg in found if not leg.charging]
    ends = sorted(leg.lowest_v for leg in discharges)
    return [leg for leg in discharges if leg.lowest_v <= (1 + margin) * ends[len(ends) // 10]]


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
    noise = np.median(np.abs(np.diff(voltage)))
    votes = {climb > 0} if abs(climb) > np.clip(6 * noise, 0.1, 0.9) else set()
    for lag in (4**k for k in range(12) if 4**k < len(current) / 2):  # a smooth waveform steps over many rows
        di, dv = current[lag:] - current[:-lag], voltage[lag:] - voltage[:-lag]
        di, dv = di[np.abs(di) > 0.25], dv[np.abs(di) > 0.25]
        if dv @ dv > 0.02**2 * len(dv) and abs(di @ dv) > 0.4 * np.sqrt((di @ di) * (dv @ dv)):
            votes.add(bool(di @ dv > 0))
            break
    return votes.pop() if len(votes) == 1 else None


def peukert(currents_a: Sequence[float] | Floats, capacities_ah: Sequence[float] | Floats) -> float | None:
    """The exponent k in Iᵏ·t = constant, or None unless the currents differ by half as much again."""
    current, capacity = np.abs(np.asarray(currents_a, float)), np.asarray(capacities_ah, float)
    usable = (current > 0) & (capacity > 0)
    current, capacity = current[usable], capacity[usable]
    if len(current) < 2 or current.max() < 1.5 * current.min():
        return None
    return 1 - float(np.polyfit(np.log(current), np.log(capacity), 1)[0])
