"""What is stored about one run, as one connection sees it. Each part is read once, when it is first used."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from sqlalchemy import Connection, Table, select

from orchestrator.analysis.spectrum import Spectrum
from orchestrator.model.excitation import Floats
from orchestrator.model.program import Battery, Program
from orchestrator.model.signals import Sensor
from orchestrator.results.queries.history import Record, StepRecord, read_steps
from orchestrator.results.queries.measurements import StoredMeasurement, read_measured, read_spectra
from orchestrator.results.queries.samples import COLUMNS, last_sample, read_blocks, read_sensors
from orchestrator.store.campaigns import program_of
from orchestrator.store.runs import Run
from orchestrator.store.tables import events


@dataclass(frozen=True)
class EndReading:
    """The reading with which a step ended. A missing value is NaN."""

    elapsed_s: float
    voltage_v: float
    current_a: float
    battery_degc: float

    @property
    def degc(self) -> float | None:
        return self.battery_degc if math.isfinite(self.battery_degc) else None


@dataclass(frozen=True)
class RunData:
    connection: Connection
    run: Run
    _ends: dict[int, EndReading] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def program(self) -> Program:
        return program_of(self.connection, self.run.id)

    @property
    def battery(self) -> Battery:
        return self.program.battery

    @cached_property
    def steps(self) -> list[StepRecord]:
        """All that have begun."""
        return read_steps(self.connection, self.run.id, self.battery)

    @cached_property
    def ended(self) -> list[StepRecord]:
        """The steps that results are worked out from."""
        return [each for each in self.steps if each.ended]

    @cached_property
    def measured(self) -> dict[int, StoredMeasurement]:
        """By step."""
        return read_measured(self.connection, self.run.id, self.ended)

    @cached_property
    def spectra(self) -> dict[int, Spectrum]:
        """By step."""
        return read_spectra(self.connection, self.run.id)

    @cached_property
    def sensors(self) -> list[Sensor]:
        return read_sensors(self.connection, self.run.id)

    @property
    def elapsed_s(self) -> float:
        return float(self.run.state["elapsed_s"]) if self.run.state else 0.0

    def end_of(self, step: int) -> EndReading:
        """With step 0, the run's first reading."""
        if step not in self._ends:
            row = last_sample(self.connection, self.run.id, step)
            values = (row.elapsed_s, row.voltage_v, row.current_a, row.battery_degc) if row else [None] * 4
            self._ends[step] = EndReading(*np.array(values, dtype=float).tolist())
        return self._ends[step]

    def samples_of(self, step: int, lead_in: int = 0) -> Floats:
        """Rows of `samples.COLUMNS`, after `lead_in` rows from before the step."""
        blocks = read_blocks(self.connection, self.run, step, lead_in=lead_in)
        return np.vstack([np.empty((0, len(COLUMNS))), *blocks])

    def rows(self, table: Table) -> Sequence[Record]:
        query = select(table).filter_by(run=self.run.id).order_by(*table.primary_key)
        return self.connection.execute(query).all()

    def events(self, *kinds: str) -> Sequence[Record]:
        query = select(events).where(events.c.run == self.run.id, events.c.kind.in_(kinds))
        return self.connection.execute(query.order_by(events.c.id)).all()
