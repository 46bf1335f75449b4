"""An answer about a file, as strict JSON or as plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from orchestrator.importers.source import SourceFile
from orchestrator.results.formatting import strict_json


@dataclass(frozen=True)
class Answer:
    data: dict[str, Any]
    lines: Sequence[str]
    sources: Sequence[SourceFile]

    def json(self) -> str:
        return strict_json(self.data)

    def text(self) -> str:
        return "\n\n".join(["\n".join(self.lines), *map(_how_read, self.sources)])


def aligned(header: Sequence[str], rows: Sequence[Sequence[str | float | None]]) -> list[str]:
    """Columns of text to the left and of numbers to the right."""
    shown = [header, *([_shown(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    pads = [str.ljust if isinstance(cell, str) else str.rjust for cell in (rows or [header])[0]]
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in shown
    ]


def _shown(cell: str | float | None) -> str:
    if cell is None:
        return "-"
    return cell if isinstance(cell, str) else f"{cell:.5g}"


def _how_read(source: SourceFile) -> str:
    columns = ", ".join(f"{quantity} = {heading}" for quantity, heading in source.columns.items())
    said = [f"Columns: {columns}."]
    if source.assumed_units:
        units = ", ".join(f"{quantity} in {source.units[quantity]}" for quantity in source.assumed_units)
        said.append(f"Units not stated, so assumed: {units}. To change one: --unit QUANTITY=UNIT.")
    if source.positive:
        said.append(f"Positive current: {source.positive} ({source.positive_basis}).")
    said += [
        f"Dropped {d.rows} row{'s' * (d.rows > 1)}, first at line {d.first_line}: {d.reason}."
        for d in source.dropped
    ]
    return "\n  ".join([f"Read {source.rows} rows of {source.file}", *said, *source.notes])
