"""Where an axis begins and ends, and its ticks."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.model.excitation import Floats

MOST_STEPS = 6  # the labels of more would collide on a phone
FLATTEST = 0.3  # height over width, of equal axes
PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M"}


@dataclass(frozen=True)
class Axis:
    """On a log axis the ends and ticks are exponents."""

    low: float
    high: float
    ticks: dict[float, str]
    log: bool = False

    def share(self, values: ArrayLike) -> Floats:
        """How far along the axis each value lies, from 0 to 1."""
        at = np.asarray(values, dtype=float)
        if self.log:
            at = np.log10(np.where(at > 0, at, np.nan))
        return np.asarray((at - self.low) / (self.high - self.low))


def extent(values: Floats, least: float = 0.0) -> tuple[float, float]:
    """The ends of the finite values, moved apart if they are nearer than `least`."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    least = max(least, 1e-3 * max(abs(low), abs(high))) or 1.0
    spare = max(least - (high - low), 0.0) / 2
    return low - spare, high + spare


def round_step(span: float) -> float:
    power = 10.0 ** math.floor(math.log10(span / MOST_STEPS))
    return next(power * each for each in (1, 2, 5, 10) if power * each * MOST_STEPS >= span)


def linear(low: float, high: float, step: float) -> Axis:
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return Axis(low, high, {n * step: f"{n * step:,.{decimals}f}".replace("-", "−") for n in counts})


def fitted(values: Floats, least: float = 0.0, whole: bool = False) -> Axis:
    """A linear axis with a margin round the values. With `whole`, ticks are whole numbers."""
    low, high = extent(values, max(least, whole))
    margin = 0.04 * (high - low)
    return linear(low - margin, high + margin, max(round_step(high - low + 2 * margin), whole))


def logarithmic(values: Floats, least: float = 0.0) -> Axis:
    """Linear after all, for values that lie within a decade or are not all positive."""
    low, high = extent(np.log10(values)) if (values > 0).all() else (0.0, 0.0)
    if high - low < 1:
        return fitted(values, least)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    decades = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / MOST_STEPS))
    digits = (1, 2, 5) if high - low < 2.2 else (1,)
    ticks = {power + math.log10(digit): _short(digit, power) for power in decades for digit in digits}
    return Axis(low, high, {at: label for at, label in ticks.items() if low <= at <= high}, log=True)


def _short(digit: int, power: int) -> str:
    thousands = 0 if -3 < power < 3 else power - power % 3
    if thousands not in PREFIXES:
        return f"{digit}e{power}"
    return f"{digit * 10.0 ** (power - thousands):g}{PREFIXES[thousands]}"


def equal(xs: Floats, ys: Floats) -> tuple[Axis, Axis]:
    """Axes with one scale, for a frame of their own shape. The y axis takes in zero."""
    (left, right), (bottom, top) = extent(xs), extent(np.append(ys, 0.0))
    width, height = max(right - left, top - bottom), top - bottom
    margin, middle = 0.03 * width, (left + right) / 2
    x = middle - width / 2 - margin, middle + width / 2 + margin
    y = bottom - margin, bottom + max(height, FLATTEST * width) + margin
    step = round_step(x[1] - x[0])
    return linear(*x, step), linear(*y, step)


def time_unit(span_s: float) -> tuple[float, str]:
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next((each for each in units if span_s >= 3 * each[0]), (1.0, "seconds"))
