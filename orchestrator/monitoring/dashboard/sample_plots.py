"""Plots of a run's stored samples, for any period. The work is bounded, however long the run is."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np
from sqlalchemy import Connection, select

from orchestrator.model.excitation import Floats
from orchestrator.model.signals import Sensor
from orchestrator.results.queries.samples import read_sensors
from orchestrator.results.report.markup import Html, tag
from orchestrator.results.report.plot import VERMILION, Mark
from orchestrator.results.report.timeline import Period, elapsed_at, read_gaps, strips, time_unit, with_breaks
from orchestrator.store.runs import Run
from orchestrator.store.tables import events, samples

LATEST_SAMPLES = 1000
MOST_SAMPLES = 3000
# The query of each button. A negative time counts back from the last sample.
WINDOWS = {"Latest": "", "24 hours": "from=-86400", "Whole run": "from=0"}
READ = ("elapsed_s", "voltage_v", "current_a", "battery_degc", "chamber_degc", "sensors")


def plot_holder(run: Run, window: str = "Latest") -> Html:
    """samples.js fills it from `/samples` while it is in view."""
    buttons = (
        tag("button.button", name, type="button", value=query, aria_pressed=str(name == window).lower())
        for name, query in WINDOWS.items()
    )
    return tag(
        "div.samples",
        tag("div.controls.windows", buttons),
        tag("div.strips"),
        data_run=run.id,
        data_simulated="" if run.simulated else None,
    )


def sample_plots(connection: Connection, run: Run, from_s: float | None, to_s: float | None) -> Html:
    """Times are elapsed seconds. With neither, the latest samples are drawn."""
    if not run.samples:
        return tag("div", tag("p.note", "No sample is stored yet."))
    numbers = _numbers(connection, run, from_s, to_s)
    every = math.ceil(len(numbers) / MOST_SAMPLES)
    sensors = read_sensors(connection, run.id)
    rows = _read(connection, run, {*numbers[::every], numbers[-1]}, sensors)
    span = float(rows[0, 0]), float(rows[-1, 0])
    gaps = read_gaps(connection, run, span)
    rows = with_breaks(rows, gaps, span[0])
    traces = [rows[:, [0, column]] for column in range(1, rows.shape[1])]
    # The unit is the same for every period of a run, so that it does not change while the reader zooms.
    unit = time_unit(elapsed_at(connection, run, run.samples))
    plots = strips(traces, sensors, span, unit, gaps, _trips(connection, run, span))
    note = f"All {len(numbers):,} stored samples of this period are drawn."
    if every > 1:
        note = f"One sample in {every:,} is drawn, so a short peak may be missing. Zoom in to see them all."
    return tag("div", tag("div.plots", plots), tag("p.note", note), data_unit_s=unit[0])


def _numbers(connection: Connection, run: Run, from_s: float | None, to_s: float | None) -> range:
    """The samples of the period, and one more on each side so that the lines reach its edges."""
    stored = range(1, run.samples + 1)

    def index_at(elapsed_s: float) -> int:
        return bisect_left(stored, elapsed_s, key=lambda number: elapsed_at(connection, run, number))

    if from_s is None:
        return stored[-LATEST_SAMPLES:]
    if from_s < 0:
        from_s += elapsed_at(connection, run, run.samples)
    last = len(stored) if to_s is None else index_at(max(to_s, from_s))
    return stored[max(index_at(from_s) - 1, 0) : last + 1]


def _read(connection: Connection, run: Run, numbers: set[int], sensors: list[Sensor]) -> Floats:
    query = select(*samples.c[READ]).where(samples.c.run == run.id, samples.c.number.in_(numbers))
    rows: list[list[Any]] = [
        [*main, *((named or {}).get(each.name) for each in sensors)]
        for *main, named in connection.execute(query.order_by(samples.c.number))
    ]
    return np.array(rows, dtype=float)


def _trips(connection: Connection, run: Run, span: Period) -> list[Mark]:
    query = (
        select(events.c.elapsed_s).filter_by(run=run.id, kind="trip").where(events.c.elapsed_s.between(*span))
    )
    return [Mark("Trip", "x", at, VERMILION) for at in connection.scalars(query.order_by(events.c.id))]
