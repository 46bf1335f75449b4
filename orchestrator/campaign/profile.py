"""A current profile: a CSV file of times and currents, as a spreadsheet saves it."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

from orchestrator.analysis.excitation import Table
from orchestrator.campaign import units
from orchestrator.errors import BadInput, Problem

MAX_BYTES = 2_000_000
MAX_ROWS = 100_000
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
_HEADINGS = (
    (re.compile(r"(?:(?:test|step|elapsed)[ _]?time|elapsed|time|t)(?![a-z])(.*)", re.I), units.TIME, "s"),
    (re.compile(r"(?:current|i)(?![a-z])(.*)", re.I), units.CURRENT, "A"),
)


@dataclass(frozen=True)
class Profile:
    table: Table
    duration_s: float
    low_a: float
    high_a: float


def read_profile(text: str, name: str, positive_charges: bool) -> Profile:
    """Each current holds until the next row's time; the last row only marks the end."""
    times: list[float] = []
    amps: list[float] = []
    columns: list[tuple[int, float]] = []
    line, width = 0, 2
    comma_decimal = bool(re.search(r"\d,(\d{1,2}|\d{4,})(?!\d)|(?<!\d)0,\d", text))
    try:
        for line, cells in _rows(text):  # noqa: B007  (the handler names the line)
            if not times and not _NUMBER.fullmatch(cells[0]) and (named := _columns(cells)):
                columns, width = named, len(cells)
            elif not times and _is_title(cells, bool(columns)):
                continue
            elif len(cells) > width or len(cells) <= max((at for at, _ in columns), default=1):
                raise ValueError(f"expected {width} columns; head them `time_s` and `current_a`")
            else:
                time_s, current_a = (
                    _number(cells[at], comma_decimal) * scale for at, scale in columns or [(0, 1.0), (1, 1.0)]
                )
                if times and time_s <= times[-1]:
                    raise ValueError("the time must rise from each row to the next")
                if len(times) == MAX_ROWS:
                    raise ValueError(f"a profile has at most {MAX_ROWS:,} rows")
                times.append(time_s)
                amps.append(current_a if positive_charges else 0.0 - current_a)
    except (ValueError, csv.Error) as error:
        raise BadInput(Problem(name, line, str(error))) from None
    if not any(amps[:-1]):
        raise BadInput(Problem(name, 0, "expected rows of `time_s,current_a`: a current, then the end time"))
    table = Table(tuple(each - times[0] for each in times[:-1]), tuple(amps[:-1]))
    return Profile(table, times[-1] - times[0], min(table.currents_a), max(table.currents_a))


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """Rows that hold something. The separator is judged on the last, which is past any title."""
    lines = [(n, each.strip(" ")) for n, each in enumerate(text.split("\n"), 1) if re.search(r"\w", each)]
    rows = [(n, each) for n, each in lines if not each.startswith("#")]
    last = rows[-1][1].strip() if rows else ""
    separator = next((each for each in ";\t|," if each in last), " ")
    for n, row in lines:
        cells = next(csv.reader([row.lstrip("# ")], delimiter=separator, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        # A heading written as a comment still gives the units.
        if cells and (
            not row.startswith("#") or all(any(p.match(c) for c in cells) for p, _, _ in _HEADINGS)
        ):
            yield n, cells


def _is_title(cells: list[str], after_heading: bool) -> bool:
    """Text above the table. A row that may be data, or may name units, is never passed over."""
    if after_heading or any(_NUMBER.fullmatch(cell) for cell in cells[:1]):
        return False
    if len(cells) > 1 and any(pattern.match(cell) for cell in cells for pattern, _, _ in _HEADINGS):
        raise ValueError(
            "head the columns `time_s` and `current_a`, or give other units as in `Current (mA)`"
        )
    return len(cells) == 1 or not _NUMBER.fullmatch(cells[1])


def _columns(cells: list[str]) -> list[tuple[int, float]]:
    """The index and scale of the time and the current, if this row is their heading."""
    found = [
        [(at, m[1]) for at, cell in enumerate(cells) if (m := p.fullmatch(cell))] for p, _, _ in _HEADINGS
    ]
    if not all(found):
        return []
    if any(len(each) > 1 for each in found):
        raise ValueError("more than one column could be the time or the current; keep one of each")
    return [
        (at, dimension.parse(f"1 {unit.strip(' _/()[]') or default}"))
        for [(at, unit)], (_, dimension, default) in zip(found, _HEADINGS, strict=True)
    ]


def _number(cell: str, comma_decimal: bool) -> float:
    """`1,500` is one and a half where other rows show that the comma is a decimal mark."""
    if comma_decimal and re.fullmatch(r"-?\d+,\d{3}", cell):
        cell += "0"
    value = units.number(cell)
    if abs(value) > 1e9:
        raise ValueError(f"`{cell}` is out of all range; count the time from the start of the profile")
    return value
