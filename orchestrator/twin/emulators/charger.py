"""The power stage of a programmable charger, with its flaws: DAC steps, a soft start and lead resistance."""

from math import inf

from orchestrator.twin.emulators.meters import nominal_v
from orchestrator.twin.emulators.wiring import EmulatedSource, LimitedCurrent
from orchestrator.twin.flaws import Flaws
from orchestrator.twin.world import World

RAMP_STEPS = 20  # of a soft start


class Charger:
    def __init__(self, flaws: Flaws, world: World, max_current_a: float) -> None:
        volts, full_a = nominal_v(world.battery), min(max_current_a, world.battery.capacity_ah)
        self.lead_ohm = flaws.lead_drop * volts / full_a
        self._step_v, self._step_a = flaws.voltage_dac_step * volts, flaws.current_dac_step * full_a
        self._world, self._soft_start_s = world, flaws.soft_start_s
        self._on_since_s: float | None = None

    def nearest_v(self, volts: float) -> float:
        return round(volts / self._step_v) * self._step_v if self._step_v else volts

    def nearest_a(self, amps: float) -> float:
        return round(amps / self._step_a) * self._step_a if self._step_a else amps

    def output(self, on: bool, current_a: float, ceiling_v: float) -> EmulatedSource | None:
        """What it has at its terminals now."""
        if not on:
            self._on_since_s = None
            return None
        if self._on_since_s is None:
            self._on_since_s = self._world.now_s
        return EmulatedSource((LimitedCurrent(current_a * self._ramp, ceiling_v, self.lead_ohm),))

    @property
    def next_look_s(self) -> float:
        return self._soft_start_s / RAMP_STEPS if self._ramp < 1 else inf

    @property
    def _ramp(self) -> float:
        """The share of the set current that the soft start has reached."""
        if self._on_since_s is None or not self._soft_start_s:
            return 1.0
        return min((self._world.now_s - self._on_since_s) / self._soft_start_s + 0.5 / RAMP_STEPS, 1.0)
