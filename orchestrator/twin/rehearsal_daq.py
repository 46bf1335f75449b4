"""The rehearsal's DAQ: it records a battery while a sequence plays, and digitises the record."""

import math
from functools import cache

import numpy as np

from orchestrator.model.excitation import Capture, Floats, Prbs
from orchestrator.twin.cell import Cell

SAMPLES_PER_BIT = 16
NOISE_V, NOISE_OF_RANGE = 3e-4, 3e-5  # on the voltage, and on the current
NOISE_DRAWS = 2**18
HEADROOM = 1.3
CODES = 2**15  # each side of zero


class DaqRecording:
    """The recording of one sequence, begun as it is made."""

    def __init__(self, cell: Cell, sequence: Prbs) -> None:
        self._sequence = sequence
        self._range_v = _range(cell.voltage_v)
        self.trace = cell.record(sequence.duration_s)

    def capture(self, rng: np.random.Generator) -> Capture | None:
        """All so far. One converter serves both inputs, so the current comes half a sample late."""
        sequence = self._sequence
        rate_hz = SAMPLES_PER_BIT * sequence.clock_hz
        volts, amps = self.trace.sample(rate_hz, 0.5 / rate_hz)
        if not len(volts):
            return None
        range_a = _range(max(-sequence.low_a, sequence.high_a))
        noise_v, noise_a = _noise(rng, len(volts)), _noise(rng, len(volts))
        volts, over_v = _digitised(volts + NOISE_V * noise_v, self._range_v)
        amps, over_a = _digitised(amps + NOISE_OF_RANGE * range_a * noise_a, range_a)
        time_s = np.arange(len(volts), dtype=float) / rate_hz
        return Capture(sequence, time_s, volts, amps, skew_s=0.5 / rate_hz, overrange=over_v or over_a)


def _noise(rng: np.random.Generator, count: int) -> Floats:
    """Cut from one long draw, which is quicker than drawing it anew."""
    if count > NOISE_DRAWS // 8:
        return rng.standard_normal(count)
    start = int(rng.random() * (NOISE_DRAWS - count))
    return _long_draw()[start : start + count]


@cache
def _long_draw() -> Floats:
    return np.random.default_rng(0).standard_normal(NOISE_DRAWS)


def _range(largest: float) -> float:
    """The least of ..., 2.5, 5, 10, 20, ... that holds it with room to spare."""
    return math.ldexp(10, math.ceil(math.log2(max(largest, 1e-6) * HEADROOM / 10)))


def _digitised(values: Floats, full_scale: float) -> tuple[Floats, bool]:
    codes = np.rint(values * (CODES / full_scale))
    if overrange := bool(abs(codes).max() >= CODES):
        codes = codes.clip(-CODES, CODES - 1)
    return codes * (full_scale / CODES), overrange
