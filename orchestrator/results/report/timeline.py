"""Samples against time, thinned in bounded memory so that peaks and gaps survive."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from sqlalchemy import Connection, bindparam, select

from orchestrator.model.excitation import Floats
from orchestrator.results.queries.history import stream
from orchestrator.results.queries.samples import samples_query
from orchestrator.results.report.axes import time_unit
from orchestrator.results.report.markup import Html
from orchestrator.results.report.plot import BLUE, GREEN, GREY, ORANGE, Mark, Series, plot
from orchestrator.store.runs import Run
from orchestrator.store.tables import events, samples

SAMPLED = ("elapsed_s", "voltage_v", "current_a", "battery_degc", "chamber_degc")
ROWS_AT_ONCE = 20_000
MOST_MARKS = 200

Period = tuple[float, float]  # in elapsed seconds


def read_samples(connection: Connection, run: Run, step: int | None = None) -> Iterator[Floats]:
    """Blocks of rows of SAMPLED, with NaN for a missing value."""
    query = samples_query(connection, run, step).with_only_columns(*samples.c[SAMPLED])
    rows = map(tuple, stream(connection, query))
    while block := list(islice(rows, ROWS_AT_ONCE)):
        yield np.array(block, dtype=float)


def read_gaps(connection: Connection, run: Run, since_s: float = 0.0) -> list[Period]:
    """From the sample before each gap to the one after it. Its event is dated somewhere between."""
    sampled = select(samples.c.elapsed_s).filter_by(run=run.id, number=bindparam("number"))

    def elapsed_s(number: int) -> float:
        return float(connection.execute(sampled, {"number": number}).scalar_one())

    gaps = []
    told = select(events.c.elapsed_s).filter_by(run=run.id, kind="gap").where(events.c.elapsed_s >= since_s)
    for at in connection.scalars(told.order_by(events.c.id)).all():
        before = bisect_right(range(1, run.samples + 1), at, key=elapsed_s)
        if 0 < before < run.samples:
            gaps.append((elapsed_s(before), elapsed_s(before + 1)))
    return gaps


def thinned(blocks: Iterable[Floats], span: Period, gaps: Sequence[Period], buckets: int) -> list[Floats]:
    """Rows of time and value for each quantity. A NaN stands in each gap, so that no line crosses it."""
    kept = [
        np.array([((start + end) / 2, np.nan) for start, end in gaps]).reshape(-1, 2) for _ in SAMPLED[1:]
    ]
    for block in blocks:
        kept = [thin(np.vstack([each, block[:, [0, n]]]), span, buckets) for n, each in enumerate(kept, 1)]
    return kept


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
    breaks = keep[~np.isfinite(value[keep])]  # the line runs right up to each
    return np.asarray(points[np.union1d(keep, np.concatenate([breaks - 1, breaks + 1]).clip(0, len(at) - 1))])


def strips(
    traces: Sequence[Floats], span: Period, gaps: Sequence[Period], moments: Sequence[Mark] = ()
) -> list[Html]:
    """Voltage, current and temperature on one time axis. `moments` are in seconds."""
    unit_s, unit = time_unit(span[1] - span[0])
    longest = sorted(gaps, key=lambda gap: gap[0] - gap[1])[:MOST_MARKS]
    marks = [Mark("Gap", "x", start / unit_s, GREY, end / unit_s) for start, end in longest]
    marks += [Mark(each.name, "x", each.at / unit_s, each.colour) for each in moments[-MOST_MARKS:]]
    volts, amps, battery, chamber = ((each[:, 0] / unit_s, each[:, 1]) for each in traces)
    heat = [Series("Chamber", *chamber, ORANGE), Series("Battery", *battery, BLUE)]
    panels = (
        ("Voltage, V", [Series("", *volts, BLUE)], 0.05),
        ("Current, A", [Series("", *amps, GREEN)], 0.1),
        ("Temperature, °C", [each for each in heat if np.isfinite(each.y).any()], 2.0),
    )
    ends = [each / unit_s for each in span]
    return [
        plot(title, f"{unit} since the start", series, marks, least=least, span=ends)
        for title, series, least in panels
    ]
