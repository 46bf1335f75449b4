"""Measures what each ammeter reads while every source is off, and subtracts it from later readings."""

import math

from orchestrator.engine.rules.rule import SETTLE_S
from orchestrator.engine.state import Zero
from orchestrator.model.signals import Reading

FEWEST_READINGS, ENOUGH_READINGS = 2, 60  # before a source is first switched on
MEMORY = 300  # readings; older ones fade, so that a zero follows a meter that drifts
PRECISION = 0.0005  # the standard error that is sought, as a share of the step's current


class Zeroing:
    def __init__(self, zeros: dict[str, Zero], noise_a: float, settled: bool) -> None:
        """`zeros` belongs to the run's state. `settled` says that no source has been on lately."""
        self._zeros, self._noise_a = zeros, noise_a
        self._off_s = math.inf if settled else 0.0
        self._tries = 0  # readings since a gate began to wait for a zero

    def correct(self, reading: Reading, dt: float, off: bool) -> Reading:
        """`off` says that no source was asked to be on when this was read."""
        if not off or reading.drifted or reading.firmware_phase:
            self._off_s, self._tries = 0.0, 0
        else:
            self._off_s += dt
            if self._off_s >= SETTLE_S and reading.ammeters:
                self._measure(reading)
        offset_a = self.offset_a(reading.ammeter) if self._zeros else 0.0
        return reading._replace(current_a=reading.current_a - offset_a) if offset_a else reading

    def offset_a(self, ammeter: str) -> float:
        """Zero unless it stands out from the noise. More than the rig's `current_noise` is a real current."""
        zero = self._zeros.get(ammeter)
        if zero is None or zero.readings < FEWEST_READINGS:
            return 0.0
        return zero.mean_a if 2 * zero.error_a < abs(zero.mean_a) <= self._noise_a else 0.0

    def ready(self, reading: Reading, step_a: float) -> bool:
        """Whether every ammeter's zero is known well enough for a step at this current."""
        return self._tries >= ENOUGH_READINGS or all(
            _precise(self._zeros.get(name), step_a) for name in reading.ammeters
        )

    def _measure(self, reading: Reading) -> None:
        self._tries += 1
        for name, amps in reading.ammeters.items():
            if abs(amps) <= 2 * self._noise_a:
                zero = self._zeros.setdefault(name, Zero())
                zero.readings = min(zero.readings + 1, MEMORY)
                deviation = amps - zero.mean_a
                zero.mean_a += deviation / zero.readings
                zero.variance += (deviation * (amps - zero.mean_a) - zero.variance) / zero.readings


def _precise(zero: Zero | None, step_a: float) -> bool:
    if zero is None or zero.readings < FEWEST_READINGS:
        return False
    if zero.readings >= ENOUGH_READINGS or zero.mean_a == zero.variance == 0:
        return True
    # A few readings can agree by chance, so a meter that shows anything at all is read ten times.
    return zero.readings >= 10 and zero.error_a <= PRECISION * step_a
