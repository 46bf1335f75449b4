"""The sections of the standard procedures. Each gives its findings, its plots and its table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from orchestrator.analysis.quantities import describe
from orchestrator.results.derived.duty import DriveLap, Recharge
from orchestrator.results.derived.life import ReferenceTest, StoragePeriod
from orchestrator.results.derived.open_circuit import PseudoOcv, Titration
from orchestrator.results.derived.pulse_power import PulsePower
from orchestrator.results.derived.sweeps import ModePair, SweepLevel
from orchestrator.results.report.evidence import Evidence, spread
from orchestrator.results.report.markup import Html, tag
from orchestrator.results.report.parts import curve, figures, grouped, named_curves
from orchestrator.results.report.plot import BLUE, GREEN, INK, ORANGE, Series, plot, ramp
from orchestrator.results.tabular import shown_quantity

SOC = "state of charge, %"
DIRECTION_COLOURS = {"discharge": BLUE, "charge": ORANGE}
MOST_CURVES = 8
MOST_SWEEP_CURVES = 3


def _pulse_power(rows: Sequence[PulsePower]) -> Iterator[Html]:
    whole = [each for each in rows if not each.limited]
    for direction, pulses in grouped(whole, lambda each: each.direction).items():
        tests = _pulse_tests(pulses)
        resistances = {
            name: [(100 * p.soc, 1e3 * p.resistance_ohm) for p in test] for name, test in tests.items()
        }
        powers = {name: [(100 * p.soc, p.power_w) for p in test] for name, test in tests.items()}
        yield plot(f"Resistance of {direction} pulses, mΩ", SOC, named_curves(resistances))
        yield plot(f"{direction.capitalize()} power at the voltage limit, W", SOC, named_curves(powers))


def _pulse_tests(pulses: Sequence[PulsePower]) -> dict[str, list[PulsePower]]:
    """One curve for each current and length of pulse, in each sweep through the states of charge."""
    tests: list[list[PulsePower]] = []
    for pulse in pulses:
        earlier = next((test for test in reversed(tests) if _alike(test[-1], pulse)), None)
        if earlier is None or _turns_back(earlier, pulse):
            tests.append([pulse])
        else:
            earlier.append(pulse)
    return {
        f"{abs(test[0].current_a):.3g} A for {test[0].duration_s:.3g} s, from step {test[0].step}": test
        for test in spread(tests, MOST_CURVES)
    }


def _alike(one: PulsePower, other: PulsePower) -> bool:
    return bool(np.allclose((one.current_a, one.duration_s), (other.current_a, other.duration_s), rtol=0.15))


def _turns_back(test: Sequence[PulsePower], pulse: PulsePower) -> bool:
    return (pulse.soc - test[-1].soc) * (test[-1].soc - test[0].soc) < -1e-3


def _titration(rows: Sequence[Titration]) -> Iterator[Html]:
    by_direction = grouped(rows, lambda each: each.direction)
    for title, name, scale in (
        ("Open-circuit voltage, V", "open_circuit_v", 1.0),
        ("Overpotential over current, mΩ", "resistance_ohm", 1e3),
        ("Apparent diffusion rate D/L², 1/ks", "diffusion_per_s", 1e3),
    ):
        series = []
        for direction, pulses in by_direction.items():
            soc, values = _values(pulses, "soc", name).T
            series.append(Series(direction, 100 * soc, scale * values, DIRECTION_COLOURS[direction], "dots"))
        yield plot(title, SOC, series)


def _values(rows: Iterable[Any], *names: str) -> Any:
    return np.array([[getattr(each, name) for name in names] for each in rows], dtype=float)


def _pseudo_ocv(rows: Sequence[PseudoOcv]) -> Iterator[Html]:
    cycles = spread(list(grouped(rows, lambda each: each.step).values()), MOST_CURVES)
    soc, mean, falling, rising = _values(cycles[-1], "soc", "open_circuit_v", "discharge_v", "charge_v").T
    last = [Series("Charge", 100 * soc, rising, ORANGE), Series("Discharge", 100 * soc, falling, BLUE)]
    yield plot("Slow charge and discharge, V", SOC, [*last, Series("Mean", 100 * soc, mean, INK)])
    yield plot("Charge minus discharge, mV", SOC, [Series("", 100 * soc, 1e3 * (rising - falling))])
    if len(cycles) > 1:
        means = [
            Series(f"cycle {each[0].cycle_count}", 100 * soc, [row.open_circuit_v for row in each], colour)
            for each, colour in zip(cycles, ramp(len(cycles)), strict=True)
        ]
        yield plot("Open-circuit voltage, V", SOC, means)


def _drive_cycle(rows: Sequence[DriveLap]) -> Iterator[Html]:
    if len(rows) < 2:
        return
    energy = {
        "Out": [(lap, each.discharge_wh) for lap, each in enumerate(rows, 1)],
        "Back in": [(lap, each.charge_wh) for lap, each in enumerate(rows, 1)],
    }
    yield plot("Energy, Wh", "lap", named_curves(energy), scale="count")
    lowest = [(lap, each.lowest_voltage_v) for lap, each in enumerate(rows, 1)]
    yield plot("Lowest voltage, V", "lap", curve("", lowest), scale="count")
    hottest = [(lap, each.highest_degc) for lap, each in enumerate(rows, 1)]
    yield plot("Highest temperature, °C", "lap", curve("", hottest), scale="count", least=2)


def _life(rows: Sequence[ReferenceTest] | Sequence[StoragePeriod], age: str, axis: str) -> Iterator[Html]:
    capacity, resistance = (_values(rows, age, name) for name in ("retention", "resistance_ohm"))
    yield plot("Capacity, % of the first", axis, curve("", capacity * (1, 100)), least=2)
    yield plot("Resistance, mΩ", axis, curve("", resistance * (1, 1e3), GREEN))


def _charge_factor(rows: Sequence[Recharge]) -> Iterator[Html]:
    factors, volts = (_values(rows, "cycle_count", name) for name in ("charge_factor", "end_voltage_v"))
    yield plot("Charge factor", "cycle", curve("", factors), scale="count", least=0.1)
    yield plot(
        "Voltage at the end of discharge, V", "cycle", curve("", volts, GREEN), scale="count", least=0.1
    )


def _sweeps(rows: Sequence[SweepLevel]) -> Iterator[Html]:
    for against, levels in grouped(rows, lambda each: each.against).items():
        sweeps = _chosen_sweeps(levels)
        for name in {name: None for each in levels for name in each.values}:
            shown = shown_quantity(describe(name))
            curves = {
                title: [
                    (_level(each), shown.scale * each.values[name]) for each in sweep if name in each.values
                ]
                for title, sweep in sweeps.items()
            }
            yield plot(shown.caption, SOC if against == "soc" else "battery, °C", named_curves(curves))


def _level(row: SweepLevel) -> float | None:
    return 100 * row.soc if row.against == "soc" else row.battery_degc


def _chosen_sweeps(levels: Sequence[SweepLevel]) -> Mapping[str, Sequence[SweepLevel]]:
    """All of a few. Of many, some in one mode, bipolar by choice."""
    sweeps = list(grouped(levels, lambda each: each.sweep).values())
    if len(sweeps) > MOST_SWEEP_CURVES:
        by_mode = grouped(sweeps, lambda each: each[0].mode)
        sweeps = spread(by_mode.get("bipolar") or max(by_mode.values(), key=len), MOST_SWEEP_CURVES)
    return {f"{each[0].mode}, from step {each[0].step}" if len(sweeps) > 1 else "": each for each in sweeps}


def _modes(rows: Sequence[ModePair]) -> Iterator[Html]:
    for label, pairs in list(grouped(rows, lambda each: each.label).items())[:MOST_CURVES]:
        if len(pairs) > 1:
            curves = {
                name: _values(pairs, "group_count", f"{name}_ohm") * (1, 1e3)
                for name in ("discharge", "charge")
            }
            title = f"Resistance at the top frequency, {label}, mΩ"
            yield plot(title, "group", named_curves(curves), scale="count-log")


PLOTS: dict[str, Callable[[Sequence[Any]], Iterator[Html]]] = {
    "hppc": _pulse_power,
    "gitt": _titration,
    "pseudo_ocv": _pseudo_ocv,
    "drive_cycles": _drive_cycle,
    "storage": lambda rows: _life(rows, "stored_days", "days in storage"),
    "reference_tests": lambda rows: _life(rows, "full_cycles", "equivalent full cycles"),
    "recharges": _charge_factor,
    "sweeps": _sweeps,
    "modes": _modes,
}
NOTES = {
    "hppc": "Power is what would take the battery from its rest voltage just to its end-of-discharge or "
    "charging voltage. A pulse that met a voltage limit is in the table, but is not plotted.",
    "modes": "The electrolyte has one resistance on charge and another on discharge. "
    "Ri is from the parallel-branch circuit, where the fit knows it to 10 %.",
}


def sections(found: Evidence) -> dict[str, list[Html]]:
    """By title."""
    return {
        result.procedure.title: [
            tag("p", " ".join([*result.findings, NOTES.get(name, "")]).strip()),
            tag("div.plots", PLOTS[name](result.rows)),
            figures(f"In figures (exported as {name})", result.table),
        ]
        for name, result in found.procedures.items()
        if name in PLOTS
    }
