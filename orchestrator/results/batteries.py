"""A battery's history: its runs in order, their capacities on one count of cycles, and its noted values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from sqlalchemy import Connection, select

from orchestrator.errors import BadInput
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.tabular import Shown, Step, TabulatedResult, Time, tabulate
from orchestrator.store.runs import Run
from orchestrator.store.tables import noted_values, runs

RunId = Annotated[int, Shown("Run")]
Simulated = Annotated[bool, Shown("Simulated")]


@dataclass(frozen=True)
class BatteryRun:
    run: RunId
    name: Annotated[str, Shown("Campaign")]
    status: Annotated[str, Shown("Status")]
    started: Time
    duration_s: Annotated[float, Shown("Days", 1 / 86400, 1)]
    cycles: Annotated[int, Shown("Cycles")]
    discharge_ah: Annotated[float, Shown("Out, Ah")]
    capacity_ah: Annotated[float | None, Shown("Last capacity, Ah")]  # of its last valid check
    simulated: Simulated


@dataclass(frozen=True)
class BatteryCheck:
    run: RunId
    step: Step
    started: Time
    total_cycles: Annotated[int, Shown("Cycles in all")]
    total_discharge_ah: Annotated[float, Shown("Out in all, Ah")]
    capacity_ah: Annotated[float, Shown("Capacity, Ah")]
    soh: Annotated[float, Shown("Of rated, %", 100, 1)]
    current_a: Annotated[float, Shown("Current, A")]
    valid: bool
    reason: Annotated[str, Shown("Doubtful because")]
    simulated: Simulated


@dataclass(frozen=True)
class NotedValue:
    run: RunId
    time: Time
    elapsed_s: float
    name: Annotated[str, Shown("Name")]
    value: Annotated[float, Shown("Value")]
    unit: Annotated[str, Shown("Unit")]
    who: Annotated[str, Shown("By")]
    simulated: bool


@dataclass(frozen=True)
class BatteryHistory:
    runs: list[BatteryRun]
    capacity: list[BatteryCheck]
    noted_values: list[NotedValue]

    def table(self, name: str) -> TabulatedResult:
        if name not in HISTORY_TABLES:
            raise BadInput(f"a battery has no table {name!r}; choose from {', '.join(HISTORY_TABLES)}")
        return tabulate(HISTORY_TABLES[name], getattr(self, name))


HISTORY_TABLES = {"runs": BatteryRun, "capacity": BatteryCheck, "noted_values": NotedValue}


def runs_of(connection: Connection, battery_id: str) -> Sequence[Run]:
    """A rehearsal did not age the battery, so simulated runs count only if there is no other."""
    found = connection.execute(select(runs).filter_by(battery=battery_id).order_by(runs.c.id)).all()
    if not found:
        query = select(runs.c.battery).where(runs.c.battery.is_not(None)).distinct().order_by(runs.c.battery)
        known = ", ".join(connection.scalars(query.limit(12)))
        raise BadInput(
            f"there is no battery {battery_id!r}; " + (f"there are {known}" if known else "none has an id")
        )
    real = [each for each in found if not each.simulated]
    return real if any(each.state for each in real) else found


def history_of(data: RunData) -> BatteryHistory:
    """Of this run's battery. Without an id, or apart from the battery's real runs, the run stands alone."""
    others = runs_of(data.connection, data.run.battery) if data.run.battery else []
    return read_history(
        data.connection, others if data.run.id in {each.id for each in others} else [data.run]
    )


def read_history(connection: Connection, of_runs: Sequence[Run]) -> BatteryHistory:
    history = BatteryHistory([], [], [])
    begun = [data for run in of_runs if (data := RunData(connection, run)).steps]
    for data in sorted(begun, key=lambda each: each.steps[0].started):
        checks = _checks(data, history.runs)
        history.capacity.extend(checks)
        history.runs.append(_run(data, checks))
    for run in of_runs:
        history.noted_values.extend(read_noted_values(connection, run))
    history.noted_values.sort(key=lambda each: each.time)
    return history


def read_noted_values(connection: Connection, run: Run) -> list[NotedValue]:
    rows = connection.execute(select(noted_values).filter_by(run=run.id).order_by(noted_values.c.id))
    return [
        NotedValue(run.id, row.time, row.elapsed_s, row.name, row.value, row.unit, row.who, run.simulated)
        for row in rows
    ]


def _run(data: RunData, checks: Sequence[BatteryCheck]) -> BatteryRun:
    run, valid = data.run, [each.capacity_ah for each in checks if each.valid]
    return BatteryRun(
        run=run.id,
        name=run.name,
        status=run.status,
        started=data.steps[0].started,
        duration_s=data.elapsed_s,
        cycles=max((each.cycle_count for each in data.ended if each.in_cycle), default=0),
        discharge_ah=sum(each.discharge_ah for each in data.steps),
        capacity_ah=valid[-1] if valid else None,
        simulated=run.simulated,
    )


def _checks(data: RunData, earlier: Sequence[BatteryRun]) -> list[BatteryCheck]:
    cycles, out_ah = sum(each.cycles for each in earlier), sum(each.discharge_ah for each in earlier)
    checks = []
    for step in data.ended:
        out_ah += step.discharge_ah
        if step.capacity_ah is not None:
            checks.append(
                BatteryCheck(
                    run=data.run.id,
                    step=step.step,
                    started=step.started,
                    total_cycles=cycles + step.cycle_count,
                    total_discharge_ah=out_ah,
                    capacity_ah=step.capacity_ah,
                    soh=step.capacity_ah / data.battery.capacity_ah,
                    current_a=step.current_a,
                    valid=step.valid,
                    reason=step.reason,
                    simulated=data.run.simulated,
                )
            )
    return checks
