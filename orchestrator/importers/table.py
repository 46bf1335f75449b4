"""The wanted columns of a file, as SI numbers, with a note of everything dropped or assumed."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import BadInput
from orchestrator.importers import cells, columns, files, layout, placing, spelling
from orchestrator.importers.cells import Parser
from orchestrator.importers.columns import QUANTITIES
from orchestrator.importers.layout import Layout, Row, Score
from orchestrator.importers.placing import Form, column
from orchestrator.importers.source import Hints, ParsedTable, SourceFile

BATCH = 4000  # rows held as text at once
OVERFLOW = 1e30  # SCPI instruments write 9.91e37 for "not a number" and 9.9e37 for "out of range"
SUMMARIES = ("total", "totals", "sum", "mean", "average", "min", "max")  # a spreadsheet's last rows


@dataclass(frozen=True)
class _Unreadable:
    line: int
    row: list[str]
    quantity: str
    cell: str


@dataclass
class _Flaws:
    """What is needed to judge the rows, with one entry in each array for each row."""

    length: NDArray[np.short]  # in cells
    filled: NDArray[np.short]  # without the empty cells at the end
    has_text: NDArray[np.bool_]  # where a number belongs
    examples: list[_Unreadable]


def read_table(
    path: Path, forms: Sequence[Form], optional: Form, hints: Hints, most_rows: int | None = None
) -> ParsedTable:
    """The columns of the first of `forms` that the file has, and those of `optional`, which may hold NaN."""
    _check_hints(hints, list(dict.fromkeys([*chain(*forms), *optional])))

    def score(header: list[str]) -> float:
        return max(placing.share_named(form, header, hints) for form in forms)

    source = SourceFile(str(path))
    lines = files.line_reader(path, hints, score, source)
    found = layout.find_layout(source.file, lines(), score)
    rows = islice(layout.rows(source.file, lines(), found), most_rows)
    first_rows = list(islice(rows, BATCH))
    header, width = found.header or [], found.width(first_rows)
    form = placing.best_form(forms, header, width, hints)
    places = placing.places(source, found, first_rows, form, optional, hints)
    units_row = first_rows.pop(0)[1] if header and first_rows and _states_units(first_rows[0], places) else []
    if not first_rows:
        raise source.refusal("there are no rows under this header", found.line)
    if "simulated" in header and column(first_rows[:1], header.index("simulated")) == ["true"]:
        source.notes.append("These data are simulated, not measured.")

    sample = {quantity: column(first_rows, at) for quantity, at in places.items()}
    scales = _scales(source, found, units_row, places, sample, form, hints)
    if not most_rows and len(first_rows) >= BATCH - 1 and _has_local_dates(sample.get("time", [])):
        # A long log's first day may not tell the day from the month.
        later = islice(layout.rows(source.file, lines(), found), BATCH, None, 1 + BATCH // 20)
        sample["time"] += column(list(later), places["time"])
    milli = any(abs(factor) <= 1e-3 for factor, _ in scales.values())
    sample = {quantity: sample[quantity] for quantity in places}
    parsers = spelling.parsers(source, sample, found.separator, milli, hints)
    if "time" in source.assumed_units:
        scales["time"] = _time_scale(source, header, first_rows, parsers["time"](sample["time"]))

    table = ParsedTable(source, np.empty(0, np.intc), {}, guessed=not (header or hints.columns))
    parsers["cell"] = partial(cells.numbered, table.cell_names)
    flaws = _parse(table, chain(first_rows, rows), places, parsers, form)
    _check_readable(source, flaws, header, score)
    _drop_flawed(table, form, flaws, width)
    for quantity, (factor, offset) in scales.items():
        table.values[quantity] *= factor
        table.values[quantity] += offset
    return table


def _check_hints(hints: Hints, wanted: list[str]) -> None:
    for quantity in [*hints.columns, *hints.units]:
        if quantity not in wanted:
            raise BadInput(f"this command reads no column '{quantity}'; choose from {', '.join(wanted)}")


def _states_units(row: Row, places: dict[str, int]) -> bool:
    stated = {quantity: column([row], at)[0] for quantity, at in places.items()}
    return not any(map(cells.is_value, row[1])) and any(columns.conversion(*pair) for pair in stated.items())


def _has_local_dates(times: list[str]) -> bool:
    return cells.is_clock(times) and cells.is_local_date(times[len(times) // 2])


def _scales(
    source: SourceFile,
    found: Layout,
    units_row: list[str],
    places: dict[str, int],
    sample: dict[str, list[str]],
    form: Form,
    hints: Hints,
) -> dict[str, spelling.Scale]:
    """The scale of each column with a unit. A counter in a unit such as mAh/g is taken out of `places`."""
    scales = {}
    for quantity, at in list(places.items()):
        heading, under = (row[at].strip() if at < len(row) else "" for row in (found.header or [], units_row))
        source.columns[quantity] = heading or f"column {at + 1}"
        if not QUANTITIES[quantity].units or (quantity == "time" and cells.is_clock(sample[quantity])):
            continue
        if scale := spelling.scale(source, quantity, heading, under, hints):
            scales[quantity] = scale
        elif quantity.endswith("counter") and quantity not in {*form, *hints.columns, *hints.units}:
            del places[quantity], source.columns[quantity], source.units[quantity]
        else:
            raise source.refusal(spelling.unknown_unit(quantity, source.units[quantity]), found.line)
    return scales


def _time_scale(
    source: SourceFile, header: list[str], rows: list[Row], time: NDArray[np.float64]
) -> spelling.Scale:
    """The scale of a time that has no unit: what a column of dates and times shows, or else seconds."""
    for at in placing.candidates("clock", header, Hints()):
        if header[at] == source.columns["time"]:
            continue
        if unit := spelling.time_unit_by_clock(time, column(rows, at)):
            source.settle_unit("time", unit, f"the column '{header[at]}'")
            return QUANTITIES["time"].units[unit], 0.0
    return 1.0, 0.0


def _parse(
    table: ParsedTable, rows: Iterator[Row], places: dict[str, int], parsers: dict[str, Parser], form: Form
) -> _Flaws:
    """Fill the table. An `array` grows in place, where joining batches would hold everything twice."""
    values = {quantity: array("d") for quantity in places}
    lines, lengths, filled, has_text = array("i"), array("h"), array("h"), bytearray()
    examples: list[_Unreadable] = []
    while batch := list(islice(rows, BATCH)):
        bad = np.zeros(len(batch), bool)
        bad[-5:] = [row[0].strip(" :").lower() in SUMMARIES for _, row in batch[-5:]]
        for quantity, at in places.items():
            text = column(batch, at)
            numbers = parsers[quantity](text)
            values[quantity].frombytes(numbers.tobytes())
            for k in np.flatnonzero(np.isnan(numbers) & ~bad).tolist() if quantity in form else []:
                bad[k] = not cells.is_blank(text[k])
                if bad[k] and len(examples) < 200:
                    examples.append(_Unreadable(*batch[k], quantity, text[k]))
        lines.extend([line for line, _ in batch])
        lengths.extend([len(row) for _, row in batch])
        filled.extend([layout.filled(row) for _, row in batch])
        has_text += bad.tobytes()
    table.lines, table.source.rows = np.asarray(lines), len(lines)
    table.values = {quantity: np.asarray(numbers) for quantity, numbers in values.items()}
    return _Flaws(np.asarray(lengths), np.asarray(filled), np.frombuffer(has_text, bool), examples)


def _check_readable(source: SourceFile, flaws: _Flaws, header: list[str], score: Score) -> None:
    for each in flaws.examples:
        is_header = not any(map(cells.is_value, each.row)) and score(each.row) == 1
        if is_header and [cell.strip() for cell in each.row] != header:
            raise source.refusal(
                "a second table with another header starts here; give each its own file", each.line
            )
    bad = flaws.has_text
    if flaws.examples and (bad.sum() > max(5, len(bad) / 5) or bad.all()):
        first = min(flaws.examples, key=lambda each: each.line)
        form = (
            "2025-03-01 14:30:00 or a number" if first.quantity == "time" else "a plain number, such as 3.75"
        )
        raise source.refusal(
            f"'{first.cell[:40]}' cannot be read as {first.quantity}; write {form}", first.line
        )


def _misshapen(table: ParsedTable, flaws: _Flaws, width: int) -> NDArray[np.bool_]:
    """Rows whose cells may have slipped sideways: longer than the header, or of a rare shorter length."""
    long = flaws.filled > width
    if long.mean() > 0.5:
        raise table.source.refusal(
            f"this row has {flaws.filled[long][0]} cells, but the header names {width}; give every column a"
            " heading, and do not use the comma both between cells and as the decimal mark",
            table.lines[long][0],
        )
    count = np.bincount(flaws.length)
    rare = (count <= max(1, len(long) / 50)) & (np.count_nonzero(count) > 1)
    return np.asarray(long | ((flaws.length < width) & rare[flaws.length]))


def _drop_flawed(table: ParsedTable, form: Form, flaws: _Flaws, width: int) -> None:
    misshapen = _misshapen(table, flaws, width)
    table.drop(flaws.has_text, "text where a number belongs")
    table.drop(misshapen[~flaws.has_text], "too many or too few cells")
    for quantity in form:
        table.drop(np.isnan(table.values[quantity]), f"no {quantity}")
        table.drop(np.abs(table.values[quantity]) > OVERFLOW, f"{quantity} is an overflow, such as 9.91e37")
    for values in table.values.values():
        values[np.abs(values) > OVERFLOW] = np.nan
        values[np.abs(values) < 1 / OVERFLOW] = 0  # so that no square or quotient of it overflows
