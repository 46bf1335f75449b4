"""The instrument's own count of charge, as a check on ours."""

import numpy as np

from orchestrator.analysis.capacity import HalfCycle, Log
from orchestrator.importers.columns import QUANTITIES
from orchestrator.importers.source import ParsedTable
from orchestrator.model.excitation import Floats

COUNTERS = ("charge_counter", "discharge_counter", "counter")
# A count that differs from ours by one of these factors shows that an assumed unit is wrong.
_UNITS_SHOWN = (("time", "min"), ("time", "h"), ("time", "d"), ("current", "mA"))
_BLOCK = 100_000  # rows worked on at once


def counted_by_row(table: ParsedTable) -> Floats | None:
    """The Ah that the instrument counted since the row before, unsigned. None if it has no usable counter.

    The table's time or current is rescaled if its unit was assumed, and the counter shows another.
    """
    usable = [name for name in COUNTERS if name in table.values and _counts(table, name)]
    chosen = usable[:2] if usable[:2] == list(COUNTERS[:2]) else usable[-1:]
    for name in COUNTERS:
        if name not in chosen:
            table.forget(name)
    if not chosen:
        return None
    _settle_units(table, chosen)
    counted = _to_increments(table, chosen[0])
    for name in chosen[1:]:
        counted += _to_increments(table, name)
    return counted


def counted_ah(log: Log, counted: Floats, half: HalfCycle) -> float | None:
    """What the instrument counted during one charge or discharge."""
    first, end = np.searchsorted(log.time_s, half.start_s), np.searchsorted(log.time_s, half.end_s, "right")
    signs = np.sign(log.current_a[first:end]) * (1 if half.charging else -1)
    signs[: np.argmax(signs > 0)] = 0  # the rows of the steps before and after may have the same times
    signs[len(signs) - np.argmax(signs[::-1] > 0) :] = 0
    return float(signs @ counted[first:end]) or None


def _counts(table: ParsedTable, name: str) -> bool:
    """False for a column that only states a capacity, such as the cell's rating or each cycle's result."""
    counter = table.values[name]
    if (missing := np.isnan(counter)).any():
        if missing.mean() > 0.9:
            return False
        counter[:] = np.nan_to_num(counter[np.maximum.accumulate(np.arange(len(counter)) * ~missing)])
    moves = counter[1:] != counter[:-1]
    return bool(moves.sum() >= 3 and (moves.mean() > 0.02 or moves.sum() > 2000))


def _ours_ah(table: ParsedTable, rows: slice) -> Floats:
    size = np.abs(table.values["current"][rows])
    return np.asarray((size[:-1] + size[1:]) / 2 * np.diff(table.values["time"][rows]) / 3600)


def _ratio(table: ParsedTable, name: str) -> float:
    """The count over ours, in the first stretch of rows in which the counter climbs."""
    counter = table.values[name]
    start = int(np.argmax(counter[1:] != counter[:-1]))
    rows = slice(start, start + _BLOCK)
    rise, ours = np.diff(np.abs(counter[rows])), _ours_ah(table, rows)
    climbing = (rise > 0) & (ours > 0)
    if not (climbing[1:] & climbing[:-1]).any():
        return 1.0  # a counter with few digits moves only now and then, and by more than one row's charge
    return float(np.median(rise[climbing] / ours[climbing]))


def _settle_units(table: ParsedTable, chosen: list[str]) -> None:
    source, ratio = table.source, _ratio(table, chosen[0])
    if chosen[0] in source.assumed_units and abs(ratio / 1000 - 1) < 0.02:
        for name in chosen:
            table.values[name] /= 1000
            source.units[name] = "mAh"
    for quantity, unit in _UNITS_SHOWN:
        factor = QUANTITIES[quantity].units[unit]
        if quantity in source.assumed_units and abs(ratio / factor - 1) < 0.02:
            table.values[quantity] *= factor
            source.settle_unit(quantity, unit, f"the counter '{source.columns[chosen[0]]}'")
    source.assumed_units = [each for each in source.assumed_units if each not in chosen]


def _to_increments(table: ParsedTable, name: str) -> Floats:
    """Turn a counter into what it added at each row, in place. One that falls has either restarted from
    zero or is counting net charge: whichever agrees better with the current is taken."""
    counter = table.values.pop(name)
    for end in range(len(counter), 1, -_BLOCK):
        rows = slice(max(end - _BLOCK - 1, 0), end)
        now, before, ours = counter[rows][1:], counter[rows][:-1], _ours_ah(table, rows)
        change, size = np.abs(now - before), np.abs(now)
        fell = (size < np.abs(before)) | (now * before < 0)
        now[:] = np.where(fell & (np.abs(size - ours) < np.abs(change - ours)), size, change)
    counter[0] = 0
    return counter
