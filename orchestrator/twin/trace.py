"""A record of a battery's true voltage and current, which can be sampled at any rate afterwards."""

from itertools import chain

import numpy as np

from orchestrator.model.excitation import Floats
from orchestrator.twin.circuit import Circuit

# For each stretch of steady current in turn: its seconds, its current, the voltage behind the circuit at its
# start and at its end, and then the voltage across each RC pair at its start.
Stretches = list[float]


class Trace:
    """Made by `Cell.record`. It fills as the world advances, until `done`."""

    def __init__(self, duration_s: float) -> None:
        self.duration_s = duration_s
        self.elapsed_s = 0.0
        self._stretches: Stretches = []
        self._circuits: list[Circuit] = []
        self._counts: list[int] = []  # of the stretches on each circuit

    @property
    def done(self) -> bool:
        return self.elapsed_s >= self.duration_s - 1e-9

    def stop(self) -> None:
        """End it now. What it has can still be sampled."""
        self.duration_s = min(self.duration_s, self.elapsed_s)

    def add(self, stretches: Stretches, seconds: float, circuit: Circuit) -> None:
        """`seconds` is the length of all of them."""
        self._stretches += stretches
        if not self._circuits or circuit is not self._circuits[-1]:
            self._circuits.append(circuit)
            self._counts.append(0)
        self._counts[-1] += len(stretches) // (4 + len(circuit.pairs))
        self.elapsed_s += seconds

    def sample(self, rate_hz: float, skew_s: float = 0.0) -> tuple[Floats, Floats]:
        """Voltages at n / rate_hz and currents `skew_s` later, for as much as has been recorded.

        Each is the mean over one sample period about its instant, as behind an anti-alias filter. Bare
        samples of a square wave would not show a skew at all, and removing it would then add an error.
        """
        count = int(min(self.elapsed_s, self.duration_s) * rate_hz + 1e-3)
        if not count:
            return np.empty(0), np.empty(0)
        rows = np.array(self._stretches).reshape(sum(self._counts), -1).T
        (length, current, from_v, to_v), held = rows[:4], rows[4:]
        values = [[each.series_ohm, *chain(*each.pairs)] for each in self._circuits]
        circuit = np.repeat(values, self._counts, axis=0).T
        series, ohms, lags = circuit[0], circuit[1::2], circuit[2::2]
        bounds = np.append(0.0, length.cumsum())
        # The voltage's integral in each stretch is a parabola, less an exponential for each RC pair.
        level = from_v + current * (series + ohms.sum(axis=0))
        half_slope = 0.5 * (to_v - from_v) / length
        transients, rates = (held - ohms * current) * lags, -1.0 / lags
        whole = (level + half_slope * length) * length - (transients * np.expm1(rates * length)).sum(axis=0)
        constant = whole.cumsum() - whole + transients.sum(axis=0)

        windows = np.arange(-0.5, count) / rate_hz
        edges = windows.clip(0.0, self.elapsed_s)
        firsts = np.append(edges.searchsorted(bounds[:-1]), len(edges))  # the first edge in each stretch
        terms = np.vstack([bounds[:-1], constant, level, half_slope, transients, rates])
        start, constant, level, half_slope, *pairs = terms.repeat(firsts[1:] - firsts[:-1], axis=1)
        into = edges - start
        integral = constant + (level + half_slope * into) * into
        for transient, rate in zip(pairs[: len(lags)], pairs[len(lags) :], strict=True):
            integral -= transient * np.exp(rate * into)
        voltage = _means(integral, edges)

        edges = (windows + skew_s).clip(0.0, self.elapsed_s)
        charge = np.interp(edges, bounds, np.append(0.0, (current * length).cumsum()))
        return voltage, _means(charge, edges)


def _means(integral: Floats, edges: Floats) -> Floats:
    """Between each edge and the next."""
    return np.asarray((integral[1:] - integral[:-1]) / np.maximum(edges[1:] - edges[:-1], 1e-12))
