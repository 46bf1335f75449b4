"""What a step is compiled against: the battery, the limits, and what earlier steps have made certain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from orchestrator.campaign.profile_table import ProfileTable
from orchestrator.campaign.sections import BatterySection
from orchestrator.model.excitation import Shape
from orchestrator.model.program import Condition, Drive, Limits, Phase, Step

CUTOFF_SHARE = 0.985  # of the end voltage, so that the engine ends a discharge before the device does
LOAD_POLL_S = 2.0  # how often the current of a power or resistance is corrected while the voltage moves
HEADROOM = 1.005  # a ceiling this far over the end voltage lets a constant current reach it


class Mistake(Exception):
    """A step that is well formed but cannot mean anything. The message says what to write instead."""


@dataclass(frozen=True)
class CompileContext:
    battery: BatterySection
    limits: Limits
    profile: Callable[[str, bool], ProfileTable]  # by file name, and whether its positive current charges
    chamber_degc: float | None = None  # None is off, and NaN is a temperature that is not known
    has_charged: bool = False
    soc: tuple[float, float] = (0.0, 1.0)  # the least and the most it can be
    last_phase: Phase | None = None  # that drove a current

    @property
    def end_of_discharge(self) -> Condition:
        return Condition("voltage", False, self.battery.end_of_discharge)

    @property
    def lowest_v(self) -> float:
        return min(each.below_v for each in self.limits.undervoltage)

    def voltage_span(self, until: Sequence[Condition]) -> tuple[float, float]:
        """The lowest and the highest voltage at which a step with these ends works."""
        charger = self.battery.bulk or self.battery.float_
        return (
            end_voltage(until, above=False) or self.battery.end_of_discharge,
            charger.voltage if charger else self.limits.overvoltage_v,
        )

    def drive(
        self,
        low_a: float,
        high_a: float,
        until: Sequence[Condition] = (),
        shape: Shape | None = None,
        ceiling_v: float | None = None,
        floor_v: float | None = None,
        compensated: bool = False,
    ) -> Drive:
        """A drive with a ceiling if it charges and a cut-off if it discharges, placed by `until`."""
        drive = Drive(low_a, high_a, shape, floor_v=floor_v)
        if low_a < 0:
            end_v = floor_v or end_voltage(until, above=False) or 0.0
            drive = replace(drive, cutoff_v=max(round(end_v * CUTOFF_SHARE, 3), self.lowest_v))
        if high_a <= 0:
            return drive
        if not ceiling_v and (end_v := end_voltage(until, above=True) or 0.0):
            ceiling_v = round(min(end_v * HEADROOM, (end_v + self.limits.overvoltage_v) / 2), 4)
        if not ceiling_v:
            if not (charger := self.battery.bulk or self.battery.float_):
                raise Mistake("charging needs a highest voltage; add `bulk: {current, voltage}` to `battery`")
            ceiling_v, compensated = charger.voltage, True
        if compensated and (by := self.battery.compensation):
            drive = replace(drive, compensation_v_per_k=by.slope, reference_degc=by.reference)
        return replace(drive, ceiling_v=ceiling_v)

    def in_loop(self) -> "CompileContext":
        """A later pass begins wherever the one before it ended."""
        return replace(self, soc=(0.0, 1.0))

    def either(self, other: "CompileContext") -> "CompileContext":
        """What is certain after a branch that has left this context or the other."""
        same_chamber = self.chamber_degc == other.chamber_degc
        return replace(
            self,
            chamber_degc=self.chamber_degc if same_chamber else math.nan,
            has_charged=self.has_charged or other.has_charged,
            soc=(min(self.soc[0], other.soc[0]), max(self.soc[1], other.soc[1])),
        )

    def after(self, step: Step) -> "CompileContext":
        known = self.in_loop() if step.prompt else self  # the operator may do anything
        if step.chamber != "keep":
            known = replace(known, chamber_degc=None if step.chamber == "off" else step.chamber)
        for phase in step.phases:
            if drive := phase.drive:
                charges = drive.high_a > 0 and drive.is_continuous
                soc = known._soc_after(step, phase, drive)
                known = replace(known, soc=soc, last_phase=phase, has_charged=known.has_charged or charges)
        return known

    def _soc_after(self, step: Step, phase: Phase, drive: Drive) -> tuple[float, float]:
        least, most = self.soc
        ends = {each.name: each.value for each in phase.until + step.until}
        if step.kind == "set_soc" and not step.until:
            return ends["soc"], ends["soc"]
        if drive.high_a <= 0:
            return 0.0, 0.0 if step.measures_capacity else most
        if drive.low_a < 0:
            return 0.0, 1.0
        charger = self.battery.float_ or self.battery.bulk
        fills = not drive.shape and charger and (drive.ceiling_v or 0.0) >= charger.voltage
        if fills and not step.measured and ends.keys() <= {"time", "current_below"}:
            least = min(1.0, least + drive.high_a * ends.get("time", math.inf) / 3600 / self.battery.capacity)
        return least, 1.0


def end_voltage(until: Sequence[Condition], above: bool) -> float | None:
    return next((each.value for each in until if each.quantity == "voltage" and each.above == above), None)
