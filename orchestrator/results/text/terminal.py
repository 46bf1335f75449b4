"""Lines and tables for a terminal, in which a user's text stays text."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

MOST_ROWS = 24
MOST_COLUMNS = 6  # that fit a terminal, with headings of a few words


def plain_console() -> Console:
    """Prints a user's text as it is."""
    return Console(markup=False, emoji=False, highlight=False)


def printable(words: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in words)


def print_parts(parts: Iterable[str | Table]) -> None:
    console = plain_console()
    for part in parts:
        if isinstance(part, str):
            console.print(printable(part), soft_wrap=True)
        else:
            console.print(part)


def grids(header: Sequence[str], rows: Sequence[Sequence[str]], keep: int) -> Iterator[Table]:
    """A wide table in several parts, each of which repeats the first `keep` columns."""
    others = [index for index in range(keep, len(header)) if any(row[index] for row in rows)]
    parts = math.ceil(len(others) / (MOST_COLUMNS - keep))
    for part in range(parts):
        used = [*range(keep), *others[part * len(others) // parts : (part + 1) * len(others) // parts]]
        yield grid([header[index] for index in used], [[row[index] for index in used] for row in rows])


def grid(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """Columns that are empty throughout are left out, as is the middle of a long table."""
    if len(rows) > MOST_ROWS:
        rows = [*rows[: MOST_ROWS // 2], ["…", *[""] * (len(header) - 1)], *rows[-MOST_ROWS // 2 :]]
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index in used:
        side: Any = "left" if header[index] == "flags" else "right"
        table.add_column(Text(printable(header[index])), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(row[index])) for index in used))
    return table
