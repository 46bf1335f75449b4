"""A device's meters, with their flaws: noise, coarse steps, offset, lag and wild samples."""

from collections.abc import Callable
from math import inf
from random import Random
from typing import Literal, NamedTuple

from orchestrator.model.program import Battery
from orchestrator.twin.emulators.timers import REQUEST_S
from orchestrator.twin.flaws import Flaws

MeterKind = Literal["voltage", "current", "temperature"]

PEAK = 3.0  # noise is clipped at this many times its rms
MOST_NOISE, MOST_STEP = 0.05, 0.1  # of an ammeter, as shares of its profile's `current_noise`
FULL_SCALE_V, FULL_SCALE_A = 65.535, 32.767  # of a register that counts mV or mA
WILD_DEGC = (-15.0, 85.0)
CALM_READINGS = 40  # at least this many lie between two wild samples


class MeterErrors(NamedTuple):
    noise: float
    step: float
    wild: tuple[float, ...]


class HeldReading(NamedTuple):
    value: float
    age_s: float
    asked_s: float  # world time of the last request


def nominal_v(battery: Battery) -> float:
    return 1.15 * battery.end_of_discharge_v


class DeviceMeters:
    def __init__(
        self, flaws: Flaws, battery: Battery, current_noise_a: float, refresh_s: float, random: Random
    ) -> None:
        self._flaws, self._random = flaws, random
        self._lag_s = max(flaws.meter_lag_s, refresh_s)
        volts, amps = nominal_v(battery), battery.capacity_ah
        full_a = max(FULL_SCALE_A, 3 * amps)
        self._errors = {
            "voltage": MeterErrors(
                flaws.voltage_noise * volts, flaws.voltage_step * volts, (0.0, max(FULL_SCALE_V, 3 * volts))
            ),
            "current": MeterErrors(
                min(flaws.current_noise * amps, MOST_NOISE * current_noise_a),
                min(flaws.current_step * amps, MOST_STEP * current_noise_a),
                (0.0, full_a, -full_a),
            ),
            "temperature": MeterErrors(flaws.temperature_noise_k, flaws.temperature_step_k, WILD_DEGC),
        }
        self._offsets = {"current": flaws.ammeter_offset * current_noise_a}  # by input
        self._held: dict[str, HeldReading] = {}
        self._until_wild = self._calm_readings()

    def read(
        self,
        quantity: MeterKind,
        name: str,
        true: float,
        convert: Callable[[float], float],
        now_s: float,
        frozen: bool,
    ) -> float:
        """What the input of this name shows. `convert` is the device's own converter."""
        held = self._held.get(name)
        if held and frozen:
            return held.value
        age_s = held.age_s + (now_s - held.asked_s or REQUEST_S) if held else inf
        if held and 0 <= age_s < self._lag_s:
            value = held.value
        else:
            value, age_s = self._sample(quantity, name, true, convert), 0.0
        self._held[name] = HeldReading(value, age_s, now_s)
        self._until_wild -= 1
        if self._until_wild > 0:
            return value
        self._until_wild = self._calm_readings()
        return self._random.choice(self._errors[quantity].wild)

    def _sample(
        self, quantity: MeterKind, name: str, true: float, convert: Callable[[float], float]
    ) -> float:
        noise, step, _ = self._errors[quantity]
        if quantity == "temperature" and name not in self._offsets:
            self._offsets[name] = self._random.uniform(-1, 1) * self._flaws.thermometer_offset_k
        value = true + self._offsets.get(name, 0.0)
        if noise:
            value += noise * min(max(self._random.gauss(), -PEAK), PEAK)
        value = convert(value)
        return round(value / step) * step if step else value

    def _calm_readings(self) -> float:
        every = self._flaws.wild_every
        return max(CALM_READINGS, self._random.uniform(0.2, 1.8) * every) if every else inf
