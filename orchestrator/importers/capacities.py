"""Capacity by cycle, from a table of the two or from the discharges of a log."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median_low

import numpy as np

from orchestrator.analysis.capacity import full_discharges, legs
from orchestrator.errors import BadInput
from orchestrator.importers.logs import LOG, read_log
from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.importers.table import read_table
from orchestrator.model.excitation import Floats

FADE = ("cycle", "capacity")
MAX_CYCLE = 1e9


def read_capacities(path: Path, hints: Hints) -> tuple[Floats, Floats, SourceFile]:
    """Rising cycle numbers, and the capacity of each in Ah."""
    table = read_table(path, [FADE, LOG], LOG[2:], hints)
    if not table.source.rows and table.source.columns.get("cycle") == "cycle" and not hints.columns:
        # In our own export, a capacity check between groups of cycles has a group and no cycle.
        with suppress(BadInput):
            table = read_table(path, [FADE], [], replace(hints, columns={"cycle": "group"}))
    table.require(1)
    source = table.source
    if "cycle" not in table.values or ("current" in table.values and _mostly_repeats(table.values["cycle"])):
        return _of_log(path, hints)
    source.columns.pop("current", None)
    if np.median(table.values["capacity"]) < 0:
        source.notes.append(
            "The capacities are negative, as some cyclers write a discharge: the sign was dropped."
        )
        table.values["capacity"] *= -1
    cycle = table.values["cycle"]
    if (wrong := (cycle < 0) | (cycle > MAX_CYCLE)).any():
        raise source.refusal(f"{cycle[wrong][0]:g} is not a cycle number", table.lines[wrong][0])
    _, first = np.unique(np.column_stack([cycle, table.values["capacity"]]), axis=0, return_index=True)
    table.drop(~np.isin(np.arange(len(cycle)), first), "the same as an earlier row")
    if len(np.unique(cycle)) < len(table.lines):
        _count_on(table)
    table.take(np.argsort(table.values["cycle"]))
    return table.values["cycle"], table.values["capacity"], source


def _mostly_repeats(cycle: Floats) -> bool:
    return bool((np.diff(cycle) == 0).sum() > len(cycle) / 2)


def _count_on(table: ParsedTable) -> None:
    """Cycle numbers repeat. That is a counter that restarted only if the capacity carries on where it was."""
    cycle, capacity = table.values["cycle"], table.values["capacity"]
    step = np.diff(cycle, prepend=-1)
    again = np.flatnonzero(step <= 0)
    restart = (step[again] < 0) & (cycle[again] <= max(cycle[0], 1))
    restart &= np.abs(capacity[again] - capacity[again - 1]) < np.abs(capacity[again] - capacity[0])
    if not restart.all():
        row = again[~restart][0]
        raise table.source.refusal(
            f"cycle {cycle[row]:g} comes again; give one battery a file and one row a cycle,"
            " or name another counter with --column cycle=HEADING",
            table.lines[row],
        )
    step[again] = np.maximum(cycle[again], 1)
    table.values["cycle"] = step.cumsum() - 1
    table.source.notes.append(
        f"The cycle count restarts, first at line {table.lines[again[0]]}: it was carried on."
    )


def _of_log(path: Path, hints: Hints) -> tuple[Floats, Floats, SourceFile]:
    log, source = read_log(path, hints)
    discharges = [leg for leg in legs(log) if not leg.charging]
    if not discharges:
        raise source.refusal("the log holds no discharge")
    usual_a = median_low(leg.mean_current_a for leg in discharges)
    alike = [leg for leg in discharges if abs(leg.mean_current_a / usual_a - 1) < 0.2]
    full = set(full_discharges(alike, margin=0.02))
    source.notes.append("This is a log: each of its discharges was taken as a cycle.")
    if partial := len(discharges) - len(full):
        source.notes.append(f"Discharges left out as partial, or not at about {usual_a:.3g} A: {partial}.")
    cycles, capacities = np.array(
        [(n, leg.capacity_ah) for n, leg in enumerate(discharges, 1) if leg in full]
    ).T
    return cycles, capacities, source
