"""A run's tables as they are exported: typed columns, and rows that stream."""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import groupby, repeat
from typing import Any

from sqlalchemy import Connection, Select, Table, select

from orchestrator.errors import BadInput, Failure
from orchestrator.model.excitation import Capture
from orchestrator.model.program import Battery
from orchestrator.results.formatting import strict
from orchestrator.results.health.assessment import assess
from orchestrator.results.queries.history import StepRecord, read_steps, stream
from orchestrator.results.queries.samples import samples_query
from orchestrator.store import tables as stored
from orchestrator.store.campaigns import program_of
from orchestrator.store.captures import read_captures
from orchestrator.store.runs import Run

Columns = dict[str, type]  # int, float, str, bool, or datetime for a time, whose values are Unix seconds
Rows = Iterable[tuple[Any, ...]]

QUANTITIES = (
    "resistance_ohm mean_voltage_v drift_v_per_s battery_degc cpe_alpha cpe_cf "
    "ri_ohm rt_ohm cs_f v1_v v2_v difference_v"
)


@dataclass(frozen=True)
class ExportTable:
    """The rows can be read once, while the connection is open. A value that is missing is None."""

    columns: Columns
    rows: Rows


@dataclass(frozen=True)
class Selection:
    """A run, or one step of it, as one connection sees it."""

    connection: Connection
    run: Run
    step: int | None = None

    @cached_property
    def battery(self) -> Battery:
        return program_of(self.connection, self.run.id).battery

    @cached_property
    def counters(self) -> list[str]:
        """Every counter's name, in order of first use."""
        query = select(stored.steps.c.counters).filter_by(run=self.run.id).order_by(stored.steps.c.step)
        return list({name: None for row in stream(self.connection, query) for name in row.counters})

    def steps(self) -> Iterator[StepRecord]:
        every = read_steps(self.connection, self.run.id, self.battery)
        return (each for each in every if self.step in (None, each.step))

    def of(self, table: Table) -> Select[*tuple[Any, ...]]:
        """The table's rows in step order, each with the step's own columns."""
        steps = stored.steps
        query = select(table, *steps.c["kind", "label", "counters"]).where(table.c.run == self.run.id)
        query = query.join_from(table, steps, (steps.c.run == table.c.run) & (steps.c.step == table.c.step))
        query = query.order_by(*table.primary_key)
        return query if self.step is None else query.where(table.c.step == self.step)

    def table_of(
        self, layout: Columns, records: Iterable[Any], **computed: Callable[[Any], Any]
    ) -> ExportTable:
        """Columns named after the records' attributes, unless `computed`. "counters" opens into one each."""
        columns: Columns = {}
        getters: list[Callable[[Any], Any]] = []
        for name, kind in layout.items():
            if name != "counters":
                columns[name] = kind
                getters.append(computed.get(name) or _attribute(name))
                continue
            for counter in self.counters:
                # No counter's own name holds a dot, so this one is free.
                columns[f"counter.{counter}" if counter in (*layout, "simulated") else counter] = int
                getters.append(_counter(counter))
        return ExportTable(columns, (tuple(get(record) for get in getters) for record in records))


def read_table(connection: Connection, run: Run, name: str, step: int | None = None) -> ExportTable:
    """One of TABLES, whole or for one step, with `simulated` as its last column."""
    exported = TABLES[known_table(name)](select_run(connection, run, step))
    return ExportTable(
        exported.columns | {"simulated": bool}, ((*row, run.simulated) for row in exported.rows)
    )


def known_table(name: str) -> str:
    if name.lower() not in TABLES:
        raise BadInput(f"there is no table {name!r}; choose from {', '.join(TABLES)}")
    return name.lower()


def select_run(connection: Connection, run: Run, step: int | None) -> Selection:
    begun = run.state["steps"] if run.state else 0
    if step is not None and not 1 <= step <= begun:
        raise BadInput(f"run {run.id} has no step {step}; it has begun {begun}")
    return Selection(connection, run, step)


def _attribute(name: str) -> Callable[[Any], Any]:
    def get(record: Any) -> Any:
        value = getattr(record, name)
        return " ".join(value) if isinstance(value, tuple) else value  # flags

    return get


def _counter(name: str) -> Callable[[Any], Any]:
    return lambda record: record.counters.get(name)


def _floats(names: str) -> Columns:
    return dict.fromkeys(names.split(), float)


def _samples(chosen: Selection) -> ExportTable:
    columns = {"time": datetime, "elapsed_s": float, "step": int}
    columns |= _floats("voltage_v current_a battery_degc chamber_degc")
    query = samples_query(chosen.connection, chosen.run, chosen.step)
    return ExportTable(columns, map(tuple, stream(chosen.connection, query)))


def _steps(chosen: Selection) -> ExportTable:
    layout = {"step": int, "kind": str, "label": str, "counters": int, "started": datetime}
    layout |= _floats("duration_s charge_ah discharge_ah") | {"ended_by": str}
    layout |= _floats("charge_wh discharge_wh unseen_ah") | {"flags": str}
    return chosen.table_of(layout, chosen.steps())


def _capacity(chosen: Selection) -> ExportTable:
    layout = {"step": int, "counters": int, **_floats("capacity_ah soh discharge_wh current_a")}
    layout |= {"label": str, "started": datetime, "flags": str}
    checks = (each for each in chosen.steps() if each.capacity_ah is not None)
    return chosen.table_of(layout, checks, soh=lambda each: each.capacity_ah / chosen.battery.capacity_ah)


def _measurements(chosen: Selection) -> ExportTable:
    layout = {"step": int, "counters": int, "kind": str, "label": str, "mode": str}
    layout |= _floats(QUANTITIES) | {"flags": str}
    values = {name: lambda row, name=name: row.quantities.get(name) for name in QUANTITIES.split()}
    return chosen.table_of(layout, stream(chosen.connection, chosen.of(stored.measurements)), **values)


def _measured(chosen: Selection, table: Table, own: Columns) -> ExportTable:
    measured = stored.measurements
    query = chosen.of(table).add_columns(measured.c.mode, measured.c.flags)
    query = query.join(measured, (measured.c.run == table.c.run) & (measured.c.step == table.c.step))
    layout = {"step": int, "counters": int, "label": str, "mode": str, **own, "flags": str}
    return chosen.table_of(layout, stream(chosen.connection, query))


def _spectra(chosen: Selection) -> ExportTable:
    return _measured(chosen, stored.spectra, _floats("frequency_hz real_ohm imag_ohm coherence"))


def _fits(chosen: Selection) -> ExportTable:
    own = {"model": str, "parameter": str, **_floats("value stderr residual"), "determined": bool}
    return _measured(chosen, stored.fits, own)


def _captures(chosen: Selection) -> ExportTable:
    def rows() -> Rows:
        query = select(stored.captures.c.step).filter_by(run=chosen.run.id).order_by(stored.captures.c.step)
        for step, _ in groupby(row.step for row in stream(chosen.connection, query)):
            if chosen.step not in (None, step):
                continue
            for number, each in enumerate(_read(chosen, step), 1):
                about = (step, number, getattr(each.shape, "clock_hz", None), each.skew_s, each.overrange)
                arrays = (each.time_s, each.voltage_v, each.current_a, each.battery_degc)
                points = zip(*(repeat(None) if a is None else a.tolist() for a in arrays), strict=False)
                yield from (about + point for point in points)

    columns = {"step": int, "capture": int, "clock_hz": float, "skew_s": float, "overrange": bool}
    return ExportTable(columns | _floats("time_s voltage_v current_a battery_degc"), rows())


def _read(chosen: Selection, step: int) -> list[Capture]:
    try:
        return read_captures(chosen.connection, chosen.run.id, step)
    except (zlib.error, ValueError):
        raise Failure(f"a capture of step {step} is damaged; export the other steps one by one") from None


def _whole_run(chosen: Selection, table: Table, *first: Any) -> Iterator[Any]:
    _no_step(chosen)
    query = select(table).filter_by(run=chosen.run.id).order_by(*first, *table.primary_key)
    return stream(chosen.connection, query)


def _no_step(chosen: Selection) -> None:
    if chosen.step is not None:
        raise BadInput("this table is not divided by step; leave the step out")


def _json(name: str) -> Callable[[Any], str]:
    return lambda row: json.dumps(strict(getattr(row, name)), ensure_ascii=False)


def _events(chosen: Selection) -> ExportTable:
    layout = {"time": datetime, "elapsed_s": float, "kind": str, "detail": str, "data": str}
    rows = _whole_run(chosen, stored.events, stored.events.c.elapsed_s)  # a gap is stored once it is over
    return chosen.table_of(layout, rows, data=_json("data"))


def _campaigns(chosen: Selection) -> ExportTable:
    layout = {
        "version": int,
        "time": datetime,
        **dict.fromkeys(("who", "file", "text", "parameters", "files"), str),
    }
    versions = _whole_run(chosen, stored.campaigns)
    return chosen.table_of(layout, versions, parameters=_json("parameters"), files=_json("files"))


def _starts(chosen: Selection) -> ExportTable:
    layout = {"time": datetime, "software": str, "rig": str, "instruments": str}
    return chosen.table_of(layout, _whole_run(chosen, stored.starts), instruments=_json("instruments"))


_THROUGHPUT = _floats("charge_ah discharge_ah charge_wh discharge_wh coulombic_efficiency")


def _cycles(chosen: Selection) -> ExportTable:
    _no_step(chosen)
    layout = {"cycle_count": int, "counters": int, "first_step": int, "last_step": int, "started": datetime}
    layout |= (
        _THROUGHPUT | _floats("energy_efficiency current_a retention capacity_ah soh cb_f") | {"flags": str}
    )
    return chosen.table_of(layout, assess(chosen.connection, chosen.run).cycles)


def _groups(chosen: Selection) -> ExportTable:
    _no_step(chosen)
    layout = {"group_count": int, "counters": int, "first_step": int, "last_step": int, "started": datetime}
    layout |= {"cycle_count": int, **_THROUGHPUT, **_floats("capacity_ah soh cb_f"), "flags": str}
    groups = assess(chosen.connection, chosen.run).groups
    values = {}
    for label in {point.label: None for group in groups for point in group.points}:
        for name in ("resistance_ohm", "drift_v_per_s", "mode_difference"):
            values[f"{label}.{name}"] = lambda group, label=label, name=name: getattr(
                group.at(label), name, None
            )
    return chosen.table_of(layout | dict.fromkeys(values, float), groups, **values)


TABLES: dict[str, Callable[[Selection], ExportTable]] = {
    "samples": _samples,
    "steps": _steps,
    "capacity": _capacity,
    "spectra": _spectra,
    "fits": _fits,
    "events": _events,
    "cycles": _cycles,
    "groups": _groups,
    "measurements": _measurements,
    "captures": _captures,
    "campaigns": _campaigns,
    "starts": _starts,
}
