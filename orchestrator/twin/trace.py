"""A record of a battery's true voltage and current, which can be sampled at any rate afterwards."""

import numpy as np

from orchestrator.model.excitation import Floats
from orchestrator.twin.circuit import Circuit

# A stretch of steady current: its seconds, its current, the voltage behind the circuit at its start and at
# its end, and then the voltage across each RC pair at its start.
Stretch = tuple[float, ...]


class Trace:
    """Made by `Cell.record`. It fills as the world advances, until `done`."""

    def __init__(self, duration_s: float) -> None:
        self.duration_s = duration_s
        self.elapsed_s = 0.0
        self._stretches: list[Stretch] = []
        self._circuits: list[Circuit] = []
        self._counts: list[int] = []  # of the stretches on each circuit

    @property
    def done(self) -> bool:
        return self.elapsed_s >= self.duration_s - 1e-9

    def stop(self) -> None:
        """End it now. What it has can still be sampled."""
        self.duration_s = min(self.duration_s, self.elapsed_s)

    def add(self, stretches: list[Stretch], seconds: float, circuit: Circuit) -> None:
        """`seconds` is the length of all of them."""
        self._stretches += stretches
        self._circuits.append(circuit)
        self._counts.append(len(stretches))
        self.elapsed_s += seconds

    def sample(self, rate_hz: float, skew_s: float = 0.0) -> tuple[Floats, Floats]:
        """Voltages at n / rate_hz and currents `skew_s` later, for as much as has been recorded.

        Each is the mean over one sample period about its instant, as behind an anti-alias filter. Bare
        samples of a square wave would not show a skew at all, and removing it would then add an error.
        """
        count = int(min(self.elapsed_s, self.duration_s) * rate_hz + 1e-3)
        if not count:
            return np.empty(0), np.empty(0)
        rows = np.array(self._stretches)
        length, current, from_v, to_v = rows[:, :4].T
        start = np.cumsum(length) - length
        circuits = {each: index for index, each in enumerate(dict.fromkeys(self._circuits))}
        which = np.repeat([circuits[each] for each in self._circuits], self._counts)
        series = np.array([circuit.series_ohm for circuit in circuits])[which]
        ohms, lags = np.array([circuit.pairs for circuit in circuits])[which].transpose(2, 1, 0)
        level = from_v + current * (series + ohms.sum(axis=0))
        slope = (to_v - from_v) / length
        transients = (rows[:, 4:].T - ohms * current) * lags

        def volt_seconds(row: np.ndarray, into: Floats) -> Floats:
            pairs = zip(transients, lags, strict=True)
            decayed = sum(transient[row] * np.expm1(-into / lag[row]) for transient, lag in pairs)
            return np.asarray((level[row] + slope[row] * into / 2) * into - decayed)

        windows = (np.arange(count + 1) - 0.5) / rate_hz
        edges = np.clip(windows, 0, self.elapsed_s)
        row = np.searchsorted(start, edges, side="right") - 1
        before = np.append(0, np.cumsum(volt_seconds(np.arange(len(rows)), length)))
        voltage = np.diff(before[row] + volt_seconds(row, edges - start[row])) / np.diff(edges)

        edges = np.clip(windows + skew_s, 0, self.elapsed_s)
        charge = np.interp(edges, np.append(start, self.elapsed_s), np.append(0, np.cumsum(current * length)))
        return voltage, np.diff(charge) / np.maximum(np.diff(edges), 1e-12)
