"""How capacity and the circuit's parameters move from group to group."""

from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.results.derived.trend_table import trend_columns
from orchestrator.results.formatting import cell, remarks
from orchestrator.results.health.assessment import END_OF_LIFE_SOH, Health
from orchestrator.results.health.discharges import from_full
from orchestrator.results.report.evidence import Evidence
from orchestrator.results.report.markup import SHORT_TABLE, Html, fold, table, tag
from orchestrator.results.report.plot import BLUE, GREEN, GREY, INK, ORANGE, VERMILION, Mark, Series, plot
from orchestrator.results.report.timeline import thin
from orchestrator.results.tabular import Shown, shown_quantity, written

BUCKETS = 400
LEAST_TREND = 0.1  # of the value, that an axis covers; or noise would look like aging
LEAST_VOLTAGE_TREND = 0.005


def capacity(found: Evidence) -> Iterator[Html]:
    health = found.health
    doubtful = [
        (each.cycle_count, each.capacity_ah)
        for each in found.ended
        if each.capacity_ah is not None and not each.valid
    ]
    if health.fade and len(health.fade) + len(doubtful) > 1:
        yield tag("div.large", _fade(health, doubtful))
    if small := [each for each in _by_cycle(found) if each]:
        yield tag("div.plots", small)
    rows = [
        (
            each.name,
            str(each.cycle_count),
            cell(each.capacity_ah),
            cell(each.soh, 100),
            cell(each.cb_f),
            cell(each.discharge_ah),
            cell(each.discharge_wh),
            cell(each.coulombic_efficiency, 100),
            remarks(each.flags, each.valid, each.reason),
        )
        for each in health.groups
        if each.capacity_ah is not None
    ]
    if rows:
        header = (
            "",
            "Cycle",
            "Capacity, Ah",
            "Of rated, %",
            "Cb, F",
            "Out, Ah",
            "Out, Wh",
            "Efficiency, %",
            "Flags",
        )
        yield fold("Each group in figures", table(header, rows, words=1), opened=len(rows) <= SHORT_TABLE)


def _fade(health: Health, doubtful: Sequence[tuple[int, float]]) -> Html:
    life, series = health.end_of_life, []
    ahead = [
        (p.cycle, p.capacity_ah, p.low_ah, p.high_ah)
        for p in life.curve
        if p.cycle > health.fade[-1][0] - 0.5
    ]
    if ahead and life.end_of_life_cycle is not None and not life.observed:
        cycle, middle, low, high = np.array(ahead).T
        series += [
            Series("Forecast", cycle, middle, BLUE),
            Series("90 % band", [*cycle, *cycle[::-1]], [*low, *high[::-1]], BLUE, "band"),
        ]
    measured = _points("Measured", health.fade, INK)
    series += [Series("", measured.x, measured.y, GREY), measured]
    if doubtful:
        series.append(_points("Doubtful, not used", doubtful, ORANGE))
    marks = [Mark(f"End of life, {END_OF_LIFE_SOH:.0%}", "y", health.end_of_life_ah, GREY)]
    if onset := health.onset:
        marks.append(
            Mark("Onset of failure", "x", health.groups[onset.group_count - 1].cycle_count, VERMILION)
        )
    return plot("Capacity, Ah", "cycle", series, marks, scale="count")


def _points(name: str, pairs: Sequence[tuple[float, float]], colour: str) -> Series:
    points = np.array(pairs, dtype=float)
    x, y = thin(points, (points[0, 0], points[-1, 0]), BUCKETS).T
    return Series(name, x, y, colour, "dots" if len(pairs) <= 60 else "specks")


def _by_cycle(found: Evidence) -> Iterator[Html]:
    cycles = found.health.cycles
    if len(cycles) > 2:
        out = _points("", [(each.cycle_count, each.discharge_ah) for each in cycles], BLUE)
        yield plot("Discharged in each cycle, Ah", "cycle", [out], scale="count")
        if shares := [
            (each.cycle_count, 100 * share) for each in cycles if (share := each.coulombic_efficiency)
        ]:
            series = [_points("", shares, GREEN)]
            yield plot("Coulombic efficiency, %", "cycle", series, scale="count", least=2)
    if found.health.peukert_exponent is not None:
        full = from_full(found.steps)
        rates = Series(
            "", [-each.current_a for each in full], [each.discharge_ah for each in full], BLUE, "dots"
        )
        yield plot("Capacity by rate, Ah", "discharge current, A", [rates], scale="log-x")


def trends(found: Evidence) -> Iterator[Html]:
    health, trend = found.health, found.health.trend
    if trend is None or len(trend.points) < 2:
        return
    at = [each.group_count for each in trend.points]
    columns = trend_columns(health, trend)
    marks = [Mark("", "x", health.onset.group_count, VERMILION)] if health.onset else []
    circuit = f" The circuit is {trend.circuit}." if trend.circuit else " No circuit fits it."
    yield tag(
        "p",
        f"One measurement ({trend.label}, {trend.mode}), followed from group to group. {trend.verdict}",
        " The dashed line marks that group." if marks else "",
        circuit if trend.mode != "pulse" else "",
        " A value that the data does not determine is left out. Wide ranges are on a logarithmic scale.",
    )
    errors = {
        shown_quantity(each): [point.stderr.get(each.name) for point in trend.points]
        for each in trend.columns
    }
    plots = (_trend(shown, at, values, errors.get(shown), marks) for shown, values in columns.items())
    yield tag("div.plots", plots)
    rows = [
        [health.groups[number - 1].name, *map(written, values, columns)]
        for number, *values in zip(at, *columns.values(), strict=True)
    ]
    yield fold("The trends in figures", table(["", *(each.caption for each in columns)], rows))


def _trend(
    shown: Shown,
    at: Sequence[int],
    values: Sequence[float | None],
    stderr: Sequence[float | None] | None,
    marks: Sequence[Mark],
) -> Html:
    y = shown.scale * np.array(values, dtype=float)
    series = [Series("", at, y), Series("", at, y, BLUE, "dots")]
    if stderr and any(stderr):  # each bar is a line of its own, so a NaN follows it
        bars = y[:, None] + shown.scale * np.outer(np.array(stderr, dtype=float), (-1, 1, np.nan))
        series.append(Series("± standard error", np.repeat(at, 3), bars.ravel(), GREY))
    least = LEAST_VOLTAGE_TREND if shown.caption.endswith(", V") else LEAST_TREND
    largest = np.fmax.reduce(abs(y), initial=0.0)
    return plot(shown.caption, "group", series, marks, scale="count-log", least=least * largest, span=at)
