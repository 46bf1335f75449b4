"""The two forms in which an exported table reaches a writer."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from orchestrator.model.excitation import Floats

Columns = dict[str, type]  # int, float, str, bool, or datetime for a time, whose values are Unix seconds
Rows = Iterable[tuple[Any, ...]]


@dataclass(frozen=True)
class RowTable:
    """The rows can be read once, while the connection is open. A value that is missing is None."""

    columns: Columns
    rows: Rows


@dataclass(frozen=True)
class BlockTable:
    """A long table of numbers, as arrays of rows that can be read once. A missing float is NaN."""

    columns: Columns
    blocks: Iterable[Floats]


ExportTable = RowTable | BlockTable


def floats(names: str) -> Columns:
    return dict.fromkeys(names.split(), float)
