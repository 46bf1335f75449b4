"""A profile: a CSV file of times and currents, C-rates or powers, as a spreadsheet saves it."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest

from orchestrator.errors import BadInput, Problem
from orchestrator.model.excitation import PowerTable, Tabulated
from orchestrator.parsing import units

MAX_BYTES = 2_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 50
MAX_COMMENTS = 20  # that are searched for a heading
_COMMENT = re.compile(r"#(?!N/A|NV|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
_COMMA_DECIMAL = re.compile(r"\d,(\d{1,2}|\d{4,})$|^-?0,\d")
_BRACKETS = " _/()[]"
_ADVICE = "head the columns `time_s` and one of `current_a`, `power_w` and `c_rate`"
_TIME = re.compile(r"(?:(?:test|step|elapsed)[ _]?time|elapsed|time|t)(?![a-z])(.*)", re.I)
_CURRENT = re.compile(r"(?:current|i)(?![a-z])(.*)", re.I)
_POWER = re.compile(r"(?:power|p)(?![a-z])(.*)", re.I)
_C_RATE = re.compile(r"(?:c[ _-]?rate|rate)(?![a-z])(.*)", re.I)
_RATE = units.Dimension("a C-rate", "1 C", {"c": 1.0, "crate": 1.0})
# The names of columns, each with what it may hold and the unit that it has unless it states one.
# Where a file has more than one of current, C-rate and power, the first in this list is played.
_NAMES = (
    (_TIME, (units.TIME,), "s"),
    (_CURRENT, (units.CURRENT, _RATE), "A"),
    (_C_RATE, (_RATE,), "C"),
    (_POWER, (units.POWER,), "W"),
)
_OTHER_THAN_AMPS = re.compile(r"\b((kilo|milli)?watts|c[ _-]?rates|in [km]?W)\b|[\[(]([km]?W|C)[\])]", re.I)
_WORD = re.compile(r"[^\W\d]+( ?[\[(/].*)?")  # with or without a unit
_AMPS = re.compile(r"\b(currents?|amps|amperes?)\b|[\[(]m?A[\])]", re.I)

Row = tuple[int, list[str]]  # its line, and its cells


@dataclass(frozen=True)
class ProfileColumn:
    index: int
    dimension: units.Dimension
    scale: float = 1.0


@dataclass(frozen=True)
class ProfileTable:
    table: Tabulated | PowerTable
    duration_s: float
    least: float  # of its amperes or watts
    most: float


def read_profile(text: str, name: str, positive_charges: bool, capacity_ah: float) -> ProfileTable:
    """Each value holds until the next row's time; the last row only marks the end."""
    times: list[float] = []
    values: list[float] = []
    line = 0
    try:
        rows = _rows(text)
        start = next(
            (at for at, (_, cells) in enumerate(rows) if any(map(_NUMBER.fullmatch, cells))), len(rows)
        )
        line, heading = _heading(rows[:start])
        if not heading and start < len(rows) and (line := _line_naming_other_unit(text, rows[start][0])):
            raise ValueError(f"this suggests that the values are not amperes; {_ADVICE}")
        columns = _columns(heading)
        needed, width = 1 + max(each.index for each in columns), len(heading) or 2
        comma_decimal = any(_COMMA_DECIMAL.search(cell) for _, cells in rows[start:] for cell in cells)
        for line, cells in rows[start:]:  # noqa: B007  (the handler names the line)
            if not needed <= len(cells) <= width:
                raise ValueError(f"expected {width} columns; {_ADVICE}")
            time_s, value = (_number(cells[each.index], comma_decimal) * each.scale for each in columns)
            if times and time_s <= times[-1]:
                raise ValueError("the time must rise from each row to the next")
            times.append(time_s)
            values.append(value if positive_charges else 0.0 - value)
    except (ValueError, csv.Error) as error:
        raise BadInput(Problem(name, line, str(error))) from None
    if not any(values[:-1]):
        raise BadInput(Problem(name, 0, "expected rows of `time_s,current_a`: a current, then the end time"))
    dimension = columns[1].dimension
    played = tuple(each * capacity_ah if dimension is _RATE else each for each in values[:-1])
    kind = PowerTable if dimension is units.POWER else Tabulated
    table = kind(tuple(each - times[0] for each in times[:-1]), played)
    return ProfileTable(table, times[-1] - times[0], min(played), max(played))


def _rows(text: str) -> list[Row]:
    """The rows that hold something."""
    lines = [(n, each.strip(" ")) for n, each in enumerate(text.split("\n"), 1) if re.search(r"\w", each)]
    if len(lines) > MAX_ROWS:
        raise ValueError(f"a profile has at most {MAX_ROWS:,} rows")
    separator = _separator([line for _, line in lines])
    rows: list[Row] = []
    comments: list[Row] = []
    for n, line in lines:
        cells = _cells(line, separator)
        if _COMMENT.match(line):
            if not rows:
                comments.append((n, cells))
        elif any(cells):
            rows.append((n, cells))
    return _without_empty_columns(_commented_heading(comments, rows, separator) + rows)


def _separator(lines: list[str]) -> str:
    """It is judged on the last row, which is past any title."""
    last = next((each.strip() for each in reversed(lines) if not _COMMENT.match(each)), "")
    return next((each for each in ";\t|," if each in last), " ")


def _cells(line: str, separator: str) -> list[str]:
    uncommented = line.lstrip("# ") if _COMMENT.match(line) else line
    cells = next(csv.reader([uncommented], delimiter=separator, skipinitialspace=True))
    if separator == " " and re.search(r" [\[(]", line):
        return re.findall(r"[^\s#]+(?: +[\[(]\S+[\])])?", line)  # `Time [s]` is one cell
    return [cell.strip() for cell in cells]


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = sorted({at for _, cells in rows for at, cell in enumerate(cells[:MAX_COLUMNS]) if cell})
    return [(n, _trimmed([cells[at] for at in used if at < len(cells)])) for n, cells in rows]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_heading(cells: list[str]) -> bool:
    found = {each.dimension for each in _named_columns(cells)}
    return units.TIME in found and len(found) > 1


def _commented_heading(comments: list[Row], rows: list[Row], separator: str) -> list[Row]:
    """PyBaMM writes its heading as a comment, so a comment that looks like one is not passed over."""
    if not rows or any(_is_heading(cells) for _, cells in rows[:MAX_COMMENTS]):
        return []
    comments, width = comments[-MAX_COMMENTS:], len(_trimmed(list(rows[-1][1])))
    headings = [each for each in comments if _is_heading(each[1])]
    doubtful = [each for each in comments if len(each[1]) == width and _may_be_heading(each[1], separator)]
    return (headings or doubtful)[-1:]


def _may_be_heading(cells: list[str], separator: str) -> bool:
    """It names a time, or has one word over each column. With spaces for separators, any title has that."""
    if separator != " " and all(map(_WORD.fullmatch, cells)):
        return True
    return any(each.dimension is units.TIME for each in _named_columns(cells))


def _line_naming_other_unit(text: str, first_line: int) -> int:
    """Of a title or comment above the numbers that speaks of watts or C-rates and not of current."""
    above = text.split("\n")[: first_line - 1]
    if any(map(_AMPS.search, above)):
        return 0
    return next((n for n, each in enumerate(above, 1) if _OTHER_THAN_AMPS.search(each)), 0)


def _heading(above: list[Row]) -> Row:
    """The heading among the rows of text above the numbers, joined with a row of units under it."""
    for at, (line, cells) in enumerate(above):
        if _is_heading(cells) and at >= len(above) - 2:
            for _, more in above[at + 1 :]:
                cells = [_with_unit(cell, unit) for cell, unit in zip_longest(cells, more, fillvalue="")]
            return line, cells
    # Unknown words over the columns may name other units, so only a one-cell title is passed over.
    return next(((line, ["?"]) for line, cells in above if len(cells) > 1), (0, []))


def _with_unit(heading: str, unit: str) -> str:
    unit = unit.strip(_BRACKETS)
    stated = re.split(r"[ _/(\[]", heading.strip(_BRACKETS))[-1]
    return heading if stated.lower() == unit.lower() else f"{heading} {unit}"


def _columns(heading: list[str]) -> tuple[ProfileColumn, ProfileColumn]:
    """The column of times, and the one to play."""
    if not heading:
        return ProfileColumn(0, units.TIME), ProfileColumn(1, units.CURRENT)
    named = _named_columns(heading)
    times, *playable = (
        [each for each in named if each.dimension is dimension]
        for dimension in (units.TIME, units.CURRENT, _RATE, units.POWER)
    )
    played = next(filter(None, playable), [])
    if len(times) != 1 or len(played) != 1:
        raise ValueError(f"{_ADVICE}, one of each; other units go as in `Current (mA)`")
    for column in (times[0], played[0]):
        if not column.scale:
            example = f"{column.dimension.name}, such as `{column.dimension.example}`"
            raise ValueError(f"{units.shown(heading[column.index])} has an unknown unit; expected {example}")
    return times[0], played[0]


def _named_columns(heading: list[str]) -> list[ProfileColumn]:
    """By their names. Where no name gives a time, or none gives a value, by their units: `Strom [A]`."""
    cells = list(enumerate(heading[:MAX_COLUMNS]))
    named = [column for at, cell in cells if (column := _by_name(at, cell))]
    has = {each.dimension is units.TIME for each in named}
    unnamed = (_by_unit(at, cell) for at, cell in cells if all(at != each.index for each in named))
    return named + [each for each in unnamed if each and (each.dimension is units.TIME) not in has]


def _by_name(index: int, cell: str) -> ProfileColumn | None:
    """A column whose unit cannot be read has the scale 0."""
    for pattern, dimensions, default in _NAMES:
        if match := pattern.match(cell):
            unit = match[1].strip(_BRACKETS) or default
            return _in_unit(index, unit, dimensions) or ProfileColumn(index, dimensions[0], 0.0)
    return None


def _by_unit(index: int, cell: str) -> ProfileColumn | None:
    unit = re.split(r"[ _/(\[]", cell.strip(_BRACKETS))[-1]
    return _in_unit(index, unit, (units.TIME, units.CURRENT, units.POWER))


def _in_unit(index: int, unit: str, dimensions: tuple[units.Dimension, ...]) -> ProfileColumn | None:
    for dimension in dimensions:
        with suppress(ValueError):
            return ProfileColumn(index, dimension, dimension.parse(f"1 {unit}"))
    return None


def _number(cell: str, comma_decimal: bool) -> float:
    """`1,500` is one and a half where other rows show that the comma is a decimal mark."""
    if comma_decimal and re.fullmatch(r"-?\d+,\d{3}", cell):
        cell += "0"
    if comma_decimal and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell):
        raise ValueError(f"`{cell}` is ambiguous among decimal commas; leave out the thousands separators")
    value = units.number(cell)
    if abs(value) > 1e9:
        raise ValueError(f"`{cell}` is out of all range; count the time from the start of the profile")
    return value
