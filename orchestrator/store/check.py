"""A full check of a database: its file, and that every run's records can be read and are all there."""

from collections.abc import Iterator

from sqlalchemy import Connection, Engine, func, select
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.errors import Failure, reason
from orchestrator.store import campaigns, tables
from orchestrator.store.captures import read_captures
from orchestrator.store.integrity import damage
from orchestrator.store.runs import Run


def find_problems(engine: Engine) -> list[str]:
    """Changes nothing. Runs may go on meanwhile."""
    with engine.connect() as connection:
        try:
            if found := damage(connection, thorough=True):
                return [f"the file is damaged: {found}"]
            runs = connection.execute(select(tables.runs).order_by(tables.runs.c.id)).all()
            return [f"run {run.id}: {each}" for run in runs for each in _problems_of(connection, run)]
        except (SQLAlchemyError, ValueError) as error:
            return [f"it cannot be read: {reason(error)}"]


def _problems_of(connection: Connection, run: Run) -> Iterator[str]:
    samples, steps, captures = tables.samples, tables.steps, tables.captures
    stored = select(func.count()).where(samples.c.run == run.id, samples.c.number <= run.samples)
    if missing := run.samples - connection.scalar(stored):
        yield f"{missing} of its {run.samples} samples are missing"
    begun = (run.state or {}).get("steps", 0)
    stored = select(func.count()).where(steps.c.run == run.id, steps.c.step <= begun)
    if missing := begun - connection.scalar(stored):
        yield f"{missing} of its {begun} steps are missing"
    try:
        campaigns.program_of(connection, run.id)
    except Failure as error:
        yield f"its stored campaign cannot be read: {reason(error)}"
    for step in connection.scalars(select(captures.c.step).filter_by(run=run.id).distinct()).all():
        try:
            read_captures(connection, run.id, step)
        except Failure as error:
            yield str(error)
