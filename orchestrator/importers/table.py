"""The wanted columns of a file, as SI numbers, with a note of everything dropped or assumed."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import BadInput
from orchestrator.importers import cells, columns, layout
from orchestrator.importers.columns import QUANTITIES, Heading
from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.model.excitation import Floats

Row = tuple[int, list[str]]
Unreadable = tuple[int, list[str], str, str]  # a row, and the quantity and cell at fault
Parser = Callable[[Sequence[str]], Floats]
BATCH = 20_000  # rows held as text at once
OVERFLOW = 1e30  # SCPI instruments write 9.91e37 for "not a number" and 9.9e37 for "out of range"
SUMMARIES = ("total", "totals", "sum", "mean", "average", "min", "max")  # a spreadsheet's last rows
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_recognise = lru_cache(4096)(columns.recognise)


def read_table(
    path: Path, forms: Sequence[Sequence[str]], optional: Sequence[str], hints: Hints
) -> ParsedTable:
    """The columns of the first of `forms` that the file has, and those of `optional`, which may hold NaN."""
    source = SourceFile(str(path))
    wanted = list(dict.fromkeys([*chain(*forms), *optional]))
    for quantity in [*hints.columns, *hints.units]:
        if quantity not in wanted:
            raise BadInput(f"this command reads no column '{quantity}'; choose from {', '.join(wanted)}")

    def share(form: Sequence[str], header: list[str]) -> float:
        return len({at for q in form for at in _candidates(q, header, hints, False)[:1]}) / len(form)

    def score(header: list[str]) -> float:
        return max(share(form, header) for form in forms)

    text = layout.load(path)
    found = layout.find_layout(source.file, text, score)
    rows = _rows(source.file, text, found)
    batch = list(islice(rows, BATCH))
    header = found.header or []
    width = layout.filled(header) or Counter(layout.filled(row) for _, row in batch).most_common(1)[0][0]

    def promise(form: Sequence[str]) -> tuple[bool, bool, float]:
        named = all(len(_candidates(q, header, hints)) == 1 for q in form)
        return named, not header and width == len(form), share(form, header)

    form = max(forms, key=promise)
    places = _places(source, found, width, form, optional, hints)
    units_row = batch.pop(0)[1] if header and batch and _states_units(batch[0][1], places) else []
    if batch and "simulated" in header and _column(batch[:1], header.index("simulated")) == ["true"]:
        source.notes.append("These data are simulated, not measured.")
    # The last rows are sampled too: a long log's first day may not tell the day from the month.
    last = text[-layout.MAX_LINE :].split("\n")[1:] if len(batch) >= BATCH - 1 else []
    ends = batch + [(0, layout.split(line, found.separator)) for line in last]
    sample = {q: _column(ends, at) for q, at in places.items()}
    scales = {}
    for quantity, at in places.items():
        heading, under = (row[at].strip() if at < len(row) else "" for row in (header, units_row))
        source.columns[quantity] = heading or f"column {at + 1}"
        if QUANTITIES[quantity].units and not (quantity == "time" and cells.is_clock(sample[quantity])):
            scales[quantity] = _scale(source, found.line, quantity, heading, under, hints)
    in_thousandths = any(abs(factor) <= 1e-3 for factor, _ in scales.values())
    parsers = _parsers(source, sample, found.separator, in_thousandths, hints)

    if not batch:
        raise source.refusal("there are no rows under this header", found.line)
    (numbers, length, used, bad, *read), unreadable = _parsed(chain(batch, rows), places, parsers, form)
    for line, row, _, _ in unreadable:
        if [cell.strip() for cell in row] != header and not any(map(cells.is_value, row)) and score(row) == 1:
            raise source.refusal(
                "a second table with another header starts here; give each its own file", line
            )

    table = ParsedTable(
        source, numbers.astype(np.intp), dict(zip(places, read, strict=True)), not (header or hints.columns)
    )
    source.rows = len(numbers)
    if unreadable and (bad.sum() > max(5, len(bad) / 5) or bad.all()):
        line, _, quantity, cell = min(unreadable)
        spelling = "2025-03-01 14:30:00 or a number" if quantity == "time" else "a plain number, such as 3.75"
        raise source.refusal(f"'{cell[:40]}' cannot be read as {quantity}; write {spelling}", line)
    _drop_flawed(table, form, _misshapen(table, length, used, width), bad > 0)
    for quantity, (factor, offset) in scales.items():
        table.values[quantity] = table.values[quantity] * factor + offset
    return table


def _parsed(
    rows: Iterator[Row], places: dict[str, int], parsers: dict[str, Parser], form: Sequence[str]
) -> tuple[Floats, list[Unreadable]]:
    """By row: its line, its cells, its filled cells, whether it is unreadable, and each quantity."""
    parts = []
    unreadable: list[Unreadable] = []
    while batch := list(islice(rows, BATCH)):
        text = {quantity: _column(batch, at) for quantity, at in places.items()}
        values = {quantity: parsers[quantity](column) for quantity, column in text.items()}
        bad = np.zeros(len(batch), bool)
        bad[-5:] = [row[0].strip(" :").lower() in SUMMARIES for _, row in batch[-5:]]
        for quantity in form:
            for k in np.flatnonzero(np.isnan(values[quantity]) & ~bad).tolist():
                bad[k] = not cells.is_blank(text[quantity][k])
                if bad[k] and len(unreadable) < 200:
                    unreadable.append((*batch[k], quantity, text[quantity][k]))
        shape = np.array([(line, len(row), layout.filled(row)) for line, row in batch]).T
        parts.append(np.vstack([shape, bad, *values.values()]))
    return np.hstack(parts), unreadable


def _rows(file: str, text: str, found: layout.Layout) -> Iterator[Row]:
    blank = found.separator + ' \t"'
    for number, line in islice(layout.lines(file, text), found.line, None):
        rest = line.lstrip(blank)
        remark = rest.startswith("#") and number > found.line + 1 and not SPREADSHEET_ERROR.match(rest)
        if rest and not remark and rest != "End Comments":  # which ZPlot writes under its header
            yield number, layout.split(line, found.separator)


def _column(batch: list[Row], at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for _, row in batch]


def _candidates(quantity: str, header: list[str], hints: Hints, by_number: bool = True) -> list[int]:
    """The columns that match equally well, and better than any other."""
    if hint := hints.columns.get(quantity):
        named = [at for at, name in enumerate(header) if name.casefold() == hint.casefold()]
        return named or ([int(hint) - 1] if by_number and hint.isdecimal() and len(hint) < 6 else [])
    ranks = {at: match.rank for at, name in enumerate(header) if (match := _recognise(quantity, name))}
    best = min(ranks.values(), default=0)
    return [at for at, rank in ranks.items() if rank == best]


def _places(
    source: SourceFile,
    found: layout.Layout,
    width: int,
    form: Sequence[str],
    optional: Sequence[str],
    hints: Hints,
) -> dict[str, int]:
    header = found.header or []
    if not header and not hints.columns and width == len(form):
        source.notes.append(
            f"No header: from line {found.line + 1}, columns were taken as {', '.join(form)}."
        )
        return {quantity: at for at, quantity in enumerate(form)}
    has = ", ".join(filter(None, header))[:300] or f"{width} columns and no header"
    places: dict[str, int] = {}
    for quantity in dict.fromkeys([*form, *optional]):
        matches = [at for at in _candidates(quantity, header, hints) if 0 <= at < width]
        fix = f"name it with --column {quantity}=HEADING or --column {quantity}=NUMBER"
        if len(matches) == 1 and matches[0] not in places.values():
            places[quantity] = matches[0]
        elif quantity not in form and quantity not in hints.columns:
            continue
        elif len(matches) > 1:
            rivals = " and ".join(f"'{header[at]}' (column {at + 1})" for at in matches[:4])
            raise source.refusal(f"{rivals} could each be the {quantity}; {fix}", found.line)
        else:
            raise source.refusal(f"found no {quantity} column (the file has: {has}); {fix}", found.line)
    return places


def _states_units(row: list[str], places: dict[str, int]) -> bool:
    stated = {q: row[at] for q, at in places.items() if at < len(row) and not cells.is_blank(row[at])}
    return not any(map(cells.is_value, row)) and any(columns.conversion(*pair) for pair in stated.items())


def _parsers(
    source: SourceFile, sample: dict[str, list[str]], separator: str, milli: bool, hints: Hints
) -> dict[str, Parser]:
    numeric = {q: column for q, column in sample.items() if q != "state" and not cells.is_clock(column)}
    marks = {q: cells.decimal_mark(column[:: 1 + len(column) // 1000]) for q, column in numeric.items()}
    usual = next(filter(None, marks.values()), None)
    if not usual:
        comma, point = (next((c for c in chain(*numeric.values()) if mark in c), "") for mark in ",.")
        usual = "," if comma else "."
        # Semicolons go with decimal commas, and so with points between the thousands of mV or mA.
        if (comma and (point or separator != ";")) or (point and separator == ";" and milli):
            raise source.refusal(
                f"the '{usual}' in {comma or point} may mark decimals or thousands; save the file with commas"
                " between cells, a decimal point and no thousands mark"
            )
        if comma:
            source.notes.append(f"The comma in {comma} was taken to mark decimals, not thousands.")
    parsers: dict[str, Parser] = {q: partial(cells.numbers, mark=marks.get(q) or usual) for q in sample}
    if "state" in sample:
        parsers["state"] = cells.states
    if cells.is_clock(sample.get("time", [])):
        if not (clock := cells.clock_reader(sample["time"], hints.units.get("time"))):
            raise source.refusal(
                f"day and month cannot be told apart in '{sample['time'][0]}';"
                " give --unit time=dmy or --unit time=mdy"
            )
        parsers["time"] = clock
    return parsers


def _scale(
    source: SourceFile, line: int, quantity: str, heading: str, under: str, hints: Hints
) -> tuple[float, float]:
    units = list(QUANTITIES[quantity].units)
    said = _recognise(quantity, heading) or Heading(0, columns.split_unit(quantity, heading[:80])[1], False)
    given = hints.units.get(quantity, "")
    unit = given.removeprefix("-") or said.unit or ("" if cells.is_blank(under) else under)
    if not unit:
        unit = units[0]
        source.assumed_units.append(quantity)
    source.units[quantity] = unit
    if not (scale := columns.conversion(quantity, unit)):
        choices = ", ".join(name for name in units if len(name) <= max(3, len(units[0]) + 1))
        raise source.refusal(
            f"the unit '{unit}' of {quantity} is unknown or ambiguous;"
            f" give --unit {quantity}=UNIT, with one of {choices}",
            line,
        )
    return (-scale[0], scale[1]) if said.negated or given.startswith("-") else scale


def _misshapen(table: ParsedTable, length: Floats, used: Floats, width: int) -> NDArray[np.bool_]:
    """Rows whose cells may have slipped sideways: longer than the header, or short as few others are."""
    long = used > width
    if long.mean() > 0.5:
        raise table.source.refusal(
            f"this row has {used[long][0]:.0f} cells, but the header names {width}; give every column a"
            " heading, and do not use the comma both between cells and as the decimal mark",
            table.lines[long][0],
        )
    _, kind, count = np.unique(length, return_inverse=True, return_counts=True)
    return np.asarray(
        long | ((length < width) & (count[kind] <= max(1, len(length) / 50)) & (len(count) > 1))
    )


def _drop_flawed(
    table: ParsedTable, form: Sequence[str], misshapen: NDArray[np.bool_], bad: NDArray[np.bool_]
) -> None:
    table.drop(bad, "text where a number belongs")
    table.drop(misshapen[~bad], "too many or too few cells")
    for quantity in form:
        table.drop(np.isnan(table.values[quantity]), f"no {quantity}")
        table.drop(np.abs(table.values[quantity]) > OVERFLOW, f"{quantity} is an overflow, such as 9.91e37")
    for column in table.values.values():
        column[np.abs(column) > OVERFLOW] = np.nan
        column[np.abs(column) < 1 / OVERFLOW] = 0  # so that no square or quotient of it overflows
