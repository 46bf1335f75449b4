"""What the sections of a report draw on, all from one snapshot of the database."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from sqlalchemy import Connection, Table, select

from orchestrator.model.program import Battery
from orchestrator.results.formatting import counted
from orchestrator.results.health.assessment import Health, assess
from orchestrator.results.queries.history import Record, StepRecord, read_steps
from orchestrator.results.report.timeline import Period, read_gaps
from orchestrator.store.campaigns import program_of
from orchestrator.store.runs import Run
from orchestrator.store.tables import events

T = TypeVar("T")


@dataclass(frozen=True)
class Evidence:
    connection: Connection
    run: Run
    battery: Battery
    health: Health
    steps: list[StepRecord]
    gaps: list[Period]

    @property
    def elapsed_s(self) -> float:
        return float(self.run.state["elapsed_s"]) if self.run.state else 0.0

    def rows(self, table: Table) -> Sequence[Record]:
        return self.connection.execute(
            select(table).filter_by(run=self.run.id).order_by(*table.primary_key)
        ).all()

    def events(self, *kinds: str) -> Sequence[Record]:
        query = select(events).where(events.c.run == self.run.id, events.c.kind.in_(kinds))
        return self.connection.execute(query.order_by(events.c.id)).all()


def gather(connection: Connection, run: Run) -> Evidence:
    battery = program_of(connection, run.id).battery
    steps = list(read_steps(connection, run.id, battery))
    return Evidence(connection, run, battery, assess(connection, run), steps, read_gaps(connection, run))


def step_name(step: StepRecord) -> str:
    return ", ".join(filter(None, (step.kind, step.label, counted(step.counters))))


def spread(items: Sequence[T], most: int) -> list[T]:
    """The first, the last, and evenly spaced ones between."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(len(items), most))]
