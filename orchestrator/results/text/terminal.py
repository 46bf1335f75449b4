"""Lines and tables for a terminal, in which a user's text stays text."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

MOST_ROWS = 24


def plain_console() -> Console:
    """Prints a user's text as it is."""
    return Console(markup=False, emoji=False, highlight=False)


def printable(words: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in words)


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
