"""When a battery reached its end of life, or when it will, from its capacity by cycle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from orchestrator.analysis.fade_interval import CALIBRATED, CyclesLeft, cycles_left, widened
from orchestrator.analysis.fade_trend import FadeTrend, fade_trend
from orchestrator.model.excitation import Floats

FEWEST_POINTS = 6
FURTHEST = 10  # no forecast is given beyond this many times the battery's age


@dataclass(frozen=True)
class CurvePoint:
    """The trend at one cycle, and the band that holds it with 90 % confidence."""

    cycle: float
    capacity_ah: float
    low_ah: float
    high_ah: float


@dataclass(frozen=True)
class Forecast:
    """`verdict` says it in a sentence, and says why when `end_of_life_cycle` is None.

    When `observed`, the interval runs from the first cycle below the limit to the one from which capacity
    stays below. Otherwise it is the 90 % interval, which allows for a knee that has not yet
    begun. Its far end is None if the fade may yet stop.
    """

    verdict: str
    end_of_life_cycle: int | None = None
    observed: bool = False
    interval: tuple[int, int | None] | None = None
    knee_cycle: int | None = None
    straight_line_cycle: int | None = None
    curve: tuple[CurvePoint, ...] = ()
    ignored_cycles: tuple[int, ...] = ()
    too_early: bool = False  # there is no forecast, because too little of the battery's life has been seen


def finished(capacities_ah: Floats) -> NDArray[np.bool_]:
    """False for unfinished tests: zeros, and one or two readings a fifth below those on both sides."""
    keep = np.isfinite(capacities_ah) & (capacities_ah > 0)
    rows = np.flatnonzero(keep)
    padded = np.pad(capacities_ah[rows], 2)
    before, after = np.maximum(padded[:-4], padded[1:-3]), np.maximum(padded[3:-1], padded[4:])
    keep[rows] = capacities_ah[rows] >= 0.8 * np.minimum(before, after)
    return keep


def without_part_cycles(capacities_ah: Floats) -> Floats:
    """With NaN for a first or last capacity that lies far below its neighbours.

    A test often opens by emptying a part-charged battery, and a file is often saved during a discharge.
    """
    capacities = capacities_ah.copy()
    rows = np.flatnonzero(finished(capacities))
    for inward in (rows, rows[::-1]) if len(rows) >= 4 else ():
        end, neighbours = capacities_ah[inward[0]], capacities_ah[inward[1:11]]
        changes = np.abs(np.diff(neighbours))
        # Changes that have been growing are the battery failing, and so is a further one like them.
        usual = max(0.03 * neighbours[0], 8 * np.median(changes), 4 * changes[0])
        if neighbours[0] - end > usual:
            capacities[inward[0]] = np.nan
    return capacities


def forecast(
    cycles: Sequence[float] | Floats, capacities_ah: Sequence[float] | Floats, end_of_life_ah: float
) -> Forecast:
    """The cycle at which capacity falls below `end_of_life_ah`: observed, forecast, or not to be told."""
    order = np.argsort(cycles, kind="stable")
    cycle, capacity = np.asarray(cycles, float)[order], np.asarray(capacities_ah, float)[order]
    keep = finished(capacity)
    ignored = tuple(round(n) for n in cycle[~keep])
    cycle, capacity = cycle[keep], capacity[keep]
    observed = _observed(cycle, capacity < end_of_life_ah)
    if len(np.unique(cycle)) < FEWEST_POINTS:
        reason = f"a forecast needs {FEWEST_POINTS} capacities, and has {len(set(cycle))}"
        return replace(observed or _too_early(reason), ignored_cycles=ignored)

    trend = fade_trend(cycle, capacity)
    line = _straight_line(cycle, capacity, end_of_life_ah)
    band = np.quantile(trend.paths_ah, (0.5, 0.05, 0.95), axis=0)
    left = cycles_left(trend, end_of_life_ah)
    if observed:
        result = observed
    elif line is None:
        result = _too_early("capacity has not fallen by more than its scatter")
    elif left is None or left.likely > (FURTHEST - 1) * cycle[-1]:
        furthest = min(FURTHEST * cycle[-1], trend.cycles[-1])
        result = _too_early(f"the trend stays above the limit beyond cycle {furthest:.0f}")
    else:
        left = widened(left, cycle[-1], CALIBRATED)
        result = _forecast_of(cycle[-1], left)
        band[:, trend.last :] = _band_ahead(trend, left, end_of_life_ah)
    drawn = trend.cycles <= max(cycle[-1], result.end_of_life_cycle or 0) * (1.001 if observed else 1.1)
    curve = tuple(CurvePoint(*row) for row in np.vstack([trend.cycles, band.clip(0)])[:, drawn].T.tolist())
    return replace(
        result, knee_cycle=trend.knee_cycle, straight_line_cycle=line, curve=curve, ignored_cycles=ignored
    )


def _too_early(reason: str) -> Forecast:
    return Forecast(f"Cannot tell yet, as it is too early: {reason}.", too_early=True)


def _observed(cycle: Floats, below: NDArray[np.bool_]) -> Forecast | None:
    if not below[-1:].any():
        return None
    confirmed = below & np.append(below[1:], True)  # one low reading between good ones is not the end
    first = round(cycle[confirmed.argmax()])
    for_good = first if below.all() else round(cycle[np.flatnonzero(~below)[-1] + 1])
    recovery = f" Capacity recovered, and stays below from cycle {for_good}." if for_good > first else ""
    return Forecast(f"End of life was reached at cycle {first}.{recovery}", first, True, (first, for_good))


def _forecast_of(age: float, left: CyclesLeft) -> Forecast:
    def first_whole_cycle(after: float) -> int:
        return math.floor(age + after + 1e-6) + 1

    likely, early = first_whole_cycle(left.likely), first_whole_cycle(left.fewest)
    late = first_whole_cycle(left.most) if math.isfinite(left.most) else None
    spread = f"{early} to {late}" if late else f"{early} or later"
    verdict = f"End of life is forecast at cycle {likely} (90 % interval: {spread})."
    return Forecast(verdict, likely, False, (early, late))


def _band_ahead(trend: FadeTrend, left: CyclesLeft, limit_ah: float) -> Floats:
    """The middle path, and a band that meets the limit at the two ends of the interval."""
    paths = np.minimum.accumulate(trend.paths_ah[:, trend.last :], axis=1)
    middle, low, high = np.quantile(paths[paths[:, -1] < limit_ah], (0.5, 0.05, 0.95), axis=0)
    ahead = trend.cycles[trend.last :] - trend.cycles[trend.last]
    fast, slow = (
        np.interp(ahead * left.likely / max(end, 1e-9), ahead, middle) for end in (left.fewest, left.most)
    )
    return np.array([middle, np.minimum(low, fast), np.maximum(high, slow)])


def _straight_line(cycle: Floats, capacity: Floats, limit: float) -> int | None:
    """Where the least-squares line meets the limit, if it falls with 99 % confidence."""
    x, y = cycle - cycle.mean(), capacity - capacity.mean()
    slope = x @ y / (x @ x)
    scatter = max(np.std(y - slope * x, ddof=2), 1e-9 * capacity.max())
    if stdtr(len(x) - 2, slope * math.sqrt(x @ x) / scatter) > 0.01:
        return None
    return math.floor(float(cycle.mean() + (limit - capacity.mean()) / slope) + 1e-6) + 1
