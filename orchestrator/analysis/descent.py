"""Levenberg-Marquardt from many starts at once.

The problems are so small that NumPy's overhead for each call is most of the cost. A dozen starts in one
array therefore cost far less than a dozen runs. SciPy's `least_squares` takes one start at a time: on the
real spectra of the tests it finds the same minima, and takes 20 times as long.
"""

from collections.abc import Callable

import numpy as np

from orchestrator.model.excitation import Floats

# For each row of points: the residual's derivative by each coordinate, and last the residual itself.
Linearise = Callable[[Floats], Floats]

MAX_STEPS = 200
LONGEST_STEP = 1.5
PATIENCE = 4  # steps
SETTLED = 1e-5  # a step that gains less than this share of the cost


def descend(linearise: Linearise, starts: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Where each start ends within the bounds, and its sum of squares. Hopeless starts are left part-way."""

    def products(points: Floats) -> Floats:
        rows = linearise(points)
        return rows @ rows.transpose(0, 2, 1)  # JᵀJ, Jᵀr and rᵀr in one matrix

    ends, costs = starts.copy(), np.full(len(starts), np.inf)
    running, points, here = np.arange(len(starts)), starts, products(starts)
    identity, damping = np.eye(starts.shape[1]), np.full(len(starts), 0.03)
    best = np.inf
    for remaining in reversed(range(MAX_STEPS)):
        cost, gradient, curvature = here[:, -1, -1], here[:, :-1, -1], here[:, :-1, :-1]
        free = np.where(gradient > 0, points > low, points < high)
        if not free.all():
            gradient, curvature = gradient * free, curvature * (free[:, None] & free[:, :, None])
        floor = 1e-13 * curvature.max(axis=(1, 2)) + 1e-30  # keeps the matrix invertible
        damped = curvature + (damping * cost + floor)[:, None, None] * identity
        step = np.linalg.solve(damped, gradient[:, :, None])[:, :, 0]
        promise = (step * gradient).sum(axis=1)
        step *= LONGEST_STEP / np.maximum(abs(step).max(axis=1, keepdims=True), LONGEST_STEP)
        trial = np.minimum(np.maximum(points - step, low), high)
        there = products(trial)
        better = there[:, -1, -1] < cost
        points, here = np.where(better[:, None], trial, points), np.where(better[:, None, None], there, here)
        damping = np.where(better, damping * 0.3, np.maximum(damping * 8, 0.1))

        # Go on while a start still gains, and at its present pace could catch up with the best.
        best = min(best, cost.min())
        going = promise > np.maximum(
            SETTLED * cost + 1e-22, (cost - best) / PATIENCE if remaining else np.inf
        )
        if not going.all():
            ends[running], costs[running] = points, here[:, -1, -1]
            if not going.any():
                break
            running, points, here, damping = running[going], points[going], here[going], damping[going]
    return ends, np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
