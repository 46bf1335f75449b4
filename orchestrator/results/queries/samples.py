"""Reads a run's samples: one reading, one step's, or all of them in blocks of bounded size."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, Select, bindparam, select, text

from orchestrator.errors import Failure
from orchestrator.model.excitation import Floats
from orchestrator.model.signals import Sensor
from orchestrator.results.queries.sqlite_blocks import BLOCK_ROWS, NULL, OPTIONAL, REQUIRED, BlockReader
from orchestrator.store.runs import Run
from orchestrator.store.tables import samples, sensors

Sample = Row[*tuple[Any, ...]]

COLUMNS = (*REQUIRED, *OPTIONAL)
TIME, ELAPSED, STEP, VOLTAGE, CURRENT, BATTERY, CHAMBER = range(len(COLUMNS))

# Samples have no index by step, which would double their size, but are in step order. So this bisects.
_FIRST_SAMPLE = text("""
    WITH RECURSIVE span (low, high) AS (
        SELECT CAST(1 AS BIGINT), CAST(runs.samples AS BIGINT) + 1 FROM runs WHERE id = :run
        UNION ALL
        SELECT CASE WHEN step < :step THEN number + 1 ELSE low END,
               CASE WHEN step < :step THEN high ELSE number END
        FROM span JOIN samples ON run = :run AND number = (low + high) / 2
        WHERE low < high
    )
    SELECT max(low) FROM span""")
_SAMPLE = select(samples).where(samples.c.run == bindparam("run"), samples.c.number == bindparam("number"))
_IN_BLOCK = "FROM samples WHERE run = :run AND number >= :first AND number < :after"
_BLOCK = text(f"SELECT {', '.join(COLUMNS)} {_IN_BLOCK} ORDER BY number")
_SENSOR_BLOCK = text(f"SELECT coalesce(sensors, '{{}}') {_IN_BLOCK} ORDER BY number")


def _first_sample(connection: Connection, run_id: int, step: int) -> int:
    """The number of the first sample of this step or a later one."""
    return int(connection.scalar(_FIRST_SAMPLE, {"run": run_id, "step": step}))


def _numbers(connection: Connection, run: Run, step: int | None) -> range:
    if step is None:
        return range(1, run.samples + 1)
    return range(_first_sample(connection, run.id, step), _first_sample(connection, run.id, step + 1))


def samples_query(connection: Connection, run: Run, step: int | None) -> Select[*tuple[Any, ...]]:
    numbers = _numbers(connection, run, step)
    query = select(*samples.c[COLUMNS]).where(samples.c.run == run.id).order_by(samples.c.number)
    return query.where(samples.c.number >= numbers.start, samples.c.number < numbers.stop)


def last_sample(connection: Connection, run_id: int, step: int) -> Sample | None:
    """The reading with which this step ended."""
    number = max(_first_sample(connection, run_id, step + 1) - 1, 1)
    return connection.execute(_SAMPLE, {"run": run_id, "number": number}).first()


def before_step(connection: Connection, run: Run, step: int) -> Sample | None:
    """The reading with which the step before ended. For the first step, its first reading."""
    return last_sample(connection, run.id, step - 1)


def read_sensors(connection: Connection, run_id: int) -> list[Sensor]:
    """The run's named sensors, with `cell2_v` before `cell10_v`."""
    rows = connection.execute(select(sensors.c.name, sensors.c.kind).filter_by(run=run_id))
    return sorted((Sensor(*row) for row in rows), key=lambda each: (each.kind, len(each.name), each.name))


def read_blocks(
    connection: Connection,
    run: Run,
    step: int | None = None,
    sensor_names: Sequence[str] = (),
    lead_in: int = 0,
) -> Iterator[Floats]:
    """Arrays whose columns are COLUMNS and then the named sensors. A missing value is NaN.

    `lead_in` is how many samples from before the step to include.
    """
    numbers = _numbers(connection, run, step)
    firsts = range(max(numbers.start - lead_in, 1), numbers.stop, BLOCK_ROWS)
    read = _packed_blocks if connection.engine.name == "sqlite" else _fetched_blocks
    for first, block in zip(firsts, read(connection, run.id, firsts), strict=True):
        if sensor_names:
            block = np.hstack(
                [block, _sensor_block(connection, _bounds(run.id, first, firsts), sensor_names)]
            )
        if len(block):
            yield block


def _bounds(run_id: int, first: int, firsts: range) -> dict[str, int]:
    return {"run": run_id, "first": first, "after": min(first + firsts.step, firsts.stop)}


def _fetched_blocks(connection: Connection, run_id: int, firsts: range) -> Iterator[Floats]:
    for first in firsts:
        rows = connection.execute(_BLOCK, _bounds(run_id, first, firsts)).all()
        yield np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(COLUMNS))


def _packed_blocks(connection: Connection, run_id: int, firsts: range) -> Iterator[Floats]:
    if "block_reader" not in connection.info:
        driver: Any = connection.connection.driver_connection
        connection.info["block_reader"] = BlockReader(driver)
    try:
        for packed in connection.info["block_reader"].blocks(connection.engine.url.database, run_id, firsts):
            block = np.frombuffer(packed).reshape(-1, len(COLUMNS))
            block = block.compress(~np.isnan(block[:, STEP]), axis=0)
            block[block == NULL] = np.nan
            yield block
    except sqlite3.Error as error:
        raise Failure(f"{connection.engine.url.database}: cannot read the database: {error}") from None


def _sensor_block(connection: Connection, bounds: dict[str, int], names: Sequence[str]) -> Floats:
    readings = json.loads(f"[{','.join(connection.scalars(_SENSOR_BLOCK, bounds))}]")
    return np.array([[each.get(name) for each in readings] for name in names], dtype=float).T
