"""Finds the samples of one step, without reading the others."""

from typing import Any

from sqlalchemy import Connection, Select, bindparam, select, text

from orchestrator.results.queries.history import Record
from orchestrator.store.runs import Run
from orchestrator.store.tables import samples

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


def _first_sample(connection: Connection, run: Run, step: int) -> int:
    """The number of the first sample of this step or a later one."""
    return int(connection.scalar(_FIRST_SAMPLE, {"run": run.id, "count": run.samples, "step": step}))


def samples_query(connection: Connection, run: Run, step: int | None) -> Select[*tuple[Any, ...]]:
    names = ("time", "elapsed_s", "step", "voltage_v", "current_a", "battery_degc", "chamber_degc")
    query = select(*samples.c[names]).where(samples.c.run == run.id).order_by(samples.c.number)
    if step is None:
        return query
    first, after = _first_sample(connection, run, step), _first_sample(connection, run, step + 1)
    return query.where(samples.c.number >= first, samples.c.number < after)


def before_step(connection: Connection, run: Run, step: int) -> Record | None:
    """The reading with which the step before ended."""
    number = max(_first_sample(connection, run, step) - 1, 1)
    return connection.execute(_SAMPLE, {"run": run.id, "number": number}).first()
