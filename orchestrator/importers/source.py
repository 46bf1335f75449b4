"""What the user says about a file, the table that was read from it, and the account of how."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import BadInput, Problem
from orchestrator.model.excitation import Floats


@dataclass(frozen=True)
class Hints:
    """What the user says about a file. By quantity: a column's heading or number, and its unit."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    positive: str | None = None  # "charge" or "discharge"
    sheets: Sequence[str] = ()  # of a workbook, to be read one after another


@dataclass(frozen=True)
class Dropped:
    reason: str
    rows: int
    first_line: int


@dataclass
class SourceFile:
    """How a file was read."""

    file: str
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    assumed_units: list[str] = field(default_factory=list)  # the quantities whose unit nothing states
    positive: str | None = None  # what positive current does in a log
    positive_basis: str | None = None
    dropped: list[Dropped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def refusal(self, message: str, line: int = 0) -> BadInput:
        return BadInput(Problem(self.file, int(line), message))

    def settle_unit(self, quantity: str, unit: str, evidence: str) -> None:
        """Replace an assumed unit by the one that `evidence` shows."""
        self.assumed_units.remove(quantity)
        if unit != self.units[quantity]:
            self.notes.append(f"The {quantity} has no unit, and {evidence} shows that it is in {unit}.")
        self.units[quantity] = unit

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Adds the file's name to a refusal by the analysis, which knows no files."""
        try:
            yield
        except BadInput as error:
            raise self.refusal(str(error)) from None


@dataclass
class ParsedTable:
    source: SourceFile
    lines: NDArray[np.intc]
    values: dict[str, Floats]
    guessed: bool  # nothing names the columns, so they were taken in their usual order
    cell_names: dict[str, int] = field(default_factory=dict)  # and the number of each in values["cell"]

    def check_guessed_order(self, implausible: bool) -> None:
        if self.guessed and implausible:
            flags = " ".join(f"--column {quantity}=NUMBER" for quantity in self.values)
            raise self.source.refusal(
                f"there is no header, and the columns do not look like {', '.join(self.values)}; give {flags}"
            )

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> None:
        self.lines = self.lines[rows]
        for quantity in self.values:  # one at a time, so that a long log is never held twice
            self.values[quantity] = self.values[quantity][rows]
        self.source.rows = len(self.lines)

    def drop(self, rows: NDArray[np.bool_], reason: str) -> None:
        if rows.any():
            self.source.dropped.append(Dropped(reason, int(rows.sum()), int(self.lines[rows].min())))
            self.take(~rows)

    def drop_repeats(self, quantities: Sequence[str]) -> None:
        """Drop each row that equals an earlier one in all these quantities."""
        order = np.lexsort([self.values[quantity] for quantity in quantities])
        same = np.ones(len(order) - 1, bool)
        for quantity in quantities:
            column = self.values[quantity][order]
            same &= column[1:] == column[:-1]
        repeated = np.zeros(len(order), bool)
        repeated[order[1:][same]] = True
        self.drop(repeated, "the same as an earlier row")

    def forget(self, quantity: str) -> None:
        """Leave a column that turned out to be of no use out of the account."""
        for record in (self.values, self.source.columns, self.source.units):
            record.pop(quantity, None)
        self.source.assumed_units = [each for each in self.source.assumed_units if each != quantity]

    def where(self, rows: NDArray[np.intp]) -> str:
        often = f"{len(rows)} times, first " * (len(rows) > 1)
        return f"{often}at line {self.lines[rows[0]]}"

    def require(self, fewest: int) -> None:
        if len(self.lines) < fewest:
            lost = "".join(
                f"; {d.rows} dropped from line {d.first_line}: {d.reason}" for d in self.source.dropped
            )
            raise self.source.refusal(
                f"{len(self.lines)} usable rows, and at least {fewest} are needed{lost}"
            )
