"""Stored runs, for a notebook or a script.

>>> import pandas as pd
>>> from orchestrator.api import open_run
>>> run = open_run("last", db="orchestrator.db")
>>> pd.DataFrame(run.table("capacity"))
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Engine

from orchestrator.results.batteries import HISTORY_TABLES, read_history, runs_of
from orchestrator.results.comparison.compare import compare_runs
from orchestrator.results.comparison.rows import COMPARISON_TABLES, ComparisonTables
from orchestrator.results.export.files import read_table
from orchestrator.results.export.table import BlockTable, ExportTable
from orchestrator.results.export.tables import TABLES, as_exported
from orchestrator.results.export.writers import typed
from orchestrator.results.health.assessment import Health, health
from orchestrator.results.queries.history import snapshot
from orchestrator.results.text.summary import summary
from orchestrator.service.default_database import resolve_database
from orchestrator.store.database import open_database
from orchestrator.store.runs import find_run

__all__ = ["Comparison", "StoredBattery", "StoredRun", "compare", "open_battery", "open_run"]

Arrays = dict[str, NDArray[Any]]
Where = str | os.PathLike[str] | None


@dataclass(frozen=True)
class StoredRun:
    """Each call reads the run as it is at that moment, so this also follows one that is under way."""

    id: int
    name: str
    simulated: bool
    _engine: Engine = field(repr=False)
    battery: str | None = None  # its id

    tables = tuple(TABLES)

    def table(self, name: str, step: int | None = None) -> Arrays:
        """The columns of an exported table, as `pandas.DataFrame` takes them. Times are UTC."""
        with snapshot(self._engine) as connection:
            return _arrays(read_table(connection, find_run(connection, str(self.id)), name, step))

    def summary(self) -> dict[str, Any]:
        return summary(self._engine, self.id)

    def health(self) -> Health:
        return health(self._engine, self.id)


@dataclass(frozen=True)
class StoredBattery:
    """Every run of the battery with this id."""

    id: str
    _engine: Engine = field(repr=False)

    tables = tuple(HISTORY_TABLES)

    def table(self, name: str) -> Arrays:
        with snapshot(self._engine) as connection:
            return _arrays(as_exported(read_history(connection, runs_of(connection, self.id)).table(name)))


@dataclass(frozen=True)
class Comparison:
    """What `orchestrator compare` reports, as the runs were when `compare` was called."""

    findings: tuple[str, ...]
    _found: ComparisonTables = field(repr=False)

    tables = tuple(COMPARISON_TABLES)

    def table(self, name: str) -> Arrays:
        return _arrays(as_exported(self._found.table(name)))


def open_run(which: int | str = "last", db: Where = None) -> StoredRun:
    """`which` is an id, a campaign's name or "last"; `db` is as for `--db`."""
    engine = open_database(resolve_database(db))
    with snapshot(engine) as connection:
        run = find_run(connection, str(which))
    return StoredRun(run.id, run.name, run.simulated, engine, run.battery)


def open_battery(battery_id: str, db: Where = None) -> StoredBattery:
    engine = open_database(resolve_database(db))
    with snapshot(engine) as connection:
        runs_of(connection, battery_id)  # so that a wrong id is refused here
    return StoredBattery(battery_id, engine)


def compare(runs: Iterable[int | str], db: Where = None) -> Comparison:
    """Each run is an id, a campaign's name or "last"."""
    engine = open_database(resolve_database(db))
    try:
        with snapshot(engine) as connection:
            found = compare_runs(connection, [runs] if isinstance(runs, str) else list(map(str, runs)))
    finally:
        engine.dispose()
    return Comparison(tuple(found.findings), found)


def _arrays(exported: ExportTable) -> Arrays:
    kinds = exported.columns.values()
    parts = [[_array((), kind) for kind in kinds]]
    if isinstance(exported, BlockTable):
        parts += [list(map(typed, block.T, kinds)) for block in exported.blocks]
    else:
        rows = iter(exported.rows)
        while batch := list(islice(rows, 20_000)):  # arrays take a tenth of the memory of rows
            parts.append(list(map(_array, zip(*batch, strict=True), kinds)))
    return dict(zip(exported.columns, map(np.concatenate, zip(*parts, strict=True)), strict=True))


def _array(values: tuple[Any, ...], kind: type) -> NDArray[Any]:
    if kind is datetime:
        return np.array([round(each * 1e6) for each in values], dtype="datetime64[us]")
    if kind is int and None in values:  # a counter outside its loop, which becomes NaN
        kind = float
    return np.array(values, dtype=object if kind is str else kind)
