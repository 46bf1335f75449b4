"""One delivery of a source: what it was told, and which levels it should have next. No I/O."""

import math
from dataclasses import dataclass, field

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.readback import Resolution
from orchestrator.rig.visa.instrument import VisaRefusal
from orchestrator.rig.visa.levels import currents, holds_floor, peak, rounded
from orchestrator.rig.visa.profile import SourceProfile


@dataclass
class Delivery:
    """What the instrument was told since it was last idle."""

    profile: SourceProfile
    steps: Resolution
    max_v: float
    outputs: Outputs
    ranges: dict[str, float]
    charging: bool
    levels: dict[str, float] = field(default_factory=dict)
    polls: int = 0
    cut_off: bool = False

    @property
    def drive(self) -> Drive:
        assert self.outputs.drive
        return self.outputs.drive

    @property
    def numbers(self) -> dict[str, float]:
        return self.ranges | self.levels

    def is_same_discharge(self, other: Outputs) -> bool:
        if not other.drive or other.activation != self.outputs.activation:
            return False
        return (other.drive.low_a, other.drive.cutoff_v) == (self.drive.low_a, self.drive.cutoff_v)

    def next_levels(self, battery_v: float | None) -> dict[str, float]:
        """Also turns a two-way source to the direction of the wanted current. Raises VisaRefusal."""
        profile, drive = self.profile, self.drive
        wanted_a, ceiling_v = self.outputs.current_a, self.outputs.ceiling_v or drive.ceiling_v
        if profile.does == "both" and wanted_a:  # at zero it keeps its direction, and switches nothing
            self.charging = wanted_a > 0
        sign = 1 if self.charging else -1
        # A load stops at its voltage, so it gets the cut-off; the bench tapers to the floor.
        volts = ceiling_v if self.charging else (self._floor_v or drive.cutoff_v)
        if volts is None or not math.isfinite(volts + wanted_a):
            raise VisaRefusal("it was given no voltage to stop at, or no current")
        amps = min(max(0.0, sign * wanted_a), peak(drive))
        # Against a battery that is already past the voltage, a two-way source would drive backwards.
        flowing = self.levels.get("amps", 0.0) > profile.least_current
        past_v = sign * ((battery_v or volts) - volts)
        if profile.does == "both" and past_v > (self._margin_v(volts) if flowing else 0.0):
            amps = 0.0
        amps = max(rounded(amps, self.steps.current), profile.least_current)
        voltages = {
            "volts": volts,
            "ceiling_volts": ceiling_v or self.max_v,
            "cutoff_volts": drive.cutoff_v or 0,
        }
        return currents(amps, self.charging) | {
            name: rounded(value, self.steps.voltage) for name, value in voltages.items()
        }

    def has_settled_at_cut_off(self, battery_v: float | None, amps: float) -> bool:
        """A two-way source does not switch off. It holds the cut-off voltage, and its current falls."""
        limit_v = self.levels["volts"]
        held_back = -amps < 0.98 * -self.outputs.current_a - self.profile.current_noise
        at_limit = battery_v is not None and battery_v <= limit_v + self._margin_v(limit_v)
        return held_back and at_limit and not self.charging and not self._floor_v

    @property
    def _floor_v(self) -> float | None:
        """The drive's floor, if the instrument holds it by itself."""
        return self.drive.floor_v if holds_floor(self.profile) else None

    def _margin_v(self, volts: float) -> float:
        """How far its voltmeter may be from its own set voltage."""
        return 2 * self.steps.voltage + 0.002 * volts
