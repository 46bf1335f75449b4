"""Turns rows that are dataclasses into a table, so that a column is declared once for every output."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

from orchestrator.analysis.quantities import TrendQuantity, describe
from orchestrator.results.formatting import cell

PREFIXES = {"Ω": ("mΩ", 1e3), "H": ("nH", 1e9), "Ω/√s": ("mΩ/√s", 1e3)}


class Shown(NamedTuple):
    """How people see a field. One without this annotation is only exported."""

    caption: str
    scale: float = 1.0
    decimals: int | None = None  # by default, enough for three figures


class UnixTime(float):
    """Marks a field as a time. Its values are plain floats."""


Step = Annotated[int, Shown("Step")]
CycleCount = Annotated[int, Shown("Cycle")]
Soc = Annotated[float, Shown("SoC, %", 100, 0)]
Degc = Annotated[float | None, Shown("Battery, °C", 1, 1)]
Time = Annotated[float, UnixTime, Shown("When")]
Quantities = dict[str, float]  # opens into one column for each circuit parameter or other quantity


class Column(NamedTuple):
    name: str
    kind: type  # as in an exported table
    shown: Shown | None


@dataclass(frozen=True)
class TabulatedResult:
    columns: list[Column]
    rows: Iterable[tuple[Any, ...]]

    def records(self) -> list[dict[str, Any]]:
        names = [each.name for each in self.columns]
        return [dict(zip(names, row, strict=True)) for row in self.rows]

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as people see them."""
        header = [each.shown.caption for each in self.columns if each.shown]
        return header, [list(_written(self.columns, row)) for row in self.rows]


def shown_quantity(quantity: TrendQuantity) -> Shown:
    unit, scale = PREFIXES.get(quantity.unit, (quantity.unit, 1.0))
    caption = quantity.caption[0].upper() + quantity.caption[1:]
    return Shown(f"{caption}, {unit}" if unit else caption, scale, 3 if unit == "V" else None)


def written(value: float | None, shown: Shown) -> str:
    if value is None or not math.isfinite(value) or shown.decimals is None:
        return cell(value, shown.scale)
    return f"{value * shown.scale:z.{shown.decimals}f}"


def tabulate(row_type: type, rows: Iterable[Any]) -> TabulatedResult:
    """The rows stream, unless they have a field of `Quantities`."""
    hints = get_type_hints(row_type, include_extras=True)
    opened = next((name for name, hint in hints.items() if hint == Quantities), None)
    fixed = [_column(name, hint) for name, hint in hints.items() if name != opened]
    if opened is None:
        return TabulatedResult(fixed, (tuple(getattr(row, each.name) for each in fixed) for row in rows))
    rows = list(rows)
    names = list({name: None for row in rows for name in getattr(row, opened)})
    return TabulatedResult(
        fixed + [Column(name, float, shown_quantity(describe(name))) for name in names],
        [
            (*(getattr(row, each.name) for each in fixed), *map(getattr(row, opened).get, names))
            for row in rows
        ],
    )


def _column(name: str, hint: Any) -> Column:
    kind, *notes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    if isinstance(kind, UnionType):
        kind = next(each for each in get_args(kind) if each is not NoneType)
    shown = next((each for each in notes if isinstance(each, Shown)), None)
    return Column(name, datetime if UnixTime in notes else kind, shown)


def _written(columns: Sequence[Column], row: Sequence[Any]) -> Iterator[str]:
    for (_, kind, shown), value in zip(columns, row, strict=True):
        if shown is None:
            continue
        if value is None:
            yield ""
        elif kind is float:
            yield written(value, shown)
        elif kind is datetime:
            yield f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M}"
        elif kind is bool:
            yield "yes" if value else ""
        else:
            yield str(value)
