"""Where the table lies in a file: its separator, its header among the lines before it, and its rows."""

import csv
import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from orchestrator.errors import BadInput, Problem
from orchestrator.importers.cells import is_blank, is_value
from orchestrator.parsing.text import decode, read_text

MAX_BYTES = 512 * 2**20  # a year of samples, one every ten seconds, is about half of this
MAX_LINE = 10_000  # characters
MAX_PREAMBLE = 20_000  # lines; Gamry puts a whole other table first
MAX_CANDIDATES = 20_000  # cells of text that are tried as headings
SEPARATORS = "\t;|, "  # on a tie the earlier wins, as commas and spaces also occur within cells
_WORD = re.compile(r"[^\W\d_eE]")


@dataclass(frozen=True)
class Layout:
    separator: str
    header: list[str] | None
    line: int  # of the header, or the one before the first row


def load(path: Path) -> str:
    """The text of a file, which may be compressed with gzip."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".parquet", ".mpr", ".mat", ".nda", ".ndax", ".res", ".zip"):
        raise BadInput(Problem(str(path), 0, f"{suffix} is not a text table; export it as CSV"))
    if suffix != ".gz" or not path.is_file():
        return read_text(path, MAX_BYTES)
    try:
        with gzip.open(path) as packed:
            return decode(packed.read(MAX_BYTES + 1), str(path), MAX_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise BadInput(Problem(str(path), 0, f"cannot be unpacked as gzip: {error}")) from None


def lines(file: str, text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, cut a piece at a time so that a long log is not held twice."""
    start = number = 0
    while start < len(text):
        end = text.find("\n", start + 2**20)
        end = len(text) if end < 0 else end
        for line in text[start:end].split("\n"):
            number += 1
            if len(line) > MAX_LINE:
                raise BadInput(
                    Problem(file, number, f"a line of a table may have {MAX_LINE:,} characters at most")
                )
            yield number, line
        start = end + 1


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


def find_layout(file: str, text: str, score: Callable[[list[str]], float]) -> Layout:
    """The header is the line that names the greatest share of the wanted columns, as `score` judges.
    If no line names most of them, it is whatever stands over the first row of numbers."""
    head = [(number, line) for number, line in islice(lines(file, text), MAX_PREAMBLE) if line.strip()]
    best, best_score, budget = None, 0.5, MAX_CANDIDATES
    for at, (number, line) in enumerate(head):
        for separator in SEPARATORS if _WORD.search(line) else "":
            cells = _headings(line, separator)
            budget -= len(cells) * (filled(cells) > 1)
            if filled(cells) < 2 or sum(map(is_value, cells[:20])) >= len(cells[:20]) / 5:
                continue
            share = score(cells)
            if share > best_score and _rows_follow(head[at + 1 : at + 50], separator, score):
                best, best_score = Layout(separator, cells, number), share
        if best_score == 1 or budget < 0:
            break
    return best or _first_numbers(file, head)


def _headings(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in split(line.lstrip("#%"), separator)]


def _is_row(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return values >= 2 and values >= sum(not is_blank(cell) for cell in cells) / 2


def _rows_follow(after: list[tuple[int, str]], separator: str, score: Callable[[list[str]], float]) -> bool:
    """False for a title that happens to name the columns: the true header comes between it and the rows."""
    for _, line in after:
        if sum(map(is_value, split(line, separator))) >= 2:
            return True
        cells = _headings(line, separator)
        if score(cells) == 1 and max(map(len, cells)) > 7:  # shorter cells are a row of units
            return False
    return not after


def _first_numbers(file: str, head: list[tuple[int, str]]) -> Layout:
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
    found = "no table of numbers was found" if head else "the file is empty"
    raise BadInput(Problem(file, 0, f"{found}; it needs rows of numbers split by commas, semicolons or tabs"))
