"""Putting the rows of a log in time order, whatever its clock did."""

import numpy as np
from numpy.typing import NDArray

from orchestrator.importers.source import ParsedTable
from orchestrator.importers.spelling import CALENDAR_S

DAY_S = 86400


def put_in_order(table: ParsedTable) -> None:
    """Sort rows that are only out of order. Where the clock itself went back, sorting would shuffle two
    stretches of the test together, so the later one is joined on instead."""
    if len(_steps_back(table)):
        _reverse_if_newest_first(table)
        if _restarts_at_each_step(table):
            _join_steps(table)
        else:
            _mend_leaps_back(table)
    if len(back := _steps_back(table)):
        table.source.notes.append(f"Time steps back {table.where(back)}: the rows were sorted.")
        table.take(np.argsort(table.values["time"], kind="stable"))
    _note_summer_time(table)


def _steps_back(table: ParsedTable, by_s: float = 0) -> NDArray[np.intp]:
    """The rows whose time is earlier than that of the row before."""
    return np.flatnonzero(np.diff(table.values["time"]) < -by_s) + 1


def _usual_step(table: ParsedTable) -> float:
    time = table.values["time"]
    stride = 1 + len(time) // 100_001
    step = np.abs(time[1::stride] - time[:-1:stride])
    return float(np.median(step[step > 0])) if step.any() else 0.0


def _reverse_if_newest_first(table: ParsedTable) -> None:
    time = table.values["time"]
    if (time[1:] < time[:-1]).sum() > 9 * (time[1:] > time[:-1]).sum():
        table.source.notes.append("The newest row comes first: the order was reversed.")
        table.take(np.arange(len(time))[::-1])


def _restarts_at_each_step(table: ParsedTable) -> bool:
    """Whether time goes back again and again, and nearly always to within one row of zero."""
    time, voltage, back = table.values["time"], table.values["voltage"], _steps_back(table)
    if not 2 <= len(back) < 0.45 * len(time):
        return False
    next_step = time[np.minimum(back + 1, len(time) - 1)] - time[back]
    to_zero = (time[back] >= 0) & (time[back] <= 1.5 * np.maximum(next_step, _usual_step(table)))
    pasted_again = np.array_equal(voltage[back[0] :], voltage[: -back[0]])
    return bool(to_zero.mean() >= 0.9 and not pasted_again)


def _join_steps(table: ParsedTable) -> None:
    time, restarts = table.values["time"], _steps_back(table)
    earlier_steps = np.zeros(len(time))
    earlier_steps[restarts] = time[restarts - 1]
    time += np.cumsum(earlier_steps, out=earlier_steps)
    table.source.notes.append(
        f"Time restarts from zero {table.where(restarts)}: it was taken as the time within each step."
    )


def _mend_leaps_back(table: ParsedTable) -> None:
    """Deal with rows that were pasted twice, lone wrong times, and a clock that was reset."""
    usual = _usual_step(table)
    if not len(_steps_back(table, 3 * usual)) or len(_steps_back(table)) >= 0.3 * (len(table.lines) - 1):
        return
    table.drop_repeats(["voltage", "current", "time"])
    table.drop(_astray(table.values["time"], 3 * usual), "a time far from its neighbours'")
    _join_restarts(table, usual)


def _astray(time: NDArray[np.float64], by_s: float) -> NDArray[np.bool_]:
    before, here, after = time[:-2], time[1:-1], time[2:]
    astray = np.zeros(len(time), bool)
    astray[1:-1] = (before <= after) & ((here < before - by_s) | (here > after + by_s))
    return astray


def _join_restarts(table: ParsedTable, usual: float) -> None:
    time, restarts = table.values["time"], _steps_back(table, 3 * usual)
    leap = time[restarts] - time[restarts - 1]
    starts = np.append(0, restarts)
    low, high = np.minimum.reduceat(time, starts), np.maximum.reduceat(time, starts)
    order = np.argsort(low)
    midnight = (time.max() < DAY_S) & (leap < 10 * usual - DAY_S)
    if not midnight.any() and (low[order][1:] >= high[order][:-1]).all():
        return  # whole stretches that were pasted in the wrong order
    # A timer that restarts from zero shows how long ago it did. For other clocks, take the usual step.
    passed = np.where((time[restarts] >= 0) & (time[restarts] <= usual), time[restarts], usual)
    shift = np.zeros(len(time))
    shift[restarts] = np.where(midnight, DAY_S, passed - leap)
    time += np.cumsum(shift, out=shift)
    table.source.notes.append(
        f"The clock restarts or is put back {table.where(restarts)}:"
        " the rows were kept in the file's order, and time carried on."
    )


def _note_summer_time(table: ParsedTable) -> None:
    """A clock that is put forward cannot be told from an hour's silence, so the user must judge."""
    time = table.values["time"]
    if time[0] < CALENDAR_S:
        return
    usual = _usual_step(table)
    if len(leaps := np.flatnonzero(np.abs(np.diff(time) - usual - 3600) <= min(usual / 2, 60))):
        table.source.notes.append(
            f"Time leaps by just an hour {table.where(leaps + 1)}, and the hour was counted. If the clock"
            " was put forward there, give the stamps their UTC offset, or use a column of elapsed time."
        )
