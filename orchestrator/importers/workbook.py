"""The sheets of an .xlsx workbook, as lines of tab-separated text."""

import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from orchestrator.errors import BadInput, reason
from orchestrator.importers.layout import Score, find_layout
from orchestrator.importers.source import SourceFile
from orchestrator.parsing.text import check_size

HEAD_ROWS = 200  # of each sheet, searched for the header
FULL_SHEET = 60_000  # rows; cyclers continue on another sheet at Excel's old limit of 65,536
EXCEL_DAY_ZERO = datetime(1899, 12, 31)


@dataclass(frozen=True)
class _Sheet:
    name: str
    header: list[str] | None
    score: float
    rows: int


def line_reader(
    path: Path, max_bytes: int, named: Sequence[str], score: Score, source: SourceFile
) -> Callable[[], Iterator[str]]:
    """The lines of the `named` sheets, or else of the longest one among those with the best header."""
    with _opened(path, max_bytes, source) as book:
        names = [sheet.title for sheet in book.worksheets]
        if missing := [name for name in named if name not in names]:
            raise source.refusal(f"there is no sheet '{missing[0]}'; the sheets are: {', '.join(names)}")
        chosen = list(named) or _best(list(_tables(book, score)), source)
    if len(names) > 1:
        source.notes.append(f"Sheets read: {', '.join(chosen)}. To choose another: --sheet NAME.")
    return partial(_joined_lines, path, max_bytes, chosen, source)


@contextmanager
def _opened(path: Path, max_bytes: int, source: SourceFile) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise source.refusal(
            "reading .xlsx needs openpyxl: install this package with its [xlsx] extra, or save it as CSV"
        ) from None
    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other parts that are not read
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(f"{path}, unpacked", sum(part.file_size for part in archive.infolist()), max_bytes)
        with path.open("rb") as file, closing(openpyxl.load_workbook(file, True, data_only=True)) as book:
            yield book
    except (BadInput, MemoryError):
        raise
    except Exception as error:  # a damaged workbook raises whatever the zip or XML parser does
        raise source.refusal(f"this is not an .xlsx workbook, or it is damaged: {reason(error)}") from None


def _tables(book: Any, score: Score) -> Iterator[_Sheet]:
    for sheet in book.worksheets:
        rows = sheet.max_row or 0
        with suppress(BadInput):
            header = find_layout(sheet.title, islice(_lines(sheet), HEAD_ROWS), score).header
            yield _Sheet(sheet.title, header, score(header or []), rows)


def _best(tables: list[_Sheet], source: SourceFile) -> list[str]:
    if not tables:
        raise source.refusal("no sheet holds a table of numbers")
    best = max(tables, key=lambda sheet: (sheet.score, sheet.rows))
    alike = [sheet for sheet in tables if sheet.header == best.header]
    names = [sheet.name for sheet in alike]
    if any(earlier.rows < FULL_SHEET for earlier, _ in pairwise(alike)):
        raise source.refusal(
            f"these sheets have the same columns: {', '.join(names)}; choose one with --sheet NAME,"
            " or repeat --sheet to join them"
        )
    return names


def _joined_lines(path: Path, max_bytes: int, names: list[str], source: SourceFile) -> Iterator[str]:
    with _opened(path, max_bytes, source) as book:
        for name in names:
            yield from _lines(book[name])


def _lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    for row in sheet.iter_rows(values_only=True):
        yield "\t".join(map(_text, row))


def _text(value: object) -> str:
    # Excel keeps a duration as a time of day, or as a date early in 1900.
    if isinstance(value, time):
        value = datetime.combine(EXCEL_DAY_ZERO, value)
    if isinstance(value, datetime) and value.year < 1903:
        value = value - EXCEL_DAY_ZERO + timedelta(days=value >= datetime(1900, 3, 1))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).split())
