"""Impedance against state of charge, against temperature, and against the direction of the current."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Annotated

import numpy as np

from orchestrator.analysis.aging import choose_circuit
from orchestrator.analysis.quantities import model_free
from orchestrator.results.formatting import significant
from orchestrator.results.health.assessment import AssessedRun
from orchestrator.results.health.bulk_capacitance import HELD
from orchestrator.results.health.trends import PULSE_PARAMETERS, SAME_K, SAME_SOC
from orchestrator.results.queries.measurements import StoredMeasurement
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.tabular import Degc, Quantities, Shown, Soc, Step

# Closer than both of these, two measurements are at the same level.
LEVEL_SOC = 0.02
LEVEL_K = 3.0
KNOWN_TO = 0.1
DIODE_CIRCUIT = "parallel-branch"  # what the model with diodes reduces to in one mode


@dataclass(frozen=True)
class SweepLevel:
    sweep: int  # numbers the sweeps of the run
    against: str  # "soc" or "temperature"
    step: Step
    label: str
    mode: Annotated[str, Shown("Mode")]
    soc: Soc
    battery_degc: Degc
    circuit: str
    values: Quantities


@dataclass(frozen=True)
class ModePair:
    """One level, measured by PRBS both on charge and on discharge."""

    step: int  # the first of the two
    group_count: Annotated[int, Shown("Group")]
    label: Annotated[str, Shown("Label")]
    soc: Soc
    discharge_ri_ohm: Annotated[float | None, Shown("Ri on discharge, mΩ", 1e3)]
    charge_ri_ohm: Annotated[float | None, Shown("Ri on charge, mΩ", 1e3)]
    discharge_ohm: Annotated[float | None, Shown("Top frequency, on discharge, mΩ", 1e3)]
    charge_ohm: Annotated[float | None, Shown("Top frequency, on charge, mΩ", 1e3)]


def sweep_levels(data: RunData) -> list[SweepLevel]:
    """A sweep is a series of like measurements at different charges, or at different temperatures."""
    alike = defaultdict(list)
    for each in data.measured.values():
        if each.repeatable or each.sound:
            alike[each.kind, each.mode].append(each)
    sweeps = [sweep for series in alike.values() for sweep in _split(data, series) if _varied(sweep)]
    sweeps.sort(key=lambda sweep: sweep[0].step)
    return [row for number, sweep in enumerate(sweeps, 1) for row in _levels(data, number, sweep)]


def _degc(measured: StoredMeasurement) -> float:
    return measured.values.get("battery_degc", 0.0)


def _varied(sweep: Sequence[StoredMeasurement]) -> list[str]:
    spreads = {
        "soc": np.ptp([each.soc for each in sweep]) > 0.9 * SAME_SOC,
        "temperature": np.ptp([_degc(each) for each in sweep]) > SAME_K,
    }
    return [name for name, varies in spreads.items() if varies]


def _split(data: RunData, series: Sequence[StoredMeasurement]) -> list[list[StoredMeasurement]]:
    """A new sweep begins when a level comes again, or when charge and temperature would both vary."""
    sweeps: list[list[StoredMeasurement]] = [[]]
    for new in series:
        labels = {data.steps[each.step - 1].label for each in sweeps[-1]}
        named_again = len(labels) > 1 and data.steps[new.step - 1].label in labels
        reached_again = any(_same_level(new, old) for old in sweeps[-1])
        if named_again or reached_again or len(_varied([*sweeps[-1], new])) > 1:
            sweeps.append([])
        sweeps[-1].append(new)
    return sweeps


def _same_level(one: StoredMeasurement, other: StoredMeasurement) -> bool:
    return abs(one.soc - other.soc) < LEVEL_SOC and abs(_degc(one) - _degc(other)) < LEVEL_K


def _levels(data: RunData, number: int, sweep: Sequence[StoredMeasurement]) -> Iterator[SweepLevel]:
    circuit, [against] = choose_circuit([each.fits for each in sweep if each.sound]), _varied(sweep)
    bands = [
        hz for each in sweep if each.step in data.spectra and len(hz := data.spectra[each.step].usable()[0])
    ]
    for each in sweep:
        values = {name: each.trusted[key] for key, name in PULSE_PARAMETERS.items() if key in each.trusted}
        if bands and each.step in data.spectra:
            low_hz, high_hz = np.median([(hz[0], hz[-1]) for hz in bands], axis=0)
            values |= model_free(data.spectra[each.step], low_hz, high_hz)
        if "mean_voltage_v" in each.values:
            values["mean_voltage_v"] = each.values["mean_voltage_v"]
        if each.sound and circuit in each.fits:
            values |= _fitted(each, circuit)
        label, degc = data.steps[each.step - 1].label, each.values.get("battery_degc")
        yield SweepLevel(number, against, each.step, label, each.mode, each.soc, degc, circuit or "", values)


def _fitted(measured: StoredMeasurement, circuit: str) -> dict[str, float]:
    known = measured.fits[circuit].within(KNOWN_TO) if circuit in measured.fits else {}
    resistances_first = sorted(known.keys() - HELD, key=lambda name: (name[0] != "R", name))
    return {name: known[name].value for name in resistances_first}


def sweep_findings(rows: Sequence[SweepLevel]) -> Iterator[str]:
    """Of the first of the longest sweeps, bipolar by choice."""
    sweeps = [list(levels) for _, levels in groupby(rows, lambda each: each.sweep)]
    sweep = max(sweeps, key=lambda levels: (len(levels), levels[0].mode == "bipolar"))
    name = "ohmic_ohm" if any("ohmic_ohm" in each.values for each in sweep) else "Ri"
    if len(levels := [each for each in sweep if name in each.values]) < 2:
        return

    def level(each: SweepLevel) -> str:
        where = f"{each.soc:.0%} charge" if each.against == "soc" else f"{each.battery_degc or 0:z.0f} °C"
        return f"{significant(1e3 * each.values[name])} mΩ at {where}"

    low, high = (pick(levels, key=lambda each: each.values[name]) for pick in (min, max))
    span = f"{level(low)} to {level(high)}"
    yield f"Over the {len(sweep)} levels of a sweep, the ohmic resistance runs from {span}."


def mode_pairs(data: AssessedRun) -> list[ModePair]:
    rows = []
    for group in data.health.groups:
        for point in group.points:
            modes = {each.mode: each for each in point.measured if each.kind == "prbs" and each.repeatable}
            if {"discharge", "charge"} <= modes.keys():
                pair = modes["discharge"], modes["charge"]
                ri = [_fitted(each, DIODE_CIRCUIT).get("Ri") if each.sound else None for each in pair]
                step, top = min(each.step for each in pair), [each.resistance_ohm for each in pair]
                rows.append(ModePair(step, group.group_count, point.label, pair[0].soc, *ri, *top))
    return rows
