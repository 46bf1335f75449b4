"""A run's tables as they are exported: typed columns, and rows that stream."""

import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, partial
from itertools import groupby, repeat
from typing import Any

from sqlalchemy import Connection, Select, Table, select

from orchestrator.errors import BadInput, Failure
from orchestrator.model.excitation import Capture
from orchestrator.results.batteries import NotedValue, history_of, read_noted_values
from orchestrator.results.derived import curves
from orchestrator.results.derived.procedures import PROCEDURES, Procedure
from orchestrator.results.export.samples import samples_table
from orchestrator.results.export.table import Columns, ExportTable, Rows, RowTable, floats
from orchestrator.results.formatting import strict
from orchestrator.results.health.assessment import AssessedRun, Group
from orchestrator.results.queries.history import StepRecord, stream
from orchestrator.results.tabular import TabulatedResult, tabulate
from orchestrator.store import tables as stored
from orchestrator.store.captures import read_captures
from orchestrator.store.runs import Run

Getter = Callable[[Any], Any]

# A column that is added to a released table goes at its end, after `simulated`.
SIMULATED: Columns = {"simulated": bool}
VERDICT: Columns = {"valid": bool, "reason": str}
QUANTITIES = (
    "resistance_ohm mean_voltage_v drift_v_per_s battery_degc cpe_alpha cpe_cf "
    "ri_ohm rt_ohm cs_f v1_v v2_v difference_v"
)


@dataclass(frozen=True)
class Selection(AssessedRun):
    """A run, or one step of it."""

    step: int | None = None

    @cached_property
    def counters(self) -> list[str]:
        """Every counter's name, in order of first use."""
        query = select(stored.steps.c.counters).filter_by(run=self.run.id).order_by(stored.steps.c.step)
        return list({name: None for row in stream(self.connection, query) for name in row.counters})

    def chosen_steps(self) -> list[StepRecord]:
        return [each for each in self.steps if self.step in (None, each.step)]

    def of(self, table: Table) -> Select[*tuple[Any, ...]]:
        """The table's rows in step order, each with the step's own columns."""
        steps = stored.steps
        query = select(table, *steps.c["kind", "label", "counters", "valid", "reason"])
        query = query.where(table.c.run == self.run.id)
        query = query.join_from(table, steps, (steps.c.run == table.c.run) & (steps.c.step == table.c.step))
        query = query.order_by(*table.primary_key)
        return query if self.step is None else query.where(table.c.step == self.step)

    def table_of(self, layout: Columns, records: Iterable[Any], **computed: Getter) -> RowTable:
        """Each column is the records' attribute of that name, unless it is `computed`.

        "counters" stands for one column for each counter. `simulated` is last unless the layout places it.
        """
        layout = layout | SIMULATED
        computed["simulated"] = lambda _: self.run.simulated
        columns: Columns = {}
        getters: list[Getter] = []
        for name, kind in layout.items():
            if name != "counters":
                columns[name] = kind
                getters.append(computed.get(name) or _attribute(name))
                continue
            for counter in self.counters:
                # No counter's own name holds a dot, so this one is free.
                columns[f"counter.{counter}" if counter in layout else counter] = int
                getters.append(_counter(counter))
        return RowTable(columns, (tuple(get(record) for get in getters) for record in records))


def table_named(name: str, connection: Connection, run: Run, step: int | None) -> ExportTable:
    if name.lower() not in TABLES:
        raise BadInput(f"there is no table {name!r}; choose from {', '.join(TABLES)}")
    return TABLES[name.lower()](Selection(connection, run, step))


def _attribute(name: str) -> Getter:
    def get(record: Any) -> Any:
        value = getattr(record, name)
        return " ".join(value) if isinstance(value, tuple) else value  # flags

    return get


def _counter(name: str) -> Getter:
    return lambda record: record.counters.get(name)


def _steps(chosen: Selection) -> ExportTable:
    layout = {"step": int, "kind": str, "label": str, "counters": int, "started": datetime}
    layout |= floats("duration_s charge_ah discharge_ah") | {"ended_by": str}
    layout |= floats("charge_wh discharge_wh unseen_ah") | {"flags": str}
    layout |= SIMULATED | VERDICT | {"zero_a": float, "cycle_count": int}
    return chosen.table_of(layout, chosen.chosen_steps())


def _capacity(chosen: Selection) -> ExportTable:
    layout = {"step": int, "counters": int, **floats("capacity_ah soh discharge_wh current_a")}
    layout |= {"label": str, "started": datetime, "flags": str}
    layout |= SIMULATED | VERDICT | {"zero_a": float, "cycle_count": int}
    checks = (each for each in chosen.chosen_steps() if each.capacity_ah is not None)
    return chosen.table_of(layout, checks, soh=lambda each: each.capacity_ah / chosen.battery.capacity_ah)


def _measurements(chosen: Selection) -> ExportTable:
    layout = {"step": int, "counters": int, "kind": str, "label": str, "mode": str}
    layout |= floats(QUANTITIES) | {"flags": str} | SIMULATED | VERDICT
    values = {name: lambda row, name=name: row.quantities.get(name) for name in QUANTITIES.split()}
    return chosen.table_of(layout, stream(chosen.connection, chosen.of(stored.measurements)), **values)


def _measured(chosen: Selection, table: Table, own: Columns) -> ExportTable:
    measured = stored.measurements
    query = chosen.of(table).add_columns(measured.c.mode, measured.c.flags)
    query = query.join(measured, (measured.c.run == table.c.run) & (measured.c.step == table.c.step))
    layout = {"step": int, "counters": int, "label": str, "mode": str, **own, "flags": str}
    layout |= SIMULATED | VERDICT
    return chosen.table_of(layout, stream(chosen.connection, query))


def _spectra(chosen: Selection) -> ExportTable:
    return _measured(chosen, stored.spectra, floats("frequency_hz real_ohm imag_ohm coherence"))


def _fits(chosen: Selection) -> ExportTable:
    own = {"model": str, "parameter": str, **floats("value stderr residual"), "determined": bool}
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
                yield from ((*about, *point, chosen.run.simulated) for point in points)

    columns = {"step": int, "capture": int, "clock_hz": float, "skew_s": float, "overrange": bool}
    return RowTable(columns | floats("time_s voltage_v current_a battery_degc") | SIMULATED, rows())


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


_THROUGHPUT = floats("charge_ah discharge_ah charge_wh discharge_wh coulombic_efficiency")


def _cycles(chosen: Selection) -> ExportTable:
    _no_step(chosen)
    layout = {"cycle_count": int, "counters": int, "first_step": int, "last_step": int, "started": datetime}
    layout |= _THROUGHPUT | floats("energy_efficiency current_a retention capacity_ah soh cb_f")
    layout |= {"flags": str} | SIMULATED | VERDICT
    return chosen.table_of(layout, chosen.health.cycles)


def _groups(chosen: Selection) -> ExportTable:
    _no_step(chosen)
    groups = chosen.health.groups
    at_labels = _by_label(groups, "resistance_ohm", "drift_v_per_s", "mode_difference")
    voltages = _by_label(groups, "mean_voltage_v")
    layout = {"group_count": int, "counters": int, "first_step": int, "last_step": int, "started": datetime}
    layout |= {"cycle_count": int, **_THROUGHPUT, **floats("capacity_ah soh cb_f"), "flags": str}
    layout |= dict.fromkeys(at_labels, float) | SIMULATED | VERDICT | dict.fromkeys(voltages, float)
    return chosen.table_of(layout, groups, **at_labels, **voltages)


def _by_label(groups: Sequence[Group], *names: str) -> dict[str, Getter]:
    """A column LABEL.NAME for each label that was measured."""

    def getter(label: str, name: str) -> Getter:
        return lambda group: getattr(group.at(label), name, None)

    labels = {point.label: None for group in groups for point in group.points}
    return {f"{label}.{name}": getter(label, name) for label in labels for name in names}


def as_exported(tabulated: TabulatedResult) -> RowTable:
    return RowTable({each.name: each.kind for each in tabulated.columns}, tabulated.rows)


def _derived(chosen: Selection, row_type: type, rows: Iterable[Any]) -> ExportTable:
    table = as_exported(tabulate(row_type, rows))
    return RowTable(table.columns | SIMULATED, ((*row, chosen.run.simulated) for row in table.rows))


def _procedure(procedure: Procedure, chosen: Selection) -> ExportTable:
    _no_step(chosen)
    return _derived(chosen, procedure.row_type, procedure.rows(chosen))


def _by_step(row_type: type, rows: Callable[..., Iterable[Any]], chosen: Selection) -> ExportTable:
    return _derived(chosen, row_type, rows(chosen, (each for each in chosen.chosen_steps() if each.ended)))


def _noted_values(chosen: Selection) -> ExportTable:
    _no_step(chosen)
    return as_exported(tabulate(NotedValue, read_noted_values(chosen.connection, chosen.run)))


def _history(chosen: Selection) -> ExportTable:
    _no_step(chosen)
    return as_exported(history_of(chosen).table("capacity"))


TABLES: dict[str, Callable[[Selection], ExportTable]] = {
    "samples": lambda chosen: samples_table(chosen.connection, chosen.run, chosen.step),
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
    "noted_values": _noted_values,
    "history": _history,
    "dc_resistance": partial(_by_step, curves.DcResistance, curves.dc_resistances),
    "differential": partial(_by_step, curves.DifferentialPoint, curves.differential_points),
    "relaxation": partial(_by_step, curves.RelaxationPoint, curves.relaxation_points),
    **{name: partial(_procedure, each) for name, each in PROCEDURES.items()},
}
