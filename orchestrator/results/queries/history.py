"""A run's steps as they were stored, and what follows from their order: cycles and state of charge."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Engine, Row, Select, select
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.analysis.measure import METHODS
from orchestrator.errors import Failure, reason
from orchestrator.model.program import Battery
from orchestrator.store.database import describe
from orchestrator.store.tables import IN_HAND, steps

AMOUNTS = ("charge_ah", "discharge_ah", "charge_wh", "discharge_wh")
SMALLEST_MOVE = 0.005  # of the rated capacity; a step that moves less neither charges nor discharges
NEARLY_FULL = 0.03
ROWS_AT_ONCE = 2000

Record = Row[*tuple[Any, ...]]


@dataclass(frozen=True, slots=True)
class StepRecord:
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
    valid: bool = True
    reason: str = ""  # why it is not valid
    zero_a: float | None = None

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


def read_steps(connection: Connection, run_id: int, battery: Battery) -> Iterator[StepRecord]:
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
        yield StepRecord(**stored, direction=direction, cycle_count=cycle_count, soc=soc, stood_s=stood_s)
        depth_ah = max(depth_ah - net_ah, 0.0)
        if direction > 0 and row.kind != "set_soc" and depth_ah < NEARLY_FULL * capacity_ah:
            depth_ah = 0.0  # or a meter's error would add up from cycle to cycle
        stood_s = 0.0 if direction or "charge" in row.kind else stood_s + row.duration_s
        if row.capacity_ah and not row.flags:
            capacity_ah = row.capacity_ah
