"""Cells as numbers and times, however they are spelled. A cell that is neither becomes NaN."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime

import numpy as np

from orchestrator.importers.columns import plain
from orchestrator.model.excitation import Floats

Parser = Callable[[Sequence[str]], Floats]
_BLANKS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
# A cycler's words for what it is doing, in the order in which they are tried.
_STATES = {
    -1.0: re.compile(r"dch|disch|dsch|dsg|entlad|d[eé]charg|放电|^(d|dis|rated|c[cvpr]d)$|^d[-_ ]|[-_ ]d$"),
    1.0: re.compile(r"chg|chrg|charg|laden|充电|^(c|cha|ratec|c[cvp]c)$|^c[-_ ]|[-_ ]c$"),
    0.0: re.compile(r"^(r|pau|pause|rest|wait|idle|oc[vp]?|open.?circuit|relax|standby|搁置|静置)(ing)?$"),
}
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_CLOCK = r"(\d{1,9}):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?"
_DURATION = re.compile(r"(?:(\d{1,6})(?: ?d(?:ays?)?,? *|[ .-]))?(\d{1,9}):(\d\d?):(\d\d?(?:[.,]\d+)?)")
_STAMP = re.compile(rf"(\d{{1,4}})[-/.](\d\d?)[-/.](\d{{1,4}}),?[ T]+{_CLOCK} *([AP]M)?", re.IGNORECASE)


def _bare(cell: str) -> str:
    """Without the marks that make a spreadsheet keep a number as text."""
    return plain(cell).lstrip("='").strip('"')


def is_blank(cell: str) -> bool:
    return _bare(cell).casefold() in _BLANKS


def is_value(cell: str) -> bool:
    if not any(map(str.isdigit, cell)):
        return False
    cell = _bare(cell)
    spellings = (_NUMERIC, _STAMP, *_GROUPED.values())
    return any(spelling.fullmatch(cell) for spelling in spellings) or not math.isnan(_moment(cell, True))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove. 1,234 proves nothing, since its comma may separate thousands."""
    lead = 0
    for cell in map(_bare, cells):
        mark, other = (",", ".") if cell.rfind(",") > cell.rfind(".") else (".", ",")
        if mark in cell and is_value(cell) and not _GROUPED[other].fullmatch(cell):
            lead += 1 if mark == "." else -1
    return "." if lead > 0 else "," if lead < 0 else None


def numbers(cells: Sequence[str], mark: str) -> Floats:
    if mark == "." and "_" not in "".join(cells):  # Python reads 1_0 as ten
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    return np.array([_number(_bare(cell), mark) for cell in cells])


def _number(cell: str, mark: str) -> float:
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-\d{mark}]", "", cell)
    if "_" in cell:
        return math.nan
    try:
        return float(cell.replace(mark, "."))
    except ValueError:
        return math.nan


def is_clock(cells: Sequence[str]) -> bool:
    return sum(":" in cell for cell in cells) > sum(not is_blank(cell) for cell in cells) / 2


def is_local_date(cell: str) -> bool:
    """Whether a stamp begins with its day or its month, and not with its year."""
    match = _STAMP.fullmatch(_bare(cell))
    return match is not None and len(match[1]) < 4


def clock_reader(cells: Sequence[str], order: str | None) -> Parser | None:
    """What turns these stamps or durations into seconds; None if day and month cannot be told apart."""

    def reader(day_first: bool) -> Parser:
        return lambda cells: np.array([_moment(cell, day_first) for cell in cells])

    if order in ("dmy", "mdy"):
        return reader(order == "dmy")
    one, other = reader(True)(cells), reader(False)(cells)
    if lead := np.isnan(other).sum() - np.isnan(one).sum():
        return reader(lead > 0)
    shift = (one - other)[~np.isnan(one - other)]
    return reader(True) if not len(shift) or np.ptp(shift) < 1 else None


def _moment(cell: str, day_first: bool) -> float:
    if ":" not in cell:
        return math.nan
    try:
        return _iso_moment(cell)
    except ValueError:
        return _local_moment(_bare(cell), day_first)


def _iso_moment(cell: str) -> float:
    stamp = datetime.fromisoformat(cell)
    return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()


def _local_moment(cell: str, day_first: bool) -> float:
    if match := _DURATION.fullmatch(cell):
        days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    try:
        if not (match := _STAMP.fullmatch(cell)):
            return _iso_moment(cell.upper().removesuffix(" UTC"))
        a, b, c, hour, minute = map(int, match.groups()[:5])
        day_first = day_first or cell[len(match[1])] == "."  # nobody writes month.day.year
        year, month, day = (a, b, c) if len(match[1]) == 4 else (c, b, a) if day_first else (c, a, b)
        if match[7]:
            hour = hour % 12 + 12 * (match[7].upper() == "PM")
        stamp = datetime(year + 2000 * (year < 100), month, day, hour, minute, tzinfo=UTC)
        return stamp.timestamp() + float((match[6] or "0").replace(",", "."))
    except ValueError:
        return math.nan


def numbered(names: dict[str, int], cells: Sequence[str]) -> Floats:
    """Each cell's place among `names`, to which a name is added when it first appears."""
    return np.array([names.setdefault(cell.strip(), len(names)) for cell in cells], float)


def states(cells: Sequence[str]) -> Floats:
    """-1 for a cycler's word for discharge, 1 for charge, 0 for rest, and NaN for any other."""
    meanings = {cell: _state(_bare(cell).lower()) for cell in set(cells)}
    return np.array([meanings[cell] for cell in cells])


def _state(word: str) -> float:
    return next((state for state, pattern in _STATES.items() if pattern.search(word)), math.nan)
