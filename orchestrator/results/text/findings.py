"""A run's health in full, for the terminal or as JSON."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict

from rich.table import Table
from sqlalchemy import Engine

from orchestrator.results.batteries import NotedValue, read_noted_values
from orchestrator.results.derived.procedures import ProcedureResult, procedure_results
from orchestrator.results.derived.trend_table import trend_columns
from orchestrator.results.formatting import (
    NOTHING_WATCHED,
    cell,
    peukert_line,
    remarks,
    self_discharge_line,
    simulated,
    strict_json,
)
from orchestrator.results.health.assessment import AssessedRun, Health
from orchestrator.results.health.estimates import EstimatorCalibration, calibration
from orchestrator.results.health.trends import Trend
from orchestrator.results.queries.history import snapshot
from orchestrator.results.tabular import tabulate, written
from orchestrator.results.text.summary import doubtful_lines, doubtful_steps
from orchestrator.results.text.terminal import grid, grids, print_parts
from orchestrator.store.runs import find_run

Part = str | Table


def print_health(engine: Engine, run_ids: Sequence[int], as_json: bool) -> None:
    """Of the first run. All of them calibrate the estimator."""
    with snapshot(engine) as connection:
        data = AssessedRun(connection, find_run(connection, str(run_ids[0])))
        found, procedures, doubtful = data.health, procedure_results(data), doubtful_steps(data)
        noted = tabulate(NotedValue, read_noted_values(connection, data.run))
    estimator = calibration(engine, run_ids)
    if as_json:
        more = {
            "estimator": asdict(estimator),
            "doubtful": doubtful,
            "findings": [line for each in procedures.values() for line in each.findings],
            "procedures": {name: each.table.records() for name, each in procedures.items()},
            "noted_values": noted.records(),
        }
        print(strict_json(asdict(found) | more))
        return
    print_parts(
        [*_health(found, "sweeps" in procedures), *doubtful_lines(doubtful), *_procedures(procedures)]
    )
    header, rows = noted.cells()
    print_parts(["Noted values:", grid(header, rows)] if rows else [])
    print_parts(_estimator(found, estimator))


def _health(found: Health, swept: bool) -> Iterator[Part]:
    cycles = "1 cycle" if len(found.cycles) == 1 else f"{len(found.cycles)} cycles"
    yield f"Run {found.run} ({found.name}): {cycles}{simulated(found.simulated)}"
    yield f"{found.end_of_life.verdict} The limit is {cell(found.end_of_life_ah)} Ah."
    yield found.trend.verdict if found.trend else NOTHING_WATCHED
    if found.peukert_exponent is not None:
        yield peukert_line(found.peukert_exponent)
    if leak := found.self_discharge:
        yield self_discharge_line(leak.resistance_ohm, leak.per_month)
    if found.groups:
        yield _groups(found)
    if (trend := found.trend) and (len(trend.points) > 1 or not swept):
        yield f"Trend of {trend.label}, {trend.mode}. A blank is a value that the data does not determine."
        yield from _trend(found, trend)


def _procedures(procedures: Mapping[str, ProcedureResult]) -> Iterator[Part]:
    for name, result in procedures.items():
        header, rows = result.table.cells()
        if header:
            yield f"{result.procedure.title} (`export RUN {name}`):"
        yield from result.findings
        if header:
            yield from grids(header, rows, keep=2)


def _estimator(found: Health, estimator: EstimatorCalibration) -> Iterator[str]:
    mixed = estimator.simulated and not found.simulated
    yield f"Estimator of SoC and SoH{simulated(mixed)}. {estimator.verdict}"
    if estimator.latest_verdict:
        yield estimator.latest_verdict


def _groups(found: Health) -> Table:
    header = ("group", "cycle", "Ah out", "Wh out", "efficiency %", "capacity Ah", "SoH %", "Cb F", "flags")
    checked = [each for each in found.groups if each.capacity_ah is not None]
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
        for each in checked or found.groups
    ]
    return grid(header, rows)


def _trend(found: Health, trend: Trend) -> Iterator[Table]:
    columns = trend_columns(found, trend)
    rows = [
        [str(point.group_count), *(written(values[index], shown) for shown, values in columns.items())]
        for index, point in enumerate(trend.points)
    ]
    return grids(["group", *(each.caption for each in columns)], rows, keep=1)
