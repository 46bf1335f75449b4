"""How much faster batteries fade when they are hotter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression
from scipy.stats import linregress

from orchestrator.model.excitation import Floats

GAS_CONSTANT = 8.314462618e-3  # kJ/(mol·K)
ZERO_DEGC_K = 273.15
LEAST_LOSS = 0.005
MOST_LOSS = 0.2


@dataclass(frozen=True)
class FadeCurve:
    """The share of its first capacity that a battery has lost, smoothed so that it only grows."""

    loss: Floats
    age: Floats  # since the first capacity
    scatter: float  # of the measurements about the curve

    def age_at(self, loss: float) -> float:
        return float(PchipInterpolator(self.loss, self.age)(loss))


def fade_curve(ages: Sequence[float], retentions: Sequence[float]) -> FadeCurve:
    age, loss = np.subtract(ages, ages[0], dtype=float), 1 - np.divide(retentions, retentions[0])
    fit = isotonic_regression(loss)
    starts = fit.blocks[:-1]  # of each stretch over which the smoothed loss is constant
    level, middle = fit.x[starts], np.add.reduceat(age, starts) / np.diff(fit.blocks)
    lost = level > 0
    return FadeCurve(np.append(0.0, level[lost]), np.append(0.0, middle[lost]), float(np.std(loss - fit.x)))


def common_loss(curves: Sequence[FadeCurve]) -> float | None:
    """The most that all of them have lost. None if that is too little to tell from the scatter."""
    loss = min(MOST_LOSS, *(float(each.loss[-1]) for each in curves))
    if loss < max(LEAST_LOSS, *(3 * each.scatter for each in curves)):
        return None
    return loss if all(each.age_at(loss) > 0 for each in curves) else None


def activation_energy(degc: Sequence[float], ages: Sequence[float]) -> tuple[float | None, float | None]:
    """In kJ/mol, and its standard error, from the age at which each battery reached the same loss.

    There is none if the cooler batteries faded faster.
    """
    line = linregress(1 / (GAS_CONSTANT * np.add(degc, ZERO_DEGC_K)), np.log(ages))
    if line.slope <= 0:
        return None, None
    return float(line.slope), float(line.stderr) if len(ages) > 2 else None
