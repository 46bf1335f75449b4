"""Where the table lies in a file: its separator, its header among the lines before it, and its rows."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from orchestrator.errors import BadInput, Problem
from orchestrator.importers.cells import is_blank, is_value

Row = tuple[int, list[str]]  # a line's number and its cells
Score = Callable[[list[str]], float]  # the share of the wanted columns that a header names
MAX_LINE = 10_000  # characters in a row; a longer line above the header is passed over
MAX_PREAMBLE = 20_000  # lines; Gamry puts a whole other table first
MAX_CANDIDATES = 20_000  # cells of text that are tried as headings
SEPARATORS = "\t;|, "  # on a tie the earlier wins, as commas and spaces also occur within cells
_WORD = re.compile(r"[^\W\d_eE]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_ONE_QUOTED_CELL = re.compile(r'"([^",;\t]*)",*')
_TOO_LONG = f"a line of a table may have {MAX_LINE:,} characters at most"


@dataclass(frozen=True)
class Layout:
    separator: str
    header: list[str] | None
    line: int  # of the header, or the one before the first row
    gamry: bool = False  # the file holds several tables, and the lines of each are indented

    def width(self, first_rows: list[Row]) -> int:
        """The number of columns: the header's, or else that of most rows."""
        return filled(self.header or []) or mode([filled(row) for _, row in first_rows] or [0])


def rows(file: str, lines: Iterable[str], found: Layout) -> Iterator[Row]:
    """The rows under the header, without blank lines and comments."""
    blank = found.separator + ' \t"'
    numbered: Iterator[tuple[int, str]] = islice(enumerate(lines, 1), found.line, None)
    for number, line in _of_gamry_table(numbered, found) if found.gamry else numbered:
        if len(line) > MAX_LINE:
            raise BadInput(Problem(file, number, _TOO_LONG))
        rest = line.lstrip(blank)
        comment = rest.startswith("#") and number > found.line + 1 and not _SPREADSHEET_ERROR.match(rest)
        if rest and not comment and rest != "End Comments":  # which ZPlot writes under its header
            yield number, split(line, found.separator)


def _of_gamry_table(numbered: Iterator[tuple[int, str]], found: Layout) -> Iterator[tuple[int, str]]:
    """A table ends at the first line that is not indented. A later one with the same header continues it."""
    inside = True
    for number, line in numbered:
        inside = inside and (line.startswith("\t") or not line.strip())
        if inside:
            yield number, line
        else:
            inside = _headings(line[:MAX_LINE], "\t") == found.header


def split(line: str, separator: str) -> list[str]:
    """The cells of one line. A quote never runs past its line, so a stray one cannot swallow the file."""
    if '"' in line:
        line = line.strip() if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    if separator != " ":
        return line.split(separator)
    return re.split(r"(?<!/)\s+(?![\s(\[/]|\d+:\d)", line.strip())  # "Time (s)" and a stamp are one cell


def filled(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def find_layout(file: str, lines: Iterable[str], score: Score) -> Layout:
    """The header is the line that names the greatest share of the wanted columns, as `score` judges.
    If no line names most of them, it is whatever stands over the first row of numbers."""
    head, too_long = [], []
    for number, line in islice(enumerate(lines, 1), MAX_PREAMBLE):
        if len(line) > MAX_LINE:
            too_long.append(number)
        elif line.strip():
            head.append((number, line))
    if found := _best_header(head, score) or _first_numbers(head):
        return found
    if too_long:
        raise BadInput(Problem(file, too_long[0], _TOO_LONG))
    cause = "no table of numbers was found" if head else "the file is empty"
    raise BadInput(Problem(file, 0, f"{cause}; it needs rows of numbers split by commas, semicolons or tabs"))


def _best_header(head: list[tuple[int, str]], score: Score) -> Layout | None:
    best, best_score, budget = None, 0.5, MAX_CANDIDATES
    for at, (number, line) in enumerate(head):
        for separator in SEPARATORS if _WORD.search(line) else "":
            cells = _headings(line, separator)
            budget -= len(cells) * (filled(cells) > 1)
            if filled(cells) < 2 or sum(map(is_value, cells[:20])) >= len(cells[:20]) / 5:
                continue
            share = score(cells)
            if share > best_score and _rows_follow(head[at + 1 : at + 50], separator, score):
                gamry = line.startswith("\t") and at > 0 and "\tTABLE" in head[at - 1][1]
                best, best_score = Layout(separator, cells, number, gamry), share
        if best_score == 1 or budget < 0:
            break
    return best


def _headings(line: str, separator: str) -> list[str]:
    if quoted := _ONE_QUOTED_CELL.fullmatch(line.strip()):  # as ZPlot and Autolab write a header
        line, separator = quoted[1], " "
    return [cell.strip() for cell in split(line.lstrip("#%~"), separator)]


def _is_row(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return values >= 2 and values >= sum(not is_blank(cell) for cell in cells) / 2


def _rows_follow(after: list[tuple[int, str]], separator: str, score: Score) -> bool:
    """False for a title that happens to name the columns: the true header comes between it and the rows."""
    for _, line in after:
        if sum(map(is_value, split(line, separator))) >= 2:
            return True
        cells = _headings(line, separator)
        if score(cells) == 1 and max(map(len, cells)) > 7:  # shorter cells are a row of units
            return False
    return not after


def _first_numbers(head: list[tuple[int, str]]) -> Layout | None:
    for at, (number, line) in enumerate(head[:500]):
        for separator in SEPARATORS:
            cells = split(line, separator)
            if line.startswith("#") or not _is_row(cells[:30]):
                continue
            if separator == "," and re.search(r"\d +[-\d]", line) and ":" not in line:
                continue  # decimal commas between spaces
            above = _headings(head[at - 1][1], separator) if at else []
            if filled(above) >= filled(cells) and not any(map(is_value, above)) and separator != " ":
                return Layout(separator, above, head[at - 1][0])
            return Layout(separator, None, number - 1)
    return None
