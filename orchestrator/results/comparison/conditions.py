"""The conditions under which a run aged its battery, read from what it did."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from orchestrator.results.derived.life import storage_steps
from orchestrator.results.health.discharges import same_rate
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import BATTERY, CHAMBER, CURRENT

SAME_K = 4.0
SAME_LEVEL = 0.08  # of state of charge
STEPS_FOR_TEMPERATURE = 15


@dataclass(frozen=True)
class AgingConditions:
    simulated: bool
    chemistry: str
    rated_ah: float
    age_unit: str  # "cycles", or "days" of storage
    temperature_degc: float | None
    soc: float  # in storage, or as its discharges began
    depth: float  # of its discharges; 1 if they ran to an end voltage
    discharge_c: float = 0.0
    charge_c: float = 0.0  # the highest in a charge

    def alike_but_for_temperature(self, other: "AgingConditions") -> bool:
        named = all(
            getattr(self, key) == getattr(other, key) for key in ("simulated", "chemistry", "age_unit")
        )
        sized = all(
            same_rate(getattr(self, key), getattr(other, key))
            for key in ("rated_ah", "discharge_c", "charge_c")
        )
        return named and sized and max(abs(self.soc - other.soc), abs(self.depth - other.depth)) < SAME_LEVEL

    def alike(self, other: "AgingConditions") -> bool:
        if self.temperature_degc is None or other.temperature_degc is None:
            same_heat = self.temperature_degc is other.temperature_degc
        else:
            same_heat = abs(self.temperature_degc - other.temperature_degc) < SAME_K
        return same_heat and self.alike_but_for_temperature(other)

    def __str__(self) -> str:
        battery = f"{self.chemistry}, {self.rated_ah:g} Ah"
        if self.age_unit == "days":
            return f"{battery}, stored at {self.soc:.0%} charge"
        if not self.discharge_c:
            return battery
        depth = "to empty" if self.depth == 1 else f"by {self.depth:.0%}"
        return f"{battery}, charged at {self.charge_c:.2g}C, discharged at {self.discharge_c:.2g}C {depth}"


def aging_conditions(data: RunData) -> AgingConditions:
    """Of the storage, if that took longer than the cycling, and else of the cycles."""
    run, battery = data.run, data.battery
    named = run.simulated, battery.chemistry, battery.capacity_ah
    stored, cycling = storage_steps(data.ended), _cycling(data.ended)
    if _seconds(stored) > _seconds(cycling):
        return AgingConditions(*named, "days", _temperature(data, stored), median(s.soc for s in stored), 0.0)
    # The first cycles, since a worn battery no longer takes the currents that it is offered.
    discharges = [each for each in cycling if each.direction < 0][:9]
    charges = [each for each in cycling if each.direction > 0][:9]
    if not discharges:
        return AgingConditions(*named, "cycles", _temperature(data, data.ended), 1.0, 0.0)
    peaks_a = [np.nanquantile([0.0, *data.samples_of(each.step)[:, CURRENT]], 0.99) for each in charges]
    return AgingConditions(
        *named,
        age_unit="cycles",
        temperature_degc=_temperature(data, cycling),
        soc=median(each.soc for each in discharges),
        depth=median(1.0 if each.emptied else each.soc - each.end_soc for each in discharges),
        discharge_c=median(-each.current_a for each in discharges) / battery.capacity_ah,
        charge_c=float(max(peaks_a, default=0.0)) / battery.capacity_ah,
    )


def _cycling(steps: Sequence[StepRecord]) -> list[StepRecord]:
    """The charges and discharges of the cycles, under the label that most of them have."""
    moves = [each for each in steps if each.in_cycle and each.direction and each.valid]
    labels = {way: Counter(each.label for each in moves if each.direction == way) for way in (1, -1)}
    usual = {way: counts.most_common(1)[0][0] for way, counts in labels.items() if counts}
    return [each for each in moves if each.label == usual[each.direction]]


def _seconds(steps: Sequence[StepRecord]) -> float:
    return sum(each.duration_s for each in steps)


def _temperature(data: RunData, steps: Sequence[StepRecord]) -> float | None:
    """The median over some of these steps: of the battery, or else of the chamber."""
    picked = steps[:: len(steps) // STEPS_FOR_TEMPERATURE + 1]
    readings = [data.samples_of(each.step)[:, [BATTERY, CHAMBER]] for each in picked]
    for column in np.vstack([np.empty((0, 2)), *readings]).T:
        if np.isfinite(column).any():
            return float(np.nanmedian(column))
    return None
