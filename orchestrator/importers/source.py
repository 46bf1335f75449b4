"""What the user says about a file, the table that was read from it, and the account of how."""

from collections.abc import Iterator, Mapping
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
    lines: NDArray[np.intp]
    values: dict[str, Floats]
    guessed: bool  # nothing names the columns, so they were taken in their usual order

    def doubt_order(self, implausible: bool) -> None:
        if self.guessed and implausible:
            flags = " ".join(f"--column {quantity}=NUMBER" for quantity in self.values)
            raise self.source.refusal(
                f"there is no header, and the columns do not look like {', '.join(self.values)}; give {flags}"
            )

    def take(self, rows: NDArray[np.intp]) -> None:
        self.lines = self.lines[rows]
        self.values = {quantity: column[rows] for quantity, column in self.values.items()}
        self.source.rows = len(rows)

    def drop(self, rows: NDArray[np.bool_], reason: str) -> None:
        if rows.any():
            self.source.dropped.append(Dropped(reason, int(rows.sum()), int(self.lines[rows].min())))
            self.take(np.flatnonzero(~rows))

    def require(self, fewest: int) -> None:
        if len(self.lines) < fewest:
            lost = "".join(
                f"; {d.rows} dropped from line {d.first_line}: {d.reason}" for d in self.source.dropped
            )
            raise self.source.refusal(
                f"{len(self.lines)} usable rows, and at least {fewest} are needed{lost}"
            )
