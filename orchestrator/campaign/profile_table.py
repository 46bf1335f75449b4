"""A current profile: a CSV file of times and currents, as a spreadsheet saves it."""

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest

from orchestrator.errors import BadInput, Problem
from orchestrator.model.excitation import Tabulated
from orchestrator.parsing import units

MAX_BYTES = 2_000_000
MAX_ROWS = 100_000
MAX_COLUMNS = 50
_COMMENT = re.compile(r"#(?!N/A|NV|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
_COMMA_DECIMAL = re.compile(r"\d,(\d{1,2}|\d{4,})$|^-?0,\d")
_BRACKETS = " _/()[]"
_ADVICE = "head the columns `time_s` and `current_a`"
_HEADINGS = (
    (re.compile(r"(?:(?:test|step|elapsed)[ _]?time|elapsed|time|t)(?![a-z])(.*)", re.I), units.TIME, "s"),
    (re.compile(r"(?:current|i)(?![a-z])(.*)", re.I), units.CURRENT, "A"),
)

Row = tuple[int, list[str]]  # its line, and its cells


@dataclass(frozen=True)
class ProfileTable:
    table: Tabulated
    duration_s: float
    low_a: float
    high_a: float


def read_profile(text: str, name: str, positive_charges: bool) -> ProfileTable:
    """Each current holds until the next row's time; the last row only marks the end."""
    times: list[float] = []
    amps: list[float] = []
    line = 0
    try:
        rows = _rows(text)
        start = next(
            (at for at, (_, cells) in enumerate(rows) if any(map(_NUMBER.fullmatch, cells))), len(rows)
        )
        line, heading = _heading(rows[:start])
        columns = _columns(heading)
        needed, width = 1 + max(at for at, _ in columns), len(heading) or 2
        comma_decimal = any(_COMMA_DECIMAL.search(cell) for _, cells in rows[start:] for cell in cells)
        for line, cells in rows[start:]:  # noqa: B007  (the handler names the line)
            if not needed <= len(cells) <= width:
                raise ValueError(f"expected {width} columns; {_ADVICE}")
            time_s, current_a = (_number(cells[at], comma_decimal) * scale for at, scale in columns)
            if times and time_s <= times[-1]:
                raise ValueError("the time must rise from each row to the next")
            times.append(time_s)
            amps.append(current_a if positive_charges else 0.0 - current_a)
    except (ValueError, csv.Error) as error:
        raise BadInput(Problem(name, line, str(error))) from None
    if not any(amps[:-1]):
        raise BadInput(Problem(name, 0, "expected rows of `time_s,current_a`: a current, then the end time"))
    table = Tabulated(tuple(each - times[0] for each in times[:-1]), tuple(amps[:-1]))
    return ProfileTable(table, times[-1] - times[0], min(table.currents_a), max(table.currents_a))


def _rows(text: str) -> list[Row]:
    """The rows that hold something. The separator is judged on the last, which is past any title."""
    lines = [(n, each.strip(" ")) for n, each in enumerate(text.split("\n"), 1) if re.search(r"\w", each)]
    if len(lines) > MAX_ROWS:
        raise ValueError(f"a profile has at most {MAX_ROWS:,} rows")
    last = next((each.strip() for _, each in reversed(lines) if not _COMMENT.match(each)), "")
    separator = next((each for each in ";\t|," if each in last), " ")
    rows: list[Row] = []
    for n, row in lines:
        comment = _COMMENT.match(row)
        cells = next(
            csv.reader([row.lstrip("# ") if comment else row], delimiter=separator, skipinitialspace=True)
        )
        cells = [cell.strip() for cell in cells]
        if any(cells) and (not comment or (not rows and _is_heading(cells))):  # PyBaMM's heading is a comment
            rows.append((n, cells))
    used = sorted({at for _, cells in rows for at, cell in enumerate(cells[:MAX_COLUMNS]) if cell})
    return [(n, _trimmed([cells[at] for at in used if at < len(cells)])) for n, cells in rows]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_heading(cells: list[str]) -> bool:
    return all(any(map(pattern.match, cells)) for pattern, _, _ in _HEADINGS)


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


def _columns(heading: list[str]) -> list[tuple[int, float]]:
    """The index and the scale of the time, and of the current."""
    if not heading:
        return [(0, 1.0), (1, 1.0)]
    columns = []
    for pattern, dimension, default in _HEADINGS:
        found = [(at, match[1]) for at, cell in enumerate(heading) if (match := pattern.match(cell))]
        if len(found) != 1:
            raise ValueError(f"{_ADVICE}, one of each; other units go as in `Current (mA)`")
        at, unit = found[0]
        columns.append((at, dimension.parse(f"1 {unit.strip(_BRACKETS) or default}")))
    return columns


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
