"""When a battery reached its end of life, or when it will, from its capacity by cycle.

The forecast takes capacity as a − b·nᶻ, plus scatter, plus a level that wanders (a rest gives some capacity
back), plus a slope that wanders (the mechanism changes). No one shape is picked: every exponent and amount
of wander is weighed by how well it explains the cycles so far, so doubt about the shape widens the interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import stdtr, stdtrit

from orchestrator.model.excitation import Floats

FEWEST_POINTS = 6
QUANTILES = (0.5, 0.05, 0.95)
HORIZON = 20  # the forecast looks ahead this many times the span that was measured
MOST_POINTS = 120  # longer series are averaged down to this many
# Exponent and prior weight: film growth goes as √n, steady wear as n, and a failing battery faster.
EXPONENTS = {0.5: 0.2, 0.75: 0.15, 1.0: 0.4, 1.5: 0.1, 2.0: 0.1, 3.0: 0.05}
# Variance gained over the measured span, as a multiple of the scatter's.
LEVEL_WANDER = (0.0, 3.0, 30.0, 300.0, 3e3)
SLOPE_WANDER = (0.0, 30.0, 300.0, 3e3, 3e4, 1e6)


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
    stays below. Otherwise it is the 90 % interval, whose far end is None if the fade may yet stop.
    """

    verdict: str
    end_of_life_cycle: int | None = None
    observed: bool = False
    interval: tuple[int, int | None] | None = None
    knee_cycle: int | None = None
    straight_line_cycle: int | None = None
    curve: tuple[CurvePoint, ...] = ()
    ignored_cycles: tuple[int, ...] = ()


def sound(capacities_ah: Floats) -> NDArray[np.bool_]:
    """False for tests that did not finish: zeros, and lone readings a fifth below both neighbours."""
    keep = np.isfinite(capacities_ah) & (capacities_ah > 0)
    rows = np.flatnonzero(keep)
    kept = capacities_ah[rows]
    keep[rows[1:-1]] = kept[1:-1] >= 0.8 * np.minimum(kept[:-2], kept[2:])
    return keep


def forecast(
    cycles: Sequence[float] | Floats, capacities_ah: Sequence[float] | Floats, end_of_life_ah: float
) -> Forecast:
    """The cycle at which capacity falls below `end_of_life_ah`: observed, forecast, or not to be told."""
    order = np.argsort(cycles, kind="stable")
    cycle, capacity = np.asarray(cycles, float)[order], np.asarray(capacities_ah, float)[order]
    keep = sound(capacity)
    ignored = tuple(round(n) for n in cycle[~keep])
    cycle, capacity = cycle[keep], capacity[keep]
    observed = _observed(cycle, capacity < end_of_life_ah)
    if len(np.unique(cycle)) < FEWEST_POINTS:
        reason = f"Cannot tell yet: a forecast needs {FEWEST_POINTS} capacities, and has {len(set(cycle))}."
        return replace(observed or Forecast(reason), ignored_cycles=ignored)

    span = cycle[-1] - cycle[0]
    ahead = np.geomspace(1, 1 + 50 * HORIZON, 400)[1:] / 50 + 0.98  # dense near the last cycle
    at = np.concatenate([np.linspace(0, 1, 60), ahead])
    x, y = _thinned((cycle - cycle[0]) / span), _thinned(capacity / capacity.max())
    paths = _paths(x, y, at, start=max(cycle[0], 0) / span) * capacity.max()
    at = cycle[0] + at * span
    line = _straight_line(cycle, capacity, end_of_life_ah)
    future = at >= cycle[-1] - 1e-6
    result = observed or Forecast("Cannot tell yet: capacity has not fallen by more than its scatter.")
    if not observed and line is not None:
        result = _ahead(at[future], paths[:, future], end_of_life_ah)
        if result.interval:  # draw the paths that the forecast rests on
            paths[:, future] = np.minimum.accumulate(paths[:, future], axis=1)
            paths = paths[paths[:, -1] < end_of_life_ah]
    band = np.quantile(paths, QUANTILES, axis=0)
    drawn = at <= max(cycle[-1], result.end_of_life_cycle or 0) * (1.001 if observed else 1.1)
    knee = _knee(x, y)
    return replace(
        result,
        knee_cycle=None if knee is None else round(cycle[0] + knee * span),
        straight_line_cycle=line,
        curve=tuple(CurvePoint(*row) for row in np.vstack([at, band.clip(0)])[:, drawn].T.tolist()),
        ignored_cycles=ignored,
    )


def _observed(cycle: Floats, below: NDArray[np.bool_]) -> Forecast | None:
    if not below[-1:].any():
        return None
    confirmed = below & np.append(below[1:], True)  # one low reading between good ones is not the end
    first = round(cycle[confirmed.argmax()])
    for_good = first if below.all() else round(cycle[np.flatnonzero(~below)[-1] + 1])
    recovery = f" Capacity recovered, and stays below from cycle {for_good}." if for_good > first else ""
    return Forecast(f"End of life was reached at cycle {first}.{recovery}", first, True, (first, for_good))


def _ahead(at: Floats, paths: Floats, limit_ah: float) -> Forecast:
    """Batteries do not heal, so paths that never reach the limit are set aside, unless they are many."""
    ends = [end for path in paths if (end := _crossing(at, path, limit_ah))]
    if len(ends) < len(paths) / 2:
        return Forecast(f"Cannot tell yet: the trend stays above the limit beyond cycle {at[-1]:.0f}.")
    middle, early, late = (round(cycle) for cycle in np.quantile(ends, QUANTILES))
    bounded = len(ends) > 0.75 * len(paths)
    spread = f"{early} to {late}" if bounded else f"{early} or later"
    verdict = f"End of life is forecast at cycle {middle} (90 % interval: {spread})."
    return Forecast(verdict, middle, False, (early, late if bounded else None))


def _crossing(at: Floats, path: Floats, limit: float) -> int | None:
    """The first whole cycle after `at[0]` at which the path is below the limit."""
    k = int((path < limit).argmax())
    if path[k] >= limit:
        return None
    exact = np.interp(limit, path[[k, k - 1]], at[[k, k - 1]]) if k else at[0]
    return math.floor(exact + 1e-6) + 1


def _straight_line(cycle: Floats, capacity: Floats, limit: float) -> int | None:
    """Where the least-squares line meets the limit, if it falls with 99 % confidence."""
    x, y = cycle - cycle.mean(), capacity - capacity.mean()
    slope = x @ y / (x @ x)
    scatter = max(np.std(y - slope * x, ddof=2), 1e-9 * capacity.max())
    if stdtr(len(x) - 2, slope * math.sqrt(x @ x) / scatter) > 0.01:
        return None
    return math.floor(float(cycle.mean() + (limit - capacity.mean()) / slope) + 1e-6) + 1


def _thinned(values: Floats) -> Floats:
    return np.array([part.mean() for part in np.array_split(values, min(len(values), MOST_POINTS))])


def _paths(x: Floats, y: Floats, at: Floats, start: float) -> Floats:
    """Likely trends at `at`, one to a row. x runs from 0 to 1, and cycle 0 lies `start` before it."""
    freedom = len(x) - 2
    evidence, means, scales = [], [], []
    for level, slope in product(LEVEL_WANDER, SLOPE_WANDER):
        covariance = np.eye(len(x)) + _wander(x[:, None], x, level, slope)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        link, seen = whiten @ _wander(x[:, None], at, level, slope), whiten @ y
        unexplained = _wander(at, at, level, slope) - (link**2).sum(axis=0)
        for exponent, prior in EXPONENTS.items():  # universal kriging, with the scatter integrated out
            basis = whiten @ _shape(x, exponent, start)
            doubt = np.linalg.inv(basis.T @ basis)
            a_and_b = doubt @ basis.T @ seen
            residual = seen - basis @ a_and_b
            scatter = max(float(residual @ residual) / freedom, 1e-10)
            lever = _shape(at, exponent, start) - link.T @ basis
            means.append(lever @ a_and_b + link.T @ seen)
            scales.append(np.sqrt(scatter * (unexplained + (lever @ doubt * lever).sum(axis=1)).clip(1e-9)))
            volume = np.log(whiten.diagonal()).sum() + np.linalg.slogdet(doubt)[1] / 2
            evidence.append(math.log(prior) + volume - freedom / 2 * math.log(scatter))
    weight = np.exp(np.array(evidence) - max(evidence))
    # Stratified draws from the mixture, which need no seed: evenly spaced models, golden-ratio quantiles.
    draws = (np.arange(1000) + 0.5) / 1000
    model = np.searchsorted(weight.cumsum() / weight.sum(), draws)
    deviate = stdtrit(freedom, (draws * 1000 * 0.618033988749895) % 1)
    return np.asarray(np.array(means)[model] + deviate[:, None] * np.array(scales)[model])


def _shape(x: Floats, exponent: float, start: float) -> Floats:
    """The columns of a and b, scaled so that b is the loss over the measured span whatever the exponent."""
    loss = ((x + start) ** exponent - start**exponent) / ((1 + start) ** exponent - start**exponent)
    return np.column_stack([np.ones_like(x), loss])


def _wander(s: Floats, t: Floats, level: float, slope: float) -> Floats:
    """The covariance of a random walk plus that of an integrated one."""
    early, late = np.minimum(s, t), np.maximum(s, t)
    return np.asarray(level * early + slope * early**2 * (3 * late - early) / 6)


def _knee(x: Floats, y: Floats) -> float | None:
    """Where the loss per cycle at least doubles, if a bend there explains most of what steady fade cannot."""
    steady = np.column_stack([np.ones_like(x), -x, -np.sqrt(x)])
    bends = [(*nnls(np.column_stack([steady, -(x - at).clip(0)]), y), at) for at in x[2:-2]]
    (_, linear, root, extra), misfit, at = min(bends, key=lambda bend: bend[1])
    clear = nnls(steady, y)[1] ** 2 > misfit**2 * max(2, 1 + 30 / (len(x) - 4))
    doubles = extra >= linear + root / (2 * math.sqrt(max(at, 1e-9)))
    return float(at) if clear and doubles and extra * (1 - at) > 0.02 else None
