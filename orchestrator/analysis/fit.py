"""Fit an equivalent circuit to a spectrum, with no starting guess.

The unknowns are the logarithms of the parameters, and each point's error is divided by its modulus.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from orchestrator.analysis.circuits import Array, Circuit, elements, evaluate, impedance, parse
from orchestrator.analysis.conventions import conventional, in_order
from orchestrator.analysis.descent import descend
from orchestrator.analysis.spectrum import Complexes, Spectrum
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats

__all__ = ["Fit", "Parameter", "fit", "impedance"]

TOLERANCE = 0.05  # a determined parameter is known this well,
CONFIDENCE = 4.0  # at this many standard errors
GUESSES_PER_PARAMETER = 16
STARTS_PER_PARAMETER = 2
SEARCH_POINTS = 150
REACH = math.log(1e8)  # how far a parameter may go beyond the scales of the spectrum


@dataclass(frozen=True)
class Parameter:
    value: float
    stderr: float  # zero for one that was held
    determined: bool


@dataclass(frozen=True)
class Fit:
    parameters: dict[str, Parameter]
    residual: float  # rms of |fitted − measured| / |measured|

    @property
    def values(self) -> dict[str, float]:
        """All of them, for `impedance`."""
        return {name: each.value for name, each in self.parameters.items()}

    @property
    def determined(self) -> dict[str, float]:
        """Those that are sure to 5 %."""
        return {name: each.value for name, each in self.parameters.items() if each.determined}

    def within(self, share: float) -> dict[str, Parameter]:
        """Those whose standard error is under this share of their value."""
        return {name: each for name, each in self.parameters.items() if each.stderr < share * each.value}


@dataclass(frozen=True, eq=False)
class _Misfit:
    """The relative error of a circuit, at points that are rows of the free parameters' logarithms."""

    circuit: Circuit
    names: tuple[str, ...]
    held: Mapping[str, Array]
    s: Complexes
    weight: Complexes  # the measured admittance

    def thinned(self, most: int) -> "_Misfit":
        some = np.linspace(0, len(self.s) - 1, min(most, len(self.s))).astype(int)
        return _Misfit(self.circuit, self.names, self.held, self.s[some], self.weight[some])

    def _evaluate(self, points: Floats, slopes: bool) -> tuple[Complexes, list[Array]]:
        free = iter(np.exp(points).T[:, :, None])
        values = {name: self.held[name] if name in self.held else next(free) for name in self.names}
        z, derivatives = evaluate(self.circuit, iter(values.values()), self.s, slopes)
        # A point that breaks a convention is given a huge error, so that the search never moves to it.
        return z * self.weight - np.where(conventional(values, self.held), 1, 1e9), derivatives

    def cost(self, points: Floats) -> Floats:
        costs: Floats = np.square(self._evaluate(points, slopes=False)[0].view(np.float64)).sum(axis=1)
        return costs

    def linearise(self, points: Floats) -> Floats:
        error, derivatives = self._evaluate(points, slopes=True)
        rows = np.empty((len(points), points.shape[1] + 1, len(self.s)), dtype=np.complex128)
        wanted = (each for name, each in zip(self.names, derivatives, strict=True) if name not in self.held)
        for index, derivative in enumerate(wanted):
            np.multiply(derivative, self.weight, out=rows[:, index])
        rows[:, -1] = error
        return rows.view(np.float64)


def fit(spectrum: Spectrum, circuit: str, fixed: Mapping[str, float] = {}) -> Fit:
    """Parameters in `fixed` are held. Rd and Cb may be given for any circuit, and count where it has them."""
    network = parse(circuit)
    names, held = network.parameters, _held(network, fixed)
    free = [name for name in names if name not in held]
    frequency, measured = spectrum.usable()
    if (distinct := len(np.unique(frequency))) < (needed := len(free) // 2 + 1):
        raise BadInput(f"fitting {circuit!r} takes {needed} frequencies or more; the spectrum has {distinct}")
    s: Complexes = np.asarray(2j * np.pi * frequency, dtype=np.complex128)
    misfit = _Misfit(
        network, names, {name: np.asarray(value) for name, value in held.items()}, s, 1 / measured
    )
    parameters = {name: Parameter(value, 0.0, True) for name, value in held.items()}
    if free:
        with np.errstate(all="ignore"):
            parameters |= _with_errors(misfit, free, *_search(misfit, measured))
    fitted = impedance(circuit, {name: each.value for name, each in parameters.items()}, frequency)
    residual = math.sqrt(np.mean(abs(fitted / measured - 1) ** 2))
    return Fit({name: parameters[name] for name in names}, residual)


def _held(circuit: Circuit, fixed: Mapping[str, float]) -> dict[str, float]:
    names = circuit.parameters
    for name, value in fixed.items():
        if name not in (*names, "Rd", "Cb"):
            raise BadInput(f"{name} cannot be held: the circuit's parameters are {', '.join(names)}")
        if not 1e-30 < value < 1e30:
            raise BadInput(f"{name} cannot be held at {value:g}: give a positive value in Ω, F, H or s")
    return {name: float(value) for name, value in fixed.items() if name in names}


def _search(misfit: _Misfit, measured: Complexes) -> tuple[Floats, Floats]:
    """Screen many guesses, descend from the most promising, and give the solutions and their costs."""
    free = [name not in misfit.held for name in misfit.names]
    guesses, low, high = (
        each[..., free] for each in _guesses(misfit.circuit, misfit.s.imag, measured, sum(free))
    )
    promising = np.argsort(misfit.thinned(16).cost(guesses))[: STARTS_PER_PARAMETER * sum(free)]
    ends, costs = descend(misfit.thinned(SEARCH_POINTS).linearise, guesses[promising], low, high)
    if len(measured) > SEARCH_POINTS:
        return descend(misfit.linearise, ends[np.argsort(costs)[:3]], low, high)
    return ends, costs


def _guesses(
    circuit: Circuit, omega: Floats, measured: Complexes, unknowns: int
) -> tuple[Floats, Floats, Floats]:
    """Rows of log parameters, and their bounds.

    Each element is given a size like the spectrum's features, at a frequency somewhere in the band.
    """
    parts, size = elements(circuit), abs(measured)
    feature = max(np.ptp(measured.real), 0.01 * size.min())
    smallest, largest = math.log(min(feature / 8, size.min())), math.log(max(feature, size.min()))
    slowest, fastest = math.log(omega[0]), math.log(omega[-1])
    draws = _draws(len(parts), GUESSES_PER_PARAMETER * unknowns)
    columns, exponents = list[Floats](), list[int]()
    for part, (across, along) in zip(parts, draws, strict=True):
        ohm, rate = smallest + across * (largest - smallest), slowest + along * (fastest - slowest)
        low_end = slowest + (1.3 * along - 0.3) * (fastest - slowest) / 3  # where diffusion shows
        if part.name in ("Rd", "Cb"):  # the store of charge lies at or below the band
            ohm, rate = ohm + 2, slowest + 2 * along - 5
        if part.kind == "CPE":
            exponents.append(len(columns) + 1)
        columns += {
            "R": [ohm],
            "C": [-rate - ohm],
            "L": [math.log(size[-1]) - fastest - 3 * along],
            "W": [ohm + low_end / 2 - 1],
            "CPE": [-0.8 * rate - ohm, 0 * ohm + math.log(0.8)],
            "Wo": [ohm, -low_end],
            "Ws": [ohm, -low_end],
        }[part.kind]
    guesses = np.array(columns).T
    low, high = guesses.min(axis=0) - REACH, guesses.max(axis=0) + REACH
    low[exponents], high[exponents] = math.log(0.05), 0.0
    return guesses, low, high


@cache
def _draws(parts: int, count: int) -> Floats:
    """A Latin hypercube, the same every time so that a fit can be repeated."""
    strata = np.tile((np.arange(count) + 0.5) / count, (parts, 2, 1))
    return np.random.default_rng(0).permuted(strata, axis=2)


def _with_errors(misfit: _Misfit, free: list[str], ends: Floats, costs: Floats) -> dict[str, Parameter]:
    """The best solution, with each parameter's standard error and whether the data determines it."""
    freedom = 2 * len(misfit.s) - len(free)
    variance = max(costs.min() / freedom, 1e-16)
    ranked = np.argsort(costs)
    rivals = ends[ranked[costs[ranked] <= costs.min() + CONFIDENCE**2 * variance]]
    repeats = np.triu(abs(rivals[:, None] - rivals).max(axis=2) < TOLERANCE / 5, 1).any(axis=0)
    held = {name: float(value) for name, value in misfit.held.items()}
    named = [held | dict(zip(free, np.exp(rival).tolist(), strict=True)) for rival in rivals[~repeats]]
    ordered = [in_order(misfit.circuit, each, {*held, "Rd", "Cb"}, misfit.s) for each in named]
    logs = np.log([[each[name] for name in free] for each in ordered])

    # Scaling the columns keeps a parameter that has run off to a bound in the others' errors.
    jacobian = misfit.linearise(logs[:1])[0, :-1]
    scale = np.linalg.norm(jacobian, axis=1) + 1e-150
    directions, strengths, _ = np.linalg.svd(jacobian / scale[:, None], full_matrices=False)
    spread = np.linalg.norm(directions / np.maximum(strengths, 1e-13), axis=1)
    relative = np.minimum(math.sqrt(variance) * spread / scale, 1e9)
    widened = CONFIDENCE * (1 + (CONFIDENCE**2 + 1) / (4 * freedom))  # Student's t, to first order
    determined = (widened * relative < TOLERANCE) & (np.ptp(logs, axis=0) < TOLERANCE)
    best = ordered[0]
    return {
        name: Parameter(best[name], best[name] * float(error), bool(known))
        for name, error, known in zip(free, relative, determined, strict=True)
    }
