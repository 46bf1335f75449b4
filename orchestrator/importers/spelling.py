"""How a table spells its values: the decimal mark, the form of its dates, and the unit of each column."""

from functools import partial
from itertools import chain

import numpy as np

from orchestrator.importers import cells, columns
from orchestrator.importers.cells import Parser
from orchestrator.importers.columns import QUANTITIES, Heading
from orchestrator.importers.source import Hints, SourceFile
from orchestrator.model.excitation import Floats

Scale = tuple[float, float]  # a factor and an offset
WORDS = ("state", "cell")  # the quantities that are no numbers
CALENDAR_S = 5e8  # a later time is a date, and not the time since a test began


def parsers(
    source: SourceFile, sample: dict[str, list[str]], separator: str, milli: bool, hints: Hints
) -> dict[str, Parser]:
    """For each quantity, what turns its cells into numbers. `milli` says that some unit is mV or the like."""
    numeric = {q: column for q, column in sample.items() if q not in WORDS and not cells.is_clock(column)}
    marks = {q: cells.decimal_mark(column[:: 1 + len(column) // 1000]) for q, column in numeric.items()}
    usual = next(filter(None, marks.values()), None) or _unproven_mark(source, numeric, separator, milli)
    found: dict[str, Parser] = {q: partial(cells.numbers, mark=marks.get(q) or usual) for q in sample}
    if "state" in sample:
        found["state"] = cells.states
    if cells.is_clock(sample.get("time", [])):
        if not (clock := cells.clock_reader(sample["time"], hints.units.get("time"))):
            raise source.refusal(
                f"day and month cannot be told apart in '{sample['time'][0]}';"
                " give --unit time=dmy or --unit time=mdy"
            )
        found["time"] = clock
    return found


def _unproven_mark(source: SourceFile, numeric: dict[str, list[str]], separator: str, milli: bool) -> str:
    """The decimal mark of a table in which every mark is followed by just three digits."""
    comma, point = (next((cell for cell in chain(*numeric.values()) if mark in cell), "") for mark in ",.")
    usual = "," if comma else "."
    # Semicolons go with decimal commas, and so with points between the thousands of mV or mA.
    if (comma and (point or separator != ";")) or (point and separator == ";" and milli):
        raise source.refusal(
            f"the '{usual}' in {comma or point} may mark decimals or thousands; save the file with commas"
            " between cells, a decimal point and no thousands mark"
        )
    if comma:
        source.notes.append(f"The comma in {comma} was taken to mark decimals, not thousands.")
    return usual


def scale(source: SourceFile, quantity: str, heading: str, under: str, hints: Hints) -> Scale | None:
    """To SI, by the unit in the hints, the heading or the cell `under` it. None if that unit is unknown."""
    said = columns.recognise(quantity, heading)
    said = said or Heading(0, columns.split_unit(quantity, heading[: columns.LONGEST_HEADING])[1], False)
    given = hints.units.get(quantity, "")
    unit = given.removeprefix("-") or said.unit or ("" if cells.is_blank(under) else under)
    if not unit:
        unit = next(iter(QUANTITIES[quantity].units))
        source.assumed_units.append(quantity)
    source.units[quantity] = unit
    found = columns.conversion(quantity, unit)
    return (-found[0], found[1]) if found and (said.negated or given.startswith("-")) else found


def unknown_unit(quantity: str, unit: str) -> str:
    units = list(QUANTITIES[quantity].units)
    choices = ", ".join(name for name in units if len(name) <= max(3, len(units[0]) + 1))
    return (
        f"the unit '{unit}' of {quantity} is unknown or ambiguous;"
        f" give --unit {quantity}=UNIT, with one of {choices}"
    )


def time_unit_by_clock(time: Floats, clock: list[str]) -> str | None:
    """The unit in which `time` advances as fast as the dates and times beside it, if there is one."""
    stamped = cells.is_clock(clock)
    # Mistaking the day for the month spoils only the few intervals that span midnight.
    read = (cells.clock_reader(clock, None) or cells.clock_reader(clock, "dmy")) if stamped else None
    seconds = read(clock) if read else cells.numbers(clock, ".")
    if not stamped and not CALENDAR_S < seconds[len(seconds) // 2] < 10 * CALENDAR_S:
        return None
    lag = 1 + len(time) // 20
    passed, counted = seconds[lag:] - seconds[:-lag], time[lag:] - time[:-lag]
    usable = (passed >= 5) & (counted > 1e-30)
    if not usable.any():
        return None
    ratio = float(np.median(passed[usable] / counted[usable]))
    units = QUANTITIES["time"].units
    return next((unit for unit in ("s", "ms", "min", "h", "d") if abs(ratio / units[unit] - 1) < 0.2), None)
