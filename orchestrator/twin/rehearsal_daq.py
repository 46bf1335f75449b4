"""The rehearsal's DAQ: it records a battery while a sequence plays, and digitises the record."""

import math

import numpy as np

from orchestrator.model.excitation import Capture, Floats, Prbs
from orchestrator.twin.cell import Cell

SAMPLES_PER_BIT = 16
NOISE_V, NOISE_OF_RANGE = 3e-4, 3e-5  # on the voltage, and on the current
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
        volts, over_v = _digitised(rng.normal(volts, NOISE_V), self._range_v)
        amps, over_a = _digitised(rng.normal(amps, NOISE_OF_RANGE * range_a), range_a)
        time_s = np.arange(len(volts), dtype=float) / rate_hz
        return Capture(sequence, time_s, volts, amps, skew_s=0.5 / rate_hz, overrange=over_v or over_a)


def _range(largest: float) -> float:
    """The least of ..., 2.5, 5, 10, 20, ... that holds it with room to spare."""
    return math.ldexp(10, math.ceil(math.log2(max(largest, 1e-6) * HEADROOM / 10)))


def _digitised(values: Floats, full_scale: float) -> tuple[Floats, bool]:
    codes = np.rint(values * (CODES / full_scale))
    return np.clip(codes, -CODES, CODES - 1) * (full_scale / CODES), bool(np.abs(codes).max() >= CODES)
