"""Tests that imitate a battery's duty: drive cycles, and endurance cycling with a charge factor."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from statistics import median
from typing import Annotated

import numpy as np

from orchestrator.results.formatting import significant
from orchestrator.results.queries.history import EMPTY_ENDS, StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import BATTERY, CURRENT, VOLTAGE
from orchestrator.results.tabular import CycleCount, Shown, Soc, Step


@dataclass(frozen=True)
class DriveLap:
    """One playing of a profile."""

    step: Step
    soc: Soc  # as it began
    duration_s: Annotated[float, Shown("Length, s", 1, 0)]
    discharge_ah: Annotated[float, Shown("Out, Ah")]
    discharge_wh: Annotated[float, Shown("Out, Wh")]
    charge_wh: Annotated[float, Shown("Back in, Wh")]
    peak_power_w: Annotated[float, Shown("Peak, W")]  # of discharge, among the stored samples
    lowest_voltage_v: Annotated[float, Shown("Lowest, V", 1, 3)]
    highest_degc: Annotated[float, Shown("Hottest, °C", 1, 1)]
    emptied: Annotated[bool, Shown("Reached the end voltage")]
    clipped: Annotated[bool, Shown("Clipped")]


@dataclass(frozen=True)
class Recharge:
    """A discharge, and all the charging before the next one."""

    step: Step  # the last of the discharge
    cycle_count: CycleCount
    label: Annotated[str, Shown("Label")]
    discharge_ah: Annotated[float, Shown("Out, Ah")]
    end_voltage_v: Annotated[float, Shown("End of discharge, V", 1, 3)]
    charge_ah: Annotated[float, Shown("Back in, Ah")]
    charge_s: Annotated[float, Shown("Charging, h", 1 / 3600)]
    charge_factor: Annotated[float, Shown("Charge factor", 1, 3)]


def drive_laps(data: RunData) -> list[DriveLap]:
    laps = [each for each in data.ended if each.kind == "profile" and each.valid and each.duration_s]
    return [_drive_lap(data, each) for each in laps]


def _drive_lap(data: RunData, lap: StepRecord) -> DriveLap:
    samples = data.samples_of(lap.step)
    return DriveLap(
        step=lap.step,
        soc=lap.soc,
        duration_s=lap.duration_s,
        discharge_ah=lap.discharge_ah,
        discharge_wh=lap.discharge_wh,
        charge_wh=lap.charge_wh,
        peak_power_w=float(np.fmax.reduce(-samples[:, VOLTAGE] * samples[:, CURRENT], initial=0.0)),
        lowest_voltage_v=float(np.fmin.reduce(samples[:, VOLTAGE], initial=np.nan)),
        highest_degc=float(np.fmax.reduce(samples[:, BATTERY], initial=np.nan)),
        emptied=lap.ended_by in EMPTY_ENDS,
        clipped="clipped" in lap.flags,
    )


def drive_findings(rows: Sequence[DriveLap]) -> Iterator[str]:
    """Of the laps since the battery was last recharged."""
    recharged = [index for index in range(1, len(rows)) if rows[index].soc > rows[index - 1].soc + 0.05]
    laps = rows[max(recharged, default=0) :]
    out_wh, in_wh = sum(each.discharge_wh for each in laps), sum(each.charge_wh for each in laps)
    played = f"{len(laps)} laps" if len(laps) > 1 else "one lap"
    ending = ", and reached its end voltage in the last" if laps[-1].emptied else ""
    yield (
        f"In {played} of the profile the battery gave {significant(out_wh)} Wh "
        f"and took back {significant(in_wh)} Wh{ending}."
    )


def recharges(data: RunData) -> list[Recharge]:
    """Of the cycles of a lead-acid or NiMH battery, which must be given more than it gave."""
    if data.battery.is_lithium:
        return []
    moves = (each for each in data.ended if each.direction)
    legs = [list(members) for _, members in groupby(moves, lambda each: each.direction)]
    if legs and data.run.status != "finished":
        legs.pop()  # it may go on
    rows = []
    for discharge, charge in pairwise(legs):
        own = [each for each in charge if each.in_cycle]  # without the top-up before a reference test
        cycled = discharge[-1].direction < 0 and discharge[-1].in_cycle
        if cycled and own and all(each.valid for each in (*discharge, *own)):
            rows.append(_recharge(data, discharge, own))
    return rows


def _recharge(data: RunData, discharge: Sequence[StepRecord], charge: Sequence[StepRecord]) -> Recharge:
    last = discharge[-1]
    out_ah = sum(each.discharge_ah - each.charge_ah for each in discharge)
    in_ah = sum(each.charge_ah - each.discharge_ah for each in charge)
    return Recharge(
        step=last.step,
        cycle_count=last.cycle_count,
        label=last.label,
        discharge_ah=out_ah,
        end_voltage_v=data.end_of(last.step).voltage_v,
        charge_ah=in_ah,
        charge_s=sum(each.duration_s for each in charge),
        charge_factor=in_ah / out_ah,
    )


def recharge_findings(rows: Sequence[Recharge]) -> Iterator[str]:
    factor = median(each.charge_factor for each in rows)
    yield f"The median charge factor, which is Ah put back over Ah taken out, is {factor:.3f}."
