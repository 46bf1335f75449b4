"""A run's steps as they were stored, and what follows from their order: cycles and state of charge."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Engine, Row, Select, bindparam, select, text
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.analysis.circuits import bulk_capacitance
from orchestrator.analysis.measure import METHODS
from orchestrator.campaign.program import Battery
from orchestrator.errors import Failure
from orchestrator.store.database import describe, reason
from orchestrator.store.runs import Run
from orchestrator.store.tables import IN_HAND, samples, steps

SMALLEST_MOVE = 0.005  # of the rated capacity; a step that moves less neither charges nor discharges
NEARLY_FULL = 0.03
ROWS_AT_ONCE = 2000
# Open-circuit voltage when full over the end voltage: 12.846 V over 10.5 V, and 4.2 V over 3.0 V.
FULL_OVER_EMPTY = {"lead-acid": 1.2234, "lithium-ion": 1.4}

Record = Row[*tuple[Any, ...]]


@dataclass(frozen=True, slots=True)
class Done:
    """A row of `steps`, and its place in the battery's life."""

    step: int
    kind: str
    label: str
    counters: dict[str, int]
    started: float
    duration_s: float
    charge_ah: float
    discharge_ah: float
    charge_wh: float
    discharge_wh: float
    unseen_ah: float
    capacity_ah: float | None
    ended_by: str
    flags: tuple[str, ...]
    direction: int  # 1 if it charged, -1 if it discharged, else 0
    cycle_count: int  # a cycle is a charge and the discharge that follows it
    soc: float  # as it began, counted from the last full charge; the run is taken to begin full
    stood_s: float  # as it began, since the battery last charged or discharged

    @property
    def ended(self) -> bool:
        return self.ended_by not in IN_HAND

    @property
    def current_a(self) -> float:
        """The mean."""
        return 3600 * (self.charge_ah - self.discharge_ah) / self.duration_s if self.duration_s else 0.0


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """A connection that sees the database as it was at its first query, and holds up no writer."""
    try:
        with engine.connect() as connection:
            if engine.name == "sqlite":
                connection.exec_driver_sql("BEGIN")  # the driver begins only before a write
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection
    except SQLAlchemyError as error:
        raise Failure(f"{describe(engine.url)}: cannot read the database: {reason(error)}") from None


def stream(
    connection: Connection, query: Select[*tuple[Any, ...]], at_once: int = ROWS_AT_ONCE
) -> Iterator[Record]:
    """Rows in constant memory, which on PostgreSQL takes a cursor on the server."""
    for rows in connection.execute(query, execution_options={"yield_per": at_once}).partitions(at_once):
        yield from rows


def read_steps(connection: Connection, run_id: int, battery: Battery) -> Iterator[Done]:
    cycle_count, discharged, depth_ah, capacity_ah, stood_s = 1, False, 0.0, battery.capacity_ah, 0.0
    for row in stream(connection, select(steps).where(steps.c.run == run_id).order_by(steps.c.step)):
        net_ah = row.charge_ah - row.discharge_ah
        moved = abs(net_ah) > SMALLEST_MOVE * battery.capacity_ah and row.kind not in METHODS
        direction = (1 if net_ah > 0 else -1) * moved
        if direction:
            cycle_count += direction > 0 and discharged
            discharged = direction < 0
        stored: dict[str, Any] = row._asdict() | {"flags": tuple(row.flags.split())}
        del stored["run"]
        soc = max(1 - depth_ah / capacity_ah, 0.0)
        yield Done(**stored, direction=direction, cycle_count=cycle_count, soc=soc, stood_s=stood_s)
        depth_ah = max(depth_ah - net_ah, 0.0)
        if direction > 0 and row.kind != "set_soc" and depth_ah < NEARLY_FULL * capacity_ah:
            depth_ah = 0.0  # or a meter's error would add up from cycle to cycle
        stood_s = 0.0 if direction or "charge" in row.kind else stood_s + row.duration_s
        if row.capacity_ah and not row.flags:
            capacity_ah = row.capacity_ah


# Samples have no index by step, which would double their size, but are in step order. So this bisects.
_FIRST_SAMPLE = text("""
    WITH RECURSIVE span (low, high) AS (
        SELECT CAST(1 AS BIGINT), CAST(:count AS BIGINT) + 1
        UNION ALL
        SELECT CASE WHEN step < :step THEN number + 1 ELSE low END,
               CASE WHEN step < :step THEN high ELSE number END
        FROM span JOIN samples ON run = :run AND number = (low + high) / 2
        WHERE low < high
    )
    SELECT max(low) FROM span""")
_SAMPLE = select(samples).where(samples.c.run == bindparam("run"), samples.c.number == bindparam("number"))


def first_sample(connection: Connection, run: Run, step: int) -> int:
    """The number of the first sample of this step or a later one."""
    return int(connection.scalar(_FIRST_SAMPLE, {"run": run.id, "count": run.samples, "step": step}))


def samples_query(connection: Connection, run: Run, step: int | None) -> Select[*tuple[Any, ...]]:
    names = ("time", "elapsed_s", "step", "voltage_v", "current_a", "battery_degc", "chamber_degc")
    query = select(*samples.c[names]).where(samples.c.run == run.id).order_by(samples.c.number)
    if step is None:
        return query
    first, after = first_sample(connection, run, step), first_sample(connection, run, step + 1)
    return query.where(samples.c.number >= first, samples.c.number < after)


def before_step(connection: Connection, run: Run, step: int) -> Record | None:
    """The reading with which the step before ended."""
    number = max(first_sample(connection, run, step) - 1, 1)
    return connection.execute(_SAMPLE, {"run": run.id, "number": number}).first()


def cb_f(battery: Battery, capacity_ah: float, before: Record | None = None) -> float:
    """Voc is the reading `before` the discharge, if that was of a full battery at rest."""
    full_v = full_voltage(battery)
    if before and before.voltage_v and before.current_a is not None:
        resting = abs(before.current_a) < battery.capacity_ah / 200
        if resting and abs(before.voltage_v / full_v - 1) < 0.04:  # higher is a charger, lower is not full
            full_v = before.voltage_v
    return bulk_capacitance(capacity_ah, full_v, battery.end_of_discharge_v)


def full_voltage(battery: Battery) -> float:
    return battery.end_of_discharge_v * FULL_OVER_EMPTY[battery.chemistry]
