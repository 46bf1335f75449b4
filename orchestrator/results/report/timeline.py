"""Samples against time, thinned in bounded memory so that peaks and gaps survive."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from sqlalchemy import Connection, bindparam, select

from orchestrator.model.excitation import Floats
from orchestrator.model.signals import Sensor
from orchestrator.results.report.markup import Html
from orchestrator.results.report.plot import BLUE, GREEN, GREY, ORANGE, Mark, Series, plot, ramp
from orchestrator.store.runs import Run
from orchestrator.store.tables import events, samples

MOST_MARKS = 200
# The title of each kind's plot, and the least that its axis covers.
SENSOR_PLOTS = {
    "cell_voltage": ("Cell voltages, V", 0.05),
    "voltage": ("Other voltmeters, V", 0.05),
    "battery_temperature": ("Other battery thermometers, °C", 2.0),
    "chamber_temperature": ("Other chamber thermometers, °C", 2.0),
}

_ELAPSED = select(samples.c.elapsed_s).filter_by(run=bindparam("run"), number=bindparam("number"))

Period = tuple[float, float]  # in elapsed seconds
TimeUnit = tuple[float, str]  # its length in seconds, and its name


def elapsed_at(connection: Connection, run: Run, number: int) -> float:
    return float(connection.execute(_ELAPSED, {"run": run.id, "number": number}).scalar_one())


def read_gaps(connection: Connection, run: Run, within: Period | None = None) -> list[Period]:
    """From the sample before each gap to the one after it. Its event is dated somewhere between."""
    elapsed_s = partial(elapsed_at, connection, run)
    query = select(events.c.elapsed_s).filter_by(run=run.id, kind="gap").order_by(events.c.id)
    if within:
        query = query.where(events.c.elapsed_s.between(*within))
    gaps = []
    for at in connection.scalars(query).all():
        before = bisect_right(range(1, run.samples + 1), at, key=elapsed_s)
        if 0 < before < run.samples:
            gaps.append((elapsed_s(before), elapsed_s(before + 1)))
    return gaps


def with_breaks(rows: Floats, gaps: Sequence[Period], after_s: float = -np.inf) -> Floats:
    """Adds a row of NaN in each gap between `after_s` and the last row, so that no line crosses it."""
    middles = np.reshape(gaps, (-1, 2)).mean(axis=1)
    middles = middles[(middles > after_s) & (middles <= rows[-1, 0])]
    breaks = np.column_stack([middles, np.full((len(middles), rows.shape[1] - 1), np.nan)])
    return np.insert(rows, np.searchsorted(rows[:, 0], middles), breaks, axis=0)


def thinned(
    blocks: Iterable[Floats], span: Period, gaps: Sequence[Period], buckets: Sequence[int]
) -> list[Floats]:
    """Rows of time and value for each quantity.

    A block's columns are the time and then the quantities. `buckets` has a count for each quantity.
    """
    kept = [[np.empty((0, 2))] for _ in buckets]
    last_s = -np.inf
    for block in blocks:
        rows, last_s = with_breaks(block, gaps, last_s), block[-1, 0]
        for column, (parts, count) in enumerate(zip(kept, buckets, strict=True), 1):
            parts.append(thin(rows[:, [0, column]], span, count))
    return [thin(np.vstack(parts), span, count) for parts, count in zip(kept, buckets, strict=True)]


def thin(points: Floats, span: Period, buckets: int) -> Floats:
    """Keeps the first, lowest, highest and last value of each bucket, and its first and last missing one."""
    points = points[np.argsort(points[:, 0], kind="stable")]
    at, value = points.T
    bucket = ((at - span[0]) / (span[1] - span[0] or 1) * buckets).clip(0, buckets - 1).astype(int)
    group = 2 * bucket + ~np.isfinite(value)
    by_time, by_value = np.argsort(group, kind="stable"), np.lexsort((value, group))
    first = np.flatnonzero(np.diff(group[by_time], prepend=-1))
    ends = np.concatenate([first, first - 1])
    keep = np.union1d(by_time[ends], by_value[ends])
    breaks = keep[~np.isfinite(value[keep])]  # their neighbours are kept, so the line ends at each break
    return np.asarray(points[np.union1d(keep, np.concatenate([breaks - 1, breaks + 1]).clip(0, len(at) - 1))])


def time_unit(span_s: float) -> TimeUnit:
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next((each for each in units if span_s >= 3 * each[0]), (1.0, "seconds"))


def strips(
    traces: Sequence[Floats],
    sensors: Sequence[Sensor],
    span: Period,
    unit: TimeUnit,
    gaps: Sequence[Period],
    moments: Sequence[Mark] = (),
) -> list[Html]:
    """Plots on one time axis. `moments` are in seconds.

    `traces` holds voltage, current, the battery's and the chamber's temperature, and then each sensor.
    """
    unit_s, unit_name = unit
    longest = sorted(gaps, key=lambda gap: gap[0] - gap[1])[:MOST_MARKS]
    marks = [Mark("Gap", "x", start / unit_s, GREY, end / unit_s) for start, end in longest]
    marks += [replace(each, at=each.at / unit_s) for each in moments[-MOST_MARKS:]]
    volts, amps, battery, chamber, *others = ((each / (unit_s, 1)).T for each in traces)
    heat = [Series("Chamber", chamber[0], chamber[1], ORANGE), Series("Battery", battery[0], battery[1])]
    named = dict(zip(sensors, others, strict=True))
    panels = [
        ("Voltage, V", 0.05, [Series("", volts[0], volts[1], BLUE)]),
        ("Current, A", 0.1, [Series("", amps[0], amps[1], GREEN)]),
        ("Temperature, °C", 2.0, [each for each in heat if np.isfinite(each.y).any()]),
        *((title, least, _of_kind(named, kind)) for kind, (title, least) in SENSOR_PLOTS.items()),
    ]
    ends = [each / unit_s for each in span]
    return [
        plot(title, f"{unit_name} since the start", series, marks, least=least, span=ends)
        for title, least, series in panels
    ]


def _of_kind(traces: Mapping[Sensor, Floats], kind: str) -> list[Series]:
    sensors = [each for each in traces if each.kind == kind]
    return [
        Series(each.name, traces[each][0], traces[each][1], colour)
        for each, colour in zip(sensors, ramp(len(sensors)), strict=True)
    ]
