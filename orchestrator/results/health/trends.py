"""One of a run's measurements followed from group to group, and the onset of failure in it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np
from sqlalchemy import Connection

from orchestrator.analysis.aging import Checkup, columns, follow, no_onset
from orchestrator.analysis.dc_resistance import USUAL_AFTER_S
from orchestrator.analysis.quantities import MODEL_FREE, TrendQuantity
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.results.formatting import group_name
from orchestrator.results.queries.groups import GroupPass
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.measurements import StoredMeasurement
from orchestrator.results.queries.samples import before_step, samples_query
from orchestrator.store.runs import Run

REFERENCE_SOC = 0.85  # where the three modes agree, and the published aging table was taken
AS_NEAR = 0.075  # distances from it that differ by less count as equal, since counted charge has errors
PULSE_PARAMETERS = {"ri_ohm": "Ri", "rt_ohm": "Rt", "cs_f": "Cs"}
# Further from the groups before, a change says more about the charge or the heat than about age.
SAME_SOC = 0.1
SAME_K = 8.0
OPENING_SAMPLES = 200

Series = list[tuple[int, StoredMeasurement]]  # each with the count of its group


@dataclass(frozen=True)
class TrendPoint:
    group_count: int
    counters: dict[str, int]
    step: int
    parameters: dict[str, float]  # of the circuit, if known to 10 %; and "Resistance", at the top frequency
    stderr: dict[str, float] = field(default_factory=dict)  # of the fitted parameters
    quantities: dict[str, float] = field(default_factory=dict)  # those that need no circuit

    def value(self, name: str) -> float | None:
        return self.quantities.get(name, self.parameters.get(name))


@dataclass(frozen=True)
class TrendOnset:
    group_count: int
    counters: dict[str, int]
    step: int
    reason: str
    confirmed: bool = True  # false until the next group shows it too


@dataclass(frozen=True)
class Trend:
    label: str
    mode: str
    points: tuple[TrendPoint, ...]
    circuit: str | None
    columns: tuple[TrendQuantity, ...]  # what the points have values for, in the order to show them
    onset: TrendOnset | None
    verdict: str  # the onset in a sentence or, without one, what was watched


def read_trend(
    connection: Connection, run: Run, groups: Sequence[GroupPass], spectra: Mapping[int, Spectrum]
) -> Trend | None:
    """`spectra` is by step. None if the run has no measurement that can be followed."""
    checks = [step for group in groups if group.measured for step in group.steps if step.capacity_ah]
    dc_ohm = {each.step: ohm for each in checks if (ohm := _dc_resistance(connection, run, each))}
    return _reference_trend(groups, spectra, dc_ohm)


def _dc_resistance(connection: Connection, run: Run, check: StepRecord) -> float | None:
    """Ten seconds into a capacity check that began from rest. Every group has the same charge there."""
    opening = connection.execute(samples_query(connection, run, check.step).limit(OPENING_SAMPLES))
    readings = [each for each in (before_step(connection, run, check.step), *opening) if each]
    rows = [(each.elapsed_s, each.voltage_v, each.current_a) for each in readings]
    time, voltage, current = np.array([row for row in rows if None not in row]).reshape(-1, 3).T
    resting, loaded = abs(current) < -0.1 * check.current_a, current < 0.9 * check.current_a
    if not loaded.any() or not resting[: loaded.argmax()].any():
        return None
    rest = np.flatnonzero(resting[: loaded.argmax()])[-1]
    loaded_v = np.interp(time[loaded][0] + USUAL_AFTER_S, time[loaded], voltage[loaded])
    return float((loaded_v - voltage[rest]) / (np.median(current[loaded]) - current[rest]))


def _reference_trend(
    groups: Sequence[GroupPass], spectra: Mapping[int, Spectrum], dc_ohm: Mapping[int, float]
) -> Trend | None:
    """Of the measurements that the groups repeat, the one nearest 85 % charge, and bipolar by choice.

    `spectra` and `dc_ohm`, the DC resistance at the start of a capacity check, are by step.
    """
    if not (series := _repeated(groups)):
        return None
    longest = max(map(len, series.values()))
    distances = {
        key: abs(found[0][1].soc - REFERENCE_SOC)
        for key, found in series.items()
        if len(found) >= longest / 2
    }
    nearest = [key for key, distance in distances.items() if distance < min(distances.values()) + AS_NEAR]
    label, mode, _ = best = min(nearest, key=lambda key: key[1] != "bipolar")
    aging = follow(
        [
            Checkup(count, spectra.get(each.step), each.fits, _values(each, groups[count - 1], dc_ohm))
            for count, each in series[best]
        ]
    )
    points = tuple(
        _point(count, groups[count - 1], each, values, stderr)
        for (count, each), values, stderr in zip(series[best], aging.values, aging.stderr, strict=True)
    )
    onset = None
    if found := aging.onset:
        at, reason = points[found.index], f"{found.reason} ({label}, {mode})"
        onset = TrendOnset(at.group_count, at.counters, at.step, reason, found.confirmed)
    verdict = onset_sentence(onset) if onset else no_onset(aging.values)
    return Trend(label, mode, points, aging.circuit, columns(aging.values), onset, verdict)


def find_onset(trend: Trend | None) -> TrendOnset | None:
    return trend.onset if trend else None


def onset_sentence(onset: TrendOnset) -> str:
    where = group_name(onset.counters, onset.group_count)
    if onset.confirmed:
        return f"Failure sets in at {where}: {onset.reason}."
    return (
        f"Failure may be setting in at {where}: {onset.reason}. The next group will confirm or withdraw this."
    )


def _repeated(groups: Sequence[GroupPass]) -> dict[tuple[str, str, str], Series]:
    """The measurements that can be compared with one another, by label, mode and kind."""
    series: dict[tuple[str, str, str], Series] = defaultdict(list)
    for count, group in enumerate(groups, 1):
        for label, found in group.measured.items():
            for each in found:
                usable = each.sound and each.resistance_ohm is not None
                if usable and _alike(each, earlier := series[label, each.mode, each.kind]):
                    earlier.append((count, each))
    return series


def _alike(measured: StoredMeasurement, series: Series) -> bool:
    """Whether it was taken at about the same charge and temperature as those before it."""
    if not series:
        return True
    if abs(measured.soc - median(each.soc for _, each in series)) >= SAME_SOC:
        return False
    degc = [each.values["battery_degc"] for _, each in series if "battery_degc" in each.values]
    if not degc or "battery_degc" not in measured.values:
        return True
    return abs(measured.values["battery_degc"] - median(degc)) < SAME_K


def _values(measured: StoredMeasurement, group: GroupPass, dc_ohm: Mapping[int, float]) -> dict[str, float]:
    """What is known apart from the spectrum and its fits."""
    names = PULSE_PARAMETERS | {"mean_voltage_v": "mean_voltage_v"}
    values = {name: measured.trusted[key] for key, name in names.items() if key in measured.trusted}
    if checks := [step.step for step in group.steps if step.valid and step.step in dc_ohm]:
        values["dc_ohm"] = dc_ohm[checks[-1]]
    return values


def _point(
    count: int,
    group: GroupPass,
    measured: StoredMeasurement,
    values: dict[str, float],
    stderr: dict[str, float],
) -> TrendPoint:
    quantities = {name: value for name, value in values.items() if name in MODEL_FREE}
    parameters = {name: value for name, value in values.items() if name not in MODEL_FREE}
    if "resistance_ohm" in measured.values:
        parameters["Resistance"] = measured.values["resistance_ohm"]
    return TrendPoint(count, group.counters, measured.step, parameters, stderr, quantities)
