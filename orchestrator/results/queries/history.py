"""A run's steps as they were stored, and what follows from their order: cycles and state of charge."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Engine, Row, Select, select
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.engine.verdict import AT_FULL_VOLTAGE, REACHED_END_VOLTAGE, TAPERED_C_RATE
from orchestrator.errors import Failure, reason
from orchestrator.model.program import Battery
from orchestrator.results.queries.cycle_counts import Movement, count_cycles
from orchestrator.results.queries.samples import last_sample
from orchestrator.store.database import describe
from orchestrator.store.tables import IN_HAND, captures, steps

AMOUNTS = ("charge_ah", "discharge_ah", "charge_wh", "discharge_wh")
EMPTY_ENDS = (*REACHED_END_VOLTAGE, "current_below")  # the last ends a CC-CV discharge
SMALLEST_MOVE = 0.005  # of the rated capacity; a step that moves less neither charges nor discharges
LONGEST_PULSE_S = 125.0  # two minutes, and a late poll
SHORTEST_DISCHARGE_S = 30.0  # a shorter one is a pulse, even if it reached the end voltage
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
    valid: bool
    reason: str  # why it is not valid
    zero_a: float | None
    direction: int  # 1 if it charged, -1 if it discharged; 0 for a rest, a pulse or a measurement
    cycle_count: int  # see `cycle_counts`
    in_cycle: bool  # false outside the cycles, as in a reference test between two passes of the cycle loop
    soc: float  # as it began, counted from the last full charge; the run is taken to begin full
    end_soc: float
    stood_s: float  # as it began, since the battery last charged or discharged

    @property
    def ended(self) -> bool:
        return self.ended_by not in IN_HAND

    @property
    def current_a(self) -> float:
        """The mean."""
        return 3600 * (self.charge_ah - self.discharge_ah) / self.duration_s if self.duration_s else 0.0

    @property
    def emptied(self) -> bool:
        """Whether it discharged the battery to an end voltage."""
        return self.direction < 0 and self.ended_by in EMPTY_ENDS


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


def read_steps(connection: Connection, run_id: int, battery: Battery) -> list[StepRecord]:
    rows = connection.execute(select(steps).filter_by(run=run_id).order_by(steps.c.step)).all()
    measured = set(connection.scalars(select(captures.c.step).filter_by(run=run_id).distinct()))
    directions = [0 if row.step in measured else _direction(row, battery) for row in rows]
    cycles = count_cycles([Movement(row.counters, way) for row, way in zip(rows, directions, strict=True)])
    records = []
    depth_ah, capacity_ah, stood_s = 0.0, battery.capacity_ah, 0.0
    for row, direction, (cycle_count, in_cycle) in zip(rows, directions, cycles, strict=True):
        soc = max(1 - depth_ah / capacity_ah, 0.0)
        depth_ah = max(depth_ah + row.discharge_ah - row.charge_ah, 0.0)
        if direction > 0 and _has_filled(connection, row, battery, depth_ah / capacity_ah):
            depth_ah = 0.0  # or a meter's error would add up from cycle to cycle
        if row.capacity_ah and row.valid:
            capacity_ah = row.capacity_ah
        stored: dict[str, Any] = row._asdict() | {"flags": tuple(row.flags.split())}
        del stored["run"]
        records.append(
            StepRecord(
                **stored,
                direction=direction,
                cycle_count=cycle_count,
                in_cycle=in_cycle,
                soc=soc,
                end_soc=max(1 - depth_ah / capacity_ah, 0.0),
                stood_s=stood_s,
            )
        )
        stood_s = 0.0 if direction or "charge" in row.kind else stood_s + row.duration_s
    return records


def _direction(row: Record, battery: Battery) -> int:
    net_ah = row.charge_ah - row.discharge_ah
    longest_pulse_s = SHORTEST_DISCHARGE_S if row.ended_by in EMPTY_ENDS else LONGEST_PULSE_S
    if abs(net_ah) <= SMALLEST_MOVE * battery.capacity_ah or row.duration_s <= longest_pulse_s:
        return 0
    return 1 if net_ah > 0 else -1


def _has_filled(connection: Connection, charge: Record, battery: Battery, depth: float) -> bool:
    """`depth` is the share of the capacity that, by the count, is still missing after the charge."""
    if charge.kind == "set_soc" or not charge.valid:
        return False
    return depth < NEARLY_FULL or _has_tapered(connection, charge, battery)


def _has_tapered(connection: Connection, charge: Record, battery: Battery) -> bool:
    """Whether it ended at the battery's charging voltage, with its current falling.

    This is `engine.verdict.update_fullness`, as far as the stored step shows it.
    """
    charging_v = battery.float_v or battery.bulk_v
    end = last_sample(connection, charge.run, charge.step)
    if end is None or end.voltage_v is None or end.current_a is None:
        return False
    if charging_v and end.voltage_v < AT_FULL_VOLTAGE * charging_v:
        return False
    mean_a = 3600 * charge.charge_ah / charge.duration_s
    tapered_a = min(TAPERED_C_RATE * battery.capacity_ah, 0.8 * mean_a)
    return bool(charge.ended_by == "current_below" or end.current_a < tapered_a)
