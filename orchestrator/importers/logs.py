"""A log of time, voltage and current, in time order and with positive current charging."""

from pathlib import Path

import numpy as np

from orchestrator.analysis.capacity import MOST_JUDGED, Log
from orchestrator.importers.counters import COUNTERS, counted_by_row
from orchestrator.importers.signs import sign_current
from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.importers.table import read_table
from orchestrator.importers.timeline import put_in_order
from orchestrator.model.excitation import Floats

LOG = ("time", "voltage", "current")
# Headings of the Battery Data Format, which fixes the sign.
_BDF_CURRENT = ("Current / A", "current_ampere")


def read_log(path: Path, hints: Hints, temperature: bool = False) -> tuple[Log, SourceFile]:
    """Time is counted from the first row."""
    log, source, _ = read_counted_log(path, hints, temperature)
    return log, source


def read_counted_log(
    path: Path, hints: Hints, temperature: bool = False
) -> tuple[Log, SourceFile, Floats | None]:
    """As `read_log`, and the Ah that the instrument itself counted at each row, if it did."""
    table = read_table(path, [LOG], ["state", *["temperature"] * temperature, *COUNTERS], hints)
    source, is_tvi = table.source, ".tvi" in path.name.lower()
    table.require(3)
    if is_tvi and table.guessed:
        source.assumed_units.clear()  # the format fixes them
    else:
        _check_plausible(table)
    put_in_order(table)
    table.require(3)
    counted = counted_by_row(table)
    time, voltage, current = (table.values[quantity] for quantity in LOG)
    if time[-1] == time[0]:
        raise source.refusal("time never advances; name the right column with --column time=HEADING")
    if (voltage < 0).mean() > 0.5:
        source.notes.append("The voltage is negative. If the leads were swapped, give --unit voltage=-V.")
    sign_current(table, hints.positive, is_tvi or source.columns["current"] in _BDF_CURRENT)
    time -= time[0]
    degc = table.values.get("temperature", np.full(1, np.nan))
    known = np.isfinite(degc)
    filled = np.interp(time, time[known], degc[known]) if known.any() else None
    return Log(time, voltage, current, filled), source, counted


def _check_plausible(table: ParsedTable) -> None:
    """Refuse where what was assumed of the columns or their units is probably wrong."""
    source = table.source
    time, voltage = table.values["time"][:MOST_JUDGED], table.values["voltage"][:MOST_JUDGED]
    step, middle = np.diff(time), np.median(time)
    wanders = min((step < 0).mean(), (step > 0).mean()) > 0.1
    table.check_guessed_order(bool(wanders or np.quantile(voltage, 0.05) < 0.1))
    like_dates = 3e4 < middle < 7e4 and np.ptp(time) < 2e3 and np.median(step) < 0.05
    for quantity, likeness, unit, doubtful in (
        ("time", "spreadsheet dates", "d", like_dates),
        ("time", "milliseconds", "ms", middle > 1e11),
        ("voltage", "millivolts", "mV", np.median(voltage) > 1000),
    ):
        if doubtful and quantity in source.assumed_units:
            raise source.refusal(
                f"the {quantity} has no unit and looks like {likeness};"
                f" give --unit {quantity}={unit}, or --unit {quantity}={source.units[quantity]}"
            )
