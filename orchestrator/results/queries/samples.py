"""Reads a run's samples: one reading, one step's, or all of them in blocks of bounded size."""

import json
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, Select, bindparam, select, text

from orchestrator.model.excitation import Floats
from orchestrator.model.signals import Sensor
from orchestrator.store.runs import Run
from orchestrator.store.tables import samples, sensors

Sample = Row[*tuple[Any, ...]]

COLUMNS = ("time", "elapsed_s", "step", "voltage_v", "current_a", "battery_degc", "chamber_degc")
TIME, ELAPSED, STEP, VOLTAGE, CURRENT, BATTERY, CHAMBER = range(len(COLUMNS))
BLOCK_ROWS = 4000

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

_ROW = struct.Struct(f"{len(COLUMNS)}d")
_NULL = -(2**62)  # stands for NULL, which `struct` cannot pack
_PACKED = [f"ifnull({name}, {_NULL})" if samples.c[name].nullable else name for name in COLUMNS]
_PACK_BLOCK = text(
    f"SELECT count(pack_sample((number - :first) * {_ROW.size}, {', '.join(_PACKED)})) {_IN_BLOCK}"
)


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
    connection: Connection, run: Run, step: int | None = None, sensor_names: Sequence[str] = ()
) -> Iterator[Floats]:
    """Arrays whose columns are COLUMNS and then the named sensors. A missing value is NaN."""
    numbers = _numbers(connection, run, step)
    read = _packed_block if connection.engine.name == "sqlite" else _fetched_block
    for first in numbers[::BLOCK_ROWS]:
        bounds = {"run": run.id, "first": first, "after": min(first + BLOCK_ROWS, numbers.stop)}
        block = read(connection, bounds)
        if sensor_names:
            block = np.hstack([block, _sensor_block(connection, bounds, sensor_names)])
        if len(block):
            yield block


def _fetched_block(connection: Connection, bounds: dict[str, int]) -> Floats:
    values = chain.from_iterable(connection.execute(_BLOCK, bounds).all())
    return np.fromiter(values, float).reshape(-1, len(COLUMNS))


def _packed_block(connection: Connection, bounds: dict[str, int]) -> Floats:
    """SQLite writes each row straight into an array, which takes half the time of fetching it."""
    if (buffer := connection.info.get("sample_buffer")) is None:
        buffer = connection.info["sample_buffer"] = np.empty((BLOCK_ROWS, len(COLUMNS)))
        driver: Any = connection.connection.driver_connection
        driver.create_function("pack_sample", 1 + len(COLUMNS), partial(_ROW.pack_into, buffer.data))
    buffer[:, STEP] = np.nan
    connection.execute(_PACK_BLOCK, bounds).one()
    block: Floats = buffer[~np.isnan(buffer[:, STEP])]
    block[block == _NULL] = np.nan
    return block


def _sensor_block(connection: Connection, bounds: dict[str, int], names: Sequence[str]) -> Floats:
    readings = json.loads(f"[{','.join(connection.scalars(_SENSOR_BLOCK, bounds))}]")
    return np.array([[each.get(name) for each in readings] for name in names], dtype=float).T
