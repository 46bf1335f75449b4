"""A run's health in full, for the terminal or as JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

from rich.table import Table
from sqlalchemy import Engine

from orchestrator.results.formatting import (
    cell,
    group_name,
    peukert_line,
    remarks,
    self_discharge_line,
    simulated,
    strict_json,
)
from orchestrator.results.health.assessment import Health, health
from orchestrator.results.health.estimates import Calibration, calibration
from orchestrator.results.health.trends import Trend
from orchestrator.results.text.terminal import grid, plain_console, printable


def print_health(engine: Engine, run_ids: Sequence[int], as_json: bool) -> None:
    """Of the first run. All of them calibrate the estimator."""
    found, estimator = health(engine, run_ids[0]), calibration(engine, run_ids)
    if as_json:
        print(strict_json(asdict(found) | {"estimator": asdict(estimator)}))
        return
    console = plain_console()
    for part in _parts(found, estimator):
        console.print(printable(part) if isinstance(part, str) else part)


def _parts(found: Health, estimator: Calibration) -> Iterator[str | Table]:
    cycles = f"{len(found.cycles)} cycle{'s' * (len(found.cycles) != 1)}"
    yield f"Run {found.run} ({found.name}): {cycles}{simulated(found.simulated)}"
    yield f"{found.end_of_life.verdict} The limit is {cell(found.end_of_life_ah)} Ah."
    if onset := found.onset:
        yield f"Failure sets in at {group_name(onset.counters, onset.group_count)}: {onset.reason}."
    elif found.trend:
        yield "No onset of failure has been seen."
    if found.peukert_exponent is not None:
        yield peukert_line(found.peukert_exponent)
    if leak := found.self_discharge:
        yield self_discharge_line(leak.resistance_ohm, leak.per_month)
    if found.groups:
        yield _groups(found)
    if found.trend:
        yield f"Parameters at {found.trend.label}, {found.trend.mode}; blank where the data leaves one open:"
        yield _trend(found, found.trend)
    mixed = estimator.simulated and not found.simulated
    yield f"Estimator of SoC and SoH{simulated(mixed)}. {estimator.verdict}"
    if latest := estimator.latest:
        doubt = " It is unlike the examples, so those errors do not apply." * latest.extrapolated
        yield f"Step {estimator.latest_step} reads as SoC {latest.soc:.0%}, SoH {latest.soh:.0%}.{doubt}"


def _groups(found: Health) -> Table:
    header = ("group", "cycle", "Ah out", "Wh out", "efficiency %", "capacity Ah", "SoH %", "Cb F", "flags")
    rows = [
        (
            str(each.group_count),
            str(each.cycle_count),
            *map(cell, (each.discharge_ah, each.discharge_wh)),
            cell(each.coulombic_efficiency, 100),
            cell(each.capacity_ah),
            cell(each.soh, 100),
            cell(each.cb_f),
            remarks(each.flags, each.valid, each.reason),
        )
        for each in found.groups
    ]
    return grid(header, rows)


def _trend(found: Health, trend: Trend) -> Table:
    names = sorted(
        {name for each in trend.points for name in each.parameters} - {"Rd", "Cb", "Resistance"},
        key=lambda name: (name[0] != "R", name),
    )
    units = [
        (1e3, " mΩ") if name[0] == "R" else (1.0, "" if name.startswith("CPE") else " F") for name in names
    ]
    header = [
        "group",
        "R mΩ",
        *(name + unit for name, (_, unit) in zip(names, units, strict=True)),
        "mV/min",
        "modes %",
    ]
    rows = []
    for each in trend.points:
        point = found.groups[each.group_count - 1].at(trend.label)
        assert point is not None
        values = (
            cell(each.parameters.get(name), scale) for name, (scale, _) in zip(names, units, strict=True)
        )
        drift, difference = cell(point.drift_v_per_s, 6e4), cell(point.mode_difference, 100)
        rows.append(
            [str(each.group_count), cell(each.parameters.get("Resistance"), 1e3), *values, drift, difference]
        )
    return grid(header, rows)
