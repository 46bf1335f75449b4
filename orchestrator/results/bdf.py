"""A run's samples in the Battery Data Format, where positive current charges, as it does here."""

from collections.abc import Iterator
from itertools import chain, groupby, pairwise
from typing import Any

from sqlalchemy import select

from orchestrator.results.history import Done, Record, read_steps, samples_query, stream
from orchestrator.results.tables import Columns, Selection, Sheet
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


def battery_data(chosen: Selection) -> Sheet:
    """The format has no place to say that data is simulated, but allows a further column."""
    if chosen.run.simulated:
        return Sheet(COLUMNS | {"Simulated / 1": int}, ((*row, 1) for row in _rows(chosen)))
    return Sheet(COLUMNS, _rows(chosen))


def _rows(chosen: Selection) -> Iterator[tuple[Any, ...]]:
    connection, run = chosen.connection, chosen.run
    gaps = connection.scalars(select(events.c.elapsed_s).filter_by(run=run.id, kind="gap")).all()
    by_step = groupby(stream(connection, samples_query(connection, run, chosen.step)), lambda row: row.step)
    steps, earlier = read_steps(connection, run.id, chosen.battery), [0.0] * 4
    for number, rows in by_step:
        while (step := next(steps)).step < number:
            earlier = _plus(earlier, _totals(step))
        for row, moved in _moved(rows, step, gaps):
            if row.voltage_v is not None and row.current_a is not None:  # the format requires both
                reading = (row.elapsed_s, row.voltage_v, row.current_a, row.time, step.cycle_count, number)
                yield (*reading, row.chamber_degc, row.battery_degc, *_plus(earlier, moved))
        earlier = _plus(earlier, _totals(step))


def _moved(rows: Iterator[Record], step: Done, gaps: Any) -> Iterator[tuple[Record, list[float]]]:
    """Each sample with the Ah and Wh of its step so far.

    The step's own totals were counted at every poll, so the samples only share them out over time.
    """
    totals, moved = _totals(step), [0.0] * 4
    for row, following in pairwise(chain(rows, [None])):
        assert row is not None
        yield row, moved if following else totals
        if following is None or any(row.elapsed_s <= gap < following.elapsed_s for gap in gaps):
            continue
        hours = (following.elapsed_s - row.elapsed_s) / 3600
        ah = hours * ((row.current_a or 0.0) + (following.current_a or 0.0)) / 2
        wh = ah * ((row.voltage_v or 0.0) + (following.voltage_v or 0.0)) / 2
        more = [ah, 0.0, wh, 0.0] if ah > 0 else [0.0, -ah, 0.0, -wh]
        moved = [min(was + abs(now), most) for was, now, most in zip(moved, more, totals, strict=True)]


def _totals(step: Done) -> list[float]:
    return [step.charge_ah, step.discharge_ah, step.charge_wh, step.discharge_wh]


def _plus(these: list[float], those: list[float]) -> list[float]:
    return [this + that for this, that in zip(these, those, strict=True)]
