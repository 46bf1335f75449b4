"""A run's samples in the Battery Data Format, where positive current charges, as it does here."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import numpy as np
from sqlalchemy import select

from orchestrator.model.excitation import Floats
from orchestrator.model.records import Sample
from orchestrator.results.export.tables import Columns, ExportTable, Selection
from orchestrator.results.queries.history import ROWS_AT_ONCE, StepRecord, read_steps, stream
from orchestrator.results.queries.samples import samples_query
from orchestrator.store.tables import events

# The labels that the released validator, batterydf 0.1.0, knows.
COLUMNS: Columns = {
    "Test Time / s": float,
    "Voltage / V": float,
    "Current / A": float,
    "Unix Time / s": float,
    "Cycle Count / 1": int,
    "Step Count / 1": int,
    "Ambient Temperature / degC": float,
    "Surface Temperature T1 / degC": float,
    "Charging Capacity / Ah": float,
    "Discharging Capacity / Ah": float,
    "Charging Energy / Wh": float,
    "Discharging Energy / Wh": float,
}


def battery_data(chosen: Selection) -> ExportTable:
    """The format has no place to say that data is simulated, but allows a further column."""
    if chosen.run.simulated:
        return ExportTable(COLUMNS | {"Simulated / 1": int}, ((*row, 1) for row in _rows(chosen)))
    return ExportTable(COLUMNS, _rows(chosen))


def _rows(chosen: Selection) -> Iterator[tuple[Any, ...]]:
    connection, run = chosen.connection, chosen.run
    gaps = sorted(connection.scalars(select(events.c.elapsed_s).filter_by(run=run.id, kind="gap")))
    samples = map(tuple, stream(connection, samples_query(connection, run, chosen.step)))
    steps, earlier = read_steps(connection, run.id, chosen.battery), np.zeros(4)
    for number, rows in groupby(samples, itemgetter(2)):
        while (step := next(steps)).step < number:
            earlier += _totals(step)
        for row, moved in _counted(rows, earlier, earlier + _totals(step), gaps):
            unix_s, elapsed_s, _, volts, amps, battery, chamber = row[:7]
            if is_number(volts) and is_number(amps):  # the format requires both
                yield elapsed_s, volts, amps, unix_s, step.cycle_count, number, chamber, battery, *moved
        earlier += _totals(step)


def _counted(
    rows: Iterator[Sample], start: Floats, end: Floats, gaps: Sequence[float]
) -> Iterator[tuple[Sample, list[float]]]:
    """Each sample of a step, with the run's Ah and Wh so far.

    The step's own totals were counted at every poll, so its samples only share them out over time.
    """
    batch = [next(rows)]
    while more := list(islice(rows, ROWS_AT_ONCE)):
        batch = [batch[-1], *more]
        _, elapsed_s, _, volts, amps, _, _ = np.nan_to_num(np.array(batch, dtype=float)).T
        watched = np.diff(np.searchsorted(gaps, elapsed_s)) == 0
        ah = watched * np.diff(elapsed_s) * (amps[:-1] + amps[1:]) / 7200
        wh = ah * (volts[:-1] + volts[1:]) / 2
        moved = np.minimum(
            np.vstack([start, np.column_stack([ah, -ah, wh, -wh]).clip(0)]).cumsum(axis=0), end
        )
        yield from zip(batch[:-1], moved.tolist(), strict=False)
        start = moved[-1]
    yield batch[-1], end.tolist()


def _totals(step: StepRecord) -> Floats:
    return np.array([step.charge_ah, step.discharge_ah, step.charge_wh, step.discharge_wh])


def is_number(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
