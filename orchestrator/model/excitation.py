"""Currents that vary within a step, and the record of a battery's response to them."""

import math
from bisect import bisect_right
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Feedback taps that give a maximal-length sequence, by register length.
TAPS = {
    3: (3, 2), 4: (4, 3), 5: (5, 3), 6: (6, 5), 7: (7, 6), 8: (8, 6, 5, 4), 9: (9, 5), 10: (10, 7),
    11: (11, 9), 12: (12, 6, 4, 1), 13: (13, 4, 3, 1), 14: (14, 5, 3, 1), 15: (15, 14),
    16: (16, 15, 13, 4),
}  # fmt: skip


@cache
def sequence(bits: int) -> tuple[int, ...]:
    """One period of a shift register with XNOR feedback, started from all zeros."""
    register, out = 0, []
    for _ in range(2**bits - 1):
        feedback = 1 ^ sum(register >> (tap - 1) & 1 for tap in TAPS[bits]) & 1
        register = (register << 1 | feedback) & (2**bits - 1)
        out.append(feedback)
    return tuple(out)


@dataclass(frozen=True)
class Prbs:
    """A pseudo-random binary sequence at one clock. The first period is the opening transient."""

    bits: int
    clock_hz: float
    low_a: float
    high_a: float
    periods: int

    @property
    def mode(self) -> str:
        return "discharge" if self.high_a <= 0 else "charge" if self.low_a >= 0 else "bipolar"

    @property
    def duration_s(self) -> float:
        return self.periods * len(sequence(self.bits)) / self.clock_hz

    def levels(self) -> list[float]:
        """The current of each bit of one period."""
        return [self.high_a if bit else self.low_a for bit in sequence(self.bits)]

    def current(self, time_s: float, voltage_v: float) -> float:
        bits = sequence(self.bits)
        return self.high_a if bits[int(time_s * self.clock_hz + 1e-6) % len(bits)] else self.low_a


@dataclass(frozen=True)
class Tones:
    """A sum of sines that start at zero. A negative amplitude inverts its sine."""

    frequencies_hz: tuple[float, ...]
    amplitudes_a: tuple[float, ...]

    def current(self, time_s: float, voltage_v: float) -> float:
        tones = zip(self.frequencies_hz, self.amplitudes_a, strict=True)
        return sum(amplitude * math.sin(math.tau * frequency * time_s) for frequency, amplitude in tones)


@dataclass(frozen=True)
class Tabulated:
    """Each current holds from its time until the next. The first time is 0."""

    times_s: tuple[float, ...]
    currents_a: tuple[float, ...]

    def current(self, time_s: float, voltage_v: float) -> float:
        return self.currents_a[bisect_right(self.times_s, time_s + 1e-6) - 1]


@dataclass(frozen=True)
class PowerTable:
    """Each power holds from its time until the next. The first time is 0, and positive power charges."""

    times_s: tuple[float, ...]
    powers_w: tuple[float, ...]

    def current(self, time_s: float, voltage_v: float) -> float:
        return self.powers_w[bisect_right(self.times_s, time_s + 1e-6) - 1] / max(voltage_v, 1e-3)


@dataclass(frozen=True)
class Load:
    """Draws a constant power or has a constant conductance. A negative power charges."""

    power_w: float = 0.0
    conductance_s: float = 0.0

    def current(self, time_s: float, voltage_v: float) -> float:
        return -self.power_w / max(voltage_v, 1e-3) - self.conductance_s * voltage_v


Shape = Prbs | Tones | Tabulated | PowerTable | Load
SHAPES: dict[str, type[Shape]] = {
    "prbs": Prbs,
    "tones": Tones,
    "table": Tabulated,
    "power_table": PowerTable,
    "load": Load,
}


def shape_to_json(shape: Shape) -> dict[str, Any]:
    name = next(name for name, kind in SHAPES.items() if isinstance(shape, kind))
    return {"shape": name, **asdict(shape)}


def shape_from_json(stored: dict[str, Any]) -> Shape:
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
    return SHAPES[fields.pop("shape")](**fields)


@dataclass(frozen=True, eq=False)
class Capture:
    """Voltage and current while one shape played, with time counted from its start.

    A DAQ gives evenly spaced samples. The loop's own polls give uneven ones, each taken just before
    the next set-point was written, and the battery's temperature with them.
    """

    shape: Shape
    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    battery_degc: Floats | None = None
    skew_s: float = 0.0  # each current was sampled this long after its voltage
    overrange: bool = False  # a converter reached the end of its range
    hum_free: bool = False  # known to be, so the slow search for mains hum is skipped; it is not stored
