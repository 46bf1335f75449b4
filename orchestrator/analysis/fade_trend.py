"""The trend of capacity with cycles, if the battery goes on aging as it has so far.

Capacity is taken as a − b·nᶻ, plus scatter, plus a level that wanders (a rest gives some capacity back),
plus a slope that wanders (the mechanism changes). Every exponent and amount of wander is weighed by how
well it explains the cycles so far.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import nnls
from scipy.special import stdtrit

from orchestrator.model.excitation import Floats

HORIZON = 20  # the forecast looks ahead this many times the span that was measured
MOST_POINTS = 120  # longer series are reduced to this many
# Exponent and prior weight: film growth goes as √n, steady wear as n, and a failing battery faster.
EXPONENTS = {0.5: 0.2, 0.75: 0.15, 1.0: 0.4, 1.5: 0.1, 2.0: 0.1, 3.0: 0.05}
# Variance gained over the measured span, as a multiple of the scatter's.
LEVEL_WANDER = (0.0, 3.0, 30.0, 300.0, 3e3)
SLOPE_WANDER = (0.0, 30.0, 300.0, 3e3, 3e4, 1e6)


@dataclass(frozen=True, eq=False)
class FadeTrend:
    cycles: Floats  # from the first that was measured to far ahead
    paths_ah: Floats  # equally likely trends at those cycles, one to a row
    last: int  # the index of the last measured cycle
    knee_cycle: int | None

    def cycles_left(self, limit_ah: float) -> Floats:
        """The cycles from the last one measured until each path is below the limit; infinite if never."""
        cycles, paths = self.cycles[self.last :], self.paths_ah[:, self.last :]
        rows, below = np.arange(len(paths)), (paths < limit_ah).argmax(axis=1)
        above = np.maximum(below - 1, 0)
        high, low = paths[rows, above], paths[rows, below]
        share = (high - limit_ah) / np.where(below > 0, high - low, np.inf)
        left = cycles[above] + share * (cycles[below] - cycles[above]) - cycles[0]
        return np.where(low < limit_ah, left, np.inf)


def fade_trend(cycle: Floats, capacity_ah: Floats) -> FadeTrend:
    span = cycle[-1] - cycle[0]
    measured = np.linspace(0, 1, 60)
    ahead = np.geomspace(1, 1 + 50 * HORIZON, 400)[1:] / 50 + 0.98  # dense near the last cycle
    at = np.concatenate([measured, ahead])
    x, y = _thinned((cycle - cycle[0]) / span), _thinned(capacity_ah / capacity_ah.max())
    paths = _paths(x, y, at, start=max(cycle[0], 0) / span) * capacity_ah.max()
    knee = _knee(x, y)
    knee_cycle = None if knee is None else round(cycle[0] + knee * span)
    return FadeTrend(cycle[0] + at * span, paths, len(measured) - 1, knee_cycle)


def _thinned(values: Floats) -> Floats:
    return np.array([np.median(part) for part in np.array_split(values, min(len(values), MOST_POINTS))])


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
