"""A log of time, voltage and current, in time order and with positive current charging."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.capacity import Log, positive_charges
from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.importers.table import read_table

LOG = ("time", "voltage", "current")
CALENDAR_S = 5e8  # a later time is a date, and not the time since a test began
# Headings of the Battery Data Format, which fixes the sign.
_BDF_CURRENT = ("Current / A", "current_ampere")


def read_log(path: Path, hints: Hints, temperature: bool = False) -> tuple[Log, SourceFile]:
    """Time is counted from the first row."""
    table = read_table(path, [LOG], ["state", "temperature"] if temperature else ["state"], hints)
    table.require(3)
    _check_plausible(table, path)
    _put_in_order(table)
    table.require(3)
    time, voltage, current = (table.values[quantity] for quantity in LOG)
    if time[-1] == time[0]:
        raise table.source.refusal("time never advances; name the right column with --column time=HEADING")
    _note_summer_time(table)
    if np.median(voltage) < 0:
        table.source.notes.append(
            "The voltage is negative. If the leads were swapped, give --unit voltage=-V."
        )
    state = table.values.get("state", np.zeros(1))
    if (state < 0).any() and (state > 0).any() and (current[state != 0] >= 0).all():
        current, sign = current * state, ("both", "the state column tells which")
    else:
        table.source.columns.pop("state", None)
        sign = _sign(table, hints.positive, path)
        current = -current if sign[0] == "discharge" else current
    table.source.positive, table.source.positive_basis = sign
    degc = table.values.get("temperature", np.full(1, np.nan))
    known = np.isfinite(degc)
    filled = np.interp(time, time[known], degc[known]) if known.any() else None
    return Log(time - time[0], voltage, current, filled), table.source


def _check_plausible(table: ParsedTable, path: Path) -> None:
    """Refuse where what was assumed of the columns or their units is probably wrong."""
    source, time, voltage = table.source, table.values["time"], table.values["voltage"]
    if ".tvi" in path.name.lower() and table.guessed:
        source.assumed_units.clear()  # the format fixes them
        return
    step = np.diff(time)
    wanders = min((step < 0).mean(), (step > 0).mean()) > 0.1
    table.doubt_order(bool(wanders or np.quantile(voltage, 0.05) < 0.1))
    middle = np.median(time)
    doubts = {
        ("time", "spreadsheet dates", "d"): 3e4 < middle < 7e4
        and np.ptp(time) < 2e3
        and np.median(step) < 0.05,
        ("time", "milliseconds", "ms"): middle > 1e11,
        ("voltage", "millivolts", "mV"): np.median(voltage) > 1000,
    }
    for (quantity, likeness, unit), doubtful in doubts.items():
        if doubtful and quantity in source.assumed_units:
            raise source.refusal(
                f"the {quantity} has no unit and looks like {likeness};"
                f" give --unit {quantity}={unit}, or --unit {quantity}={source.units[quantity]}"
            )


def _sign(table: ParsedTable, stated: str | None, path: Path) -> tuple[str, str]:
    """What positive current does in the file, and how that is known."""
    charges = positive_charges(table.values["voltage"], table.values["current"])
    seen = None if charges is None else "charge" if charges else "discharge"
    by_format = ".tvi" in path.name.lower() or table.source.columns["current"] in _BDF_CURRENT
    expected = stated or ("charge" if by_format else None)
    if seen and expected and seen != expected:
        against = "--positive" if stated else "the file's format"
        table.source.notes.append(f"The voltage says that positive is {seen}, against {against}.")
    if stated:
        return (stated, "stated")
    if seen:
        return (seen, "inferred from the voltage")
    if by_format:
        return ("charge", "fixed by the file's format")
    if not table.values["current"].any():
        raise table.source.refusal("the current is zero in every row")
    raise table.source.refusal(
        "the voltage does not show the sign of the current; give --positive charge or --positive discharge"
    )


def _put_in_order(table: ParsedTable) -> None:
    """Sort rows that are only out of order. Where the clock itself went back, sorting would shuffle two
    stretches of the test together, so the later one is joined on instead."""
    notes, step = table.source.notes, np.diff(table.values["time"])
    if not (step < 0).any():
        return
    if (step < 0).sum() > 9 * (step > 0).sum():
        notes.append("The newest row comes first: the order was reversed.")
        table.take(np.arange(len(table.lines))[::-1])
        step = -step[::-1]
    usual = float(np.median(np.abs(step[step != 0])))
    if (step < -3 * usual).any() and (step < 0).mean() < 0.3:
        _, first = np.unique(np.column_stack([table.values[q] for q in LOG]), axis=0, return_index=True)
        table.drop(~np.isin(np.arange(len(table.lines)), first), "the same as an earlier row")
        time = table.values["time"]
        before, here, after = time[:-2], time[1:-1], time[2:]
        astray = (before <= after) & ((here < before - 3 * usual) | (here > after + 3 * usual))
        table.drop(
            np.isin(np.arange(len(time)), np.flatnonzero(astray) + 1), "a time far from its neighbours'"
        )
        _join_restarts(table, usual)
    time = table.values["time"]
    if len(back := np.flatnonzero(np.diff(time) < 0)):
        notes.append(f"Time steps back {_where(table, back + 1)}: the rows were sorted.")
        table.take(np.argsort(time, kind="stable"))


def _join_restarts(table: ParsedTable, usual: float) -> None:
    time = table.values["time"]
    step = np.diff(time, prepend=time[0])
    restarts = np.flatnonzero(step < -3 * usual)
    starts = np.append(0, restarts)
    low, high = np.minimum.reduceat(time, starts), np.maximum.reduceat(time, starts)
    order = np.argsort(low)
    midnight = (time.max() < 86400) & (step[restarts] < 10 * usual - 86400)
    if not midnight.any() and (low[order][1:] >= high[order][:-1]).all():
        return  # whole stretches that were pasted in the wrong order
    # A timer that restarts from zero shows the time since it did; other clocks show nothing.
    lost = np.where((time[restarts] >= 0) & (time[restarts] <= usual), time[restarts], usual)
    step[restarts] = np.where(midnight, step[restarts] + 86400, lost)
    table.values["time"] = time[0] + step.cumsum()
    table.source.notes.append(
        f"The clock restarts or is put back {_where(table, restarts)}:"
        " the rows were kept in the file's order, and time carried on."
    )


def _note_summer_time(table: ParsedTable) -> None:
    """A clock that is put forward cannot be told from an hour's silence, so the user must judge."""
    time = table.values["time"]
    step = np.diff(time)
    usual = float(np.median(step))
    leaps = np.flatnonzero(np.abs(step - usual - 3600) <= min(usual / 2, 60))
    if time[0] > CALENDAR_S and len(leaps):
        table.source.notes.append(
            f"Time leaps by just an hour {_where(table, leaps + 1)}, and the hour was counted. If the clock"
            " was put forward there, give the stamps their UTC offset, or use a column of elapsed time."
        )


def _where(table: ParsedTable, rows: NDArray[np.intp]) -> str:
    often = f"{len(rows)} times, first " * (len(rows) > 1)
    return f"{often}at line {table.lines[rows[0]]}"
