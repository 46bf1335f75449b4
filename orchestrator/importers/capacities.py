"""Capacity by cycle, from a table of the two or from the discharges of a log."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median_low

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.capacity import full_discharges, half_cycles
from orchestrator.errors import BadInput
from orchestrator.importers.counters import COUNTERS
from orchestrator.importers.logs import LOG, read_log
from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.importers.table import read_table
from orchestrator.model.excitation import Floats

FADE = ("cycle", "capacity")
MAX_CYCLE = 1e9
FIRST_ROWS = 2000  # enough to tell a log, so that a long one is not read twice


def read_capacities(path: Path, hints: Hints) -> tuple[Floats, Floats, SourceFile]:
    """Cycle numbers in order, and the capacity of each in Ah. A discharge that does not count has NaN."""
    table = _table_by_cycle(path, hints)
    if table is None:
        return _of_log(path, hints)
    source = table.source
    table.forget("current")
    if np.median(table.values["capacity"]) < 0:
        source.notes.append(
            "The capacities are negative, as some cyclers write a discharge: the sign was dropped."
        )
        table.values["capacity"] *= -1
    cycle = table.values["cycle"]
    if (wrong := (cycle < 0) | (cycle > MAX_CYCLE)).any():
        raise source.refusal(f"{cycle[wrong][0]:g} is not a cycle number", table.lines[wrong][0])
    table.drop_repeats(FADE)
    if len(_repeated(table)):
        _carry_on_restarts(table)
        _check_repeats(table)
    table.take(np.argsort(table.values["cycle"], kind="stable"))
    return table.values["cycle"], table.values["capacity"], source


def _table_by_cycle(path: Path, hints: Hints) -> ParsedTable | None:
    """None if the file is a log, with many rows to a cycle."""
    if {"state", *COUNTERS} & {*hints.columns, *hints.units}:
        return None
    table = read_table(path, [FADE, LOG], ["current"], hints, FIRST_ROWS)
    if table.source.rows and _is_log(table):
        return None
    table = read_table(path, [FADE, LOG], ["current"], hints)
    if not table.source.rows and table.source.columns.get("cycle") == "cycle" and not hints.columns:
        # In our own export, a capacity check between groups of cycles has a group and no cycle.
        with suppress(BadInput):
            table = read_table(path, [FADE], [], replace(hints, columns={"cycle": "group"}))
    table.require(1)
    return None if _is_log(table) else table


def _is_log(table: ParsedTable) -> bool:
    if (cycle := table.values.get("cycle")) is None:
        return True
    return "current" in table.values and bool((cycle[1:] == cycle[:-1]).sum() > len(cycle) / 2)


def _repeated(table: ParsedTable) -> NDArray[np.intp]:
    """The rows whose cycle number an earlier row has."""
    _, first = np.unique(table.values["cycle"], return_index=True)
    return np.setdiff1d(np.arange(len(table.lines)), first)


def _carry_on_restarts(table: ParsedTable) -> None:
    """A count that goes back to its start is one battery's only if the capacity carries on where it was."""
    cycle, capacity = table.values["cycle"], table.values["capacity"]
    step = np.diff(cycle, prepend=-1)
    back = np.flatnonzero(step < 0)
    to_start = cycle[back] <= max(cycle[0], 1)
    carries_on = np.abs(capacity[back] - capacity[back - 1]) < np.abs(capacity[back] - capacity[0])
    if len(back) and (to_start & carries_on).all():
        step[back] = np.maximum(cycle[back], 1)
        table.values["cycle"] = step.cumsum() - 1
        table.source.notes.append(f"The cycle count restarts {table.where(back)}: it was carried on.")


def _check_repeats(table: ParsedTable) -> None:
    """A few numbers come twice when a test is interrupted. Many mean several batteries, or a wrong column."""
    again = _repeated(table)
    if not len(again):
        return
    number = table.values["cycle"][again[0]]
    adjacent = table.values["cycle"][again] == table.values["cycle"][again - 1]
    if len(again) > max(1, len(table.lines) / 10) or not adjacent.all():
        raise table.source.refusal(
            f"cycle {number:g} comes again; give one battery a file and one row a cycle,"
            " or name another counter with --column cycle=HEADING",
            table.lines[again[0]],
        )
    table.source.notes.append(
        f"A cycle number is repeated {table.where(again)} (cycle {number:g}). Each of the rows was kept."
    )


def _of_log(path: Path, hints: Hints) -> tuple[Floats, Floats, SourceFile]:
    log, source = read_log(path, hints)
    found = half_cycles(log)
    discharges = [half for half in found if not half.charging]
    if not discharges:
        raise source.refusal("the log holds no discharge")
    usual_a = median_low(half.mean_current_a for half in discharges)
    alike = [half for half in found if half.charging or abs(half.mean_current_a / usual_a - 1) < 0.2]
    full = set(full_discharges(alike, margin=0.02))
    source.notes.append(
        "This is a log: each of its discharges was taken as a cycle."
        f" Only those from full to empty at about {usual_a:.3g} A count."
    )
    capacities = np.array([half.capacity_ah if half in full else np.nan for half in discharges])
    return np.arange(1.0, len(capacities) + 1), capacities, source
