"""The charges and discharges in a log of time, voltage and current."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import numpy as np
from numpy.typing import NDArray

from orchestrator.model.excitation import Floats

Directions = NDArray[np.int8]
SMALLEST_REVERSAL = 0.01  # of the battery's size; a smaller one is a pulse within a half cycle
MOST_JUDGED = 100_000  # rows; a longer log's levels are judged from a sample, which saves memory
HELD_VOLTAGE = 0.002  # a voltage that moves by less than this share is being held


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


def net_charge_ah(log: Log) -> Floats:
    """The charge put in up to each row, by the trapezoid rule."""
    mean_a = (log.current_a[1:] + log.current_a[:-1]) / 2
    return np.append(0.0, np.cumsum(mean_a * np.diff(log.time_s)) / 3600)


def rest_current(log: Log) -> float:
    """The current up to which the battery is resting: 3 % of the current that moves the slowest tenth of
    the charge, or more if the ammeter shows an offset above that."""
    stride = 1 + len(log.time_s) // MOST_JUDGED
    before, after = np.s_[:-1:stride], np.s_[1::stride]
    size = np.abs(log.current_a[after])
    moved = np.minimum(np.abs(log.current_a[before]), size) * (log.time_s[after] - log.time_s[before])
    order = np.argsort(size)
    total = moved[order].cumsum()
    slow_a, working_a = size[order][np.searchsorted(total, [0.1 * total[-1], 0.9 * total[-1]])]
    return float(max(0.03 * slow_a, 1.5 * _offset(log.voltage_v[after], log.current_a[after], working_a)))


def _offset(voltage_v: Floats, current_a: Floats, working_a: float) -> float:
    """The largest small, steady current against which the voltage moved. A true one would have driven it."""
    small = np.sign(current_a) * (np.abs(current_a) < 0.02 * working_a)
    bounds = np.flatnonzero(np.diff(small, prepend=0, append=0))
    first, last = bounds[:-1], bounds[1:] - 1
    middle, span_v = (first + last) // 2, np.ptp(voltage_v)
    # The later half must go the wrong way too: a battery recovers for a while when a heavy load is eased.
    against = (voltage_v[first] - voltage_v[last]) * small[first] > 0.005 * span_v
    against &= ((voltage_v[middle] - voltage_v[last]) * small[first] >= 0) & (last - first >= 5)
    stretches = (np.abs(current_a[a : b + 1]) for a, b in zip(first[against], last[against], strict=True))
    return max((float(np.median(stretch)) for stretch in stretches), default=0.0)


def directions(log: Log, rest_a: float | None = None) -> Directions:
    """1 for each row on charge, -1 on discharge and 0 at rest. Unless `rest_a` is given, the tail of a
    constant-voltage step counts for as long as it falls smoothly, down to a fifth of the rest current."""
    current = log.current_a
    level_a = rest_current(log) if rest_a is None else rest_a
    direction = (current > level_a).astype(np.int8) - (current < -level_a)
    if rest_a is None:
        weak = (direction == 0) & (np.abs(current) > level_a / 5)
        weak[0] = False
        weak[1:] &= ((current[1:] > 0) == (current[:-1] > 0)) & (
            np.abs(current[1:]) > np.abs(current[:-1]) / 2
        )
        starts, ends = np.flatnonzero(np.diff(weak, prepend=False, append=False)).reshape(-1, 2).T
        direction[weak] = np.repeat(direction[starts - 1], ends - starts)
    return direction


def gaps(log: Log, direction: Directions) -> NDArray[np.intp]:
    """The rows after which the log falls silent while current flows. Loggers that record on a change of
    voltage are slow during a constant-voltage tail, and that is no gap."""
    step = np.diff(log.time_s)
    flowing = direction[:-1] * direction[1:] != 0
    if not flowing.any():
        return np.flatnonzero(flowing)
    usual = np.quantile(step[flowing], 0.95, method="lower", overwrite_input=True)
    silent = np.flatnonzero(flowing & (step > max(20 * usual, 60)))
    starts = _run_starts(direction)
    peak_a = np.maximum(
        np.maximum.reduceat(log.current_a, starts), -np.minimum.reduceat(log.current_a, starts)
    )
    tapered = np.abs(log.current_a[silent + 1]) < 0.9 * peak_a[np.searchsorted(starts, silent, "right") - 1]
    held = np.abs(log.voltage_v[silent + 1] - log.voltage_v[silent]) < HELD_VOLTAGE * log.voltage_v[silent]
    return silent[~(tapered & held)]


def half_cycles(log: Log, rest_a: float | None = None) -> list[HalfCycle]:
    """Every charge and discharge, in time order, by the trapezoid rule.

    A gap is bridged if the voltage carried on the way the current drives it. Otherwise it is an end.
    """
    direction = directions(log, rest_a)
    silent = gaps(log, direction)
    breaks = silent[(log.voltage_v[silent + 1] - log.voltage_v[silent]) * direction[silent] < 0]
    seconds = _seconds_per_row(log.time_s, direction, breaks)
    # The log is cut into runs of rows that have one direction, and into pieces at the breaks.
    starts = np.union1d(_run_starts(direction), breaks + 1)
    ends, moved = np.append(starts[1:], len(seconds)), np.add.reduceat(seconds * log.current_a, starts)
    flowing = direction[starts] != 0
    starts, ends, moved = starts[flowing], ends[flowing], moved[flowing]
    pieces = [
        runs for runs in np.split(np.arange(len(starts)), np.searchsorted(starts, breaks + 1)) if len(runs)
    ]
    levels = [np.append(0, moved[runs].cumsum()) for runs in pieces]
    # The deepest net discharge is the battery's size. Net charge is not: overcharge adds up over the cycles.
    depths = [(np.maximum.accumulate(level) - level).max() for level in levels]
    least = SMALLEST_REVERSAL * max([*depths, np.abs(moved).max(initial=0)])
    return [
        _half_cycle(log, seconds, direction, slice(starts[runs[first]], ends[runs[end - 1]]))
        for runs, level in zip(pieces, levels, strict=True)
        for first, end in pairwise(_turning_points(level.tolist(), least))
    ]


def _run_starts(direction: Directions) -> NDArray[np.intp]:
    return np.append(0, np.flatnonzero(direction[1:] != direction[:-1]) + 1)


def _seconds_per_row(time_s: Floats, direction: Directions, breaks: NDArray[np.intp]) -> Floats:
    """Trapezoid weights. Loggers slow down at rest, so a switch is taken to be no further from the nearest
    row under current than half the spacing of the rows there."""
    step = np.zeros(len(time_s) + 1)  # step[k] comes before row k, and step[k + 1] after it
    np.subtract(time_s[1:], time_s[:-1], out=step[1:-1])
    step[breaks + 1] = 0
    seconds = step[:-1] + step[1:]
    first = _run_starts(direction)[1:]
    seconds[first] -= (step[first] - step[first + 1]).clip(0)
    seconds[first - 1] -= (step[first] - step[first - 1]).clip(0)
    seconds /= 2
    seconds[direction == 0] = 0
    return seconds


def _turning_points(level: list[float], least: float) -> list[int]:
    """Where `level` turns, and its last extreme. Turns of up to `least` are ignored."""
    low = high = 0
    turns: list[int] = []
    rising = None
    for k, value in enumerate(level):
        low = k if value < level[low] else low
        high = k if value > level[high] else high
        if rising is not True and value - level[low] > least:
            turns.append(low)
            rising, high = True, k
        elif rising is not False and level[high] - value > least:
            turns.append(high)
            rising, low = False, k
    return [*turns, high if rising else low]


def _rows_before_offset(current_a: Floats, seconds: Floats) -> int:
    """How many rows to keep. The last ones go if the current drops to a fifth at once and they hardly count.
    That is an ammeter's offset, whereas the tail of a constant-voltage step falls smoothly."""
    moved = current_a * seconds
    np.cumsum(np.abs(moved, out=moved), out=moved)
    start = int(np.searchsorted(moved, 0.997 * moved[-1], "right"))
    rows = start + np.flatnonzero(seconds[start:])
    size = np.abs(current_a[rows])
    highest_later = np.maximum.accumulate(size[::-1])[::-1]
    drops = np.flatnonzero(highest_later[1:] < size[:-1] / 5)
    return int(rows[drops[0]]) + 1 if len(drops) else len(current_a)


def _half_cycle(log: Log, seconds: Floats, direction: Directions, rows: slice) -> HalfCycle:
    rows = slice(rows.start, rows.start + _rows_before_offset(log.current_a[rows], seconds[rows]))
    rows = slice(rows.stop - _rows_before_offset(log.current_a[rows][::-1], seconds[rows][::-1]), rows.stop)
    moved, voltage, flowing = seconds[rows] * log.current_a[rows], log.voltage_v[rows], direction[rows] != 0
    charge, duration = float(moved.sum()), float(seconds[rows].sum())
    return HalfCycle(
        charging=charge > 0,
        start_s=float(log.time_s[rows.start]),
        end_s=float(log.time_s[rows.stop - 1]),
        duration_s=duration,
        capacity_ah=abs(charge) / 3600,
        energy_wh=abs(float(moved @ voltage)) / 3600,
        mean_current_a=abs(charge) / duration,
        lowest_v=float(voltage.min(where=flowing, initial=voltage[0])),
        highest_v=float(voltage.max(where=flowing, initial=voltage[0])),
    )


def full_discharges(found: Sequence[HalfCycle], margin: float) -> list[HalfCycle]:
    """The discharges that began full, and came within `margin` (a fraction) of the usual end voltage."""
    discharges = _begun_full(found)
    ends = sorted(each.lowest_v for each in discharges)
    return [each for each in discharges if each.lowest_v <= (1 + margin) * ends[len(ends) // 10]]


def _begun_full(found: Sequence[HalfCycle]) -> list[HalfCycle]:
    """A discharge began full if the charge before it reached the usual voltage. If the log does not show that
    charge, the discharge must start as high as the others do, and the next charge must not far exceed it."""
    top_v = median([each.highest_v for each in found if each.charging] or [0])
    neighbours = list(zip([None, *found], found, [*found[1:], None], strict=False))
    after_charge = {each: before for before, each, _ in neighbours if before and before.charging}
    full = {
        each
        for each, charge in after_charge.items()
        if not each.charging and charge.highest_v >= 0.98 * top_v
    }
    start_v = min((each.highest_v for each in full), default=0)
    comparable = bool(full)
    for _, each, after in neighbours:
        refilled_ah = after.capacity_ah if after and after.charging else 0
        like_others = each.highest_v >= 0.97 * start_v and refilled_ah <= 1.3 * each.capacity_ah
        if not each.charging and each not in after_charge and (like_others or not comparable):
            full.add(each)
    return [each for each in found if each in full]


def peukert(currents_a: Sequence[float] | Floats, capacities_ah: Sequence[float] | Floats) -> float | None:
    """The exponent k in Iᵏ·t = constant, or None unless the currents differ by half as much again."""
    current, capacity = np.abs(np.asarray(currents_a, float)), np.asarray(capacities_ah, float)
    usable = (current > 0) & (capacity > 0)
    current, capacity = current[usable], capacity[usable]
    if len(current) < 2 or current.max() < 1.5 * current.min():
        return None
    return 1 - float(np.polyfit(np.log(current), np.log(capacity), 1)[0])
