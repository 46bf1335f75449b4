"""Lists of runs and of batteries, and values that an operator measured by hand."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ColumnElement, Connection, select, true

from orchestrator.errors import BadInput
from orchestrator.store.runs import UNFINISHED, Run, plain
from orchestrator.store.tables import noted_values, runs, steps

_LISTED = ("name", "battery", "station", "channel", "status", "simulated", "created", "updated", "hold")


@dataclass(frozen=True)
class RunFilter:
    """A run must fit all that is given. In `battery` and `name`, `*` stands for any text."""

    battery: str | None = None
    name: str | None = None
    station: str | None = None
    channel: str | None = None
    status: str | None = None  # or "unfinished"
    since: float | None = None  # the run was last written at or after this time
    metadata: dict[str, str] = field(default_factory=dict)
    among: Collection[str] | None = None  # batteries, each by its exact id

    def conditions(self) -> list[ColumnElement[bool]]:
        exact = {"station": self.station, "channel": self.channel}
        found = [runs.c[key] == plain(value) for key, value in exact.items() if value is not None]
        patterns = {"battery": self.battery, "name": self.name}
        found += [_matches(key, plain(value)) for key, value in patterns.items() if value is not None]
        if self.among is not None:
            found.append(runs.c.battery.in_(self.among))
        if self.status is not None:
            found.append(runs.c.status.in_(UNFINISHED if self.status == "unfinished" else [self.status]))
        if self.since is not None:
            found.append(runs.c.updated >= self.since)
        return found

    def fits(self, metadata: dict[str, Any]) -> bool:
        return all(str(metadata.get(key)) == value for key, value in self.metadata.items())


def _matches(column: str, pattern: str) -> ColumnElement[bool]:
    if "*" not in pattern:
        return runs.c[column] == pattern
    escaped = pattern.replace("/", "//").replace("%", "/%").replace("_", "/_")
    return runs.c[column].ilike(escaped.replace("*", "%"), escape="/")


def list_runs(connection: Connection, wanted: RunFilter, most: int | None = None) -> list[dict[str, Any]]:
    """The newest `most` runs that fit, oldest first."""
    capacity_ah = (
        select(steps.c.capacity_ah)
        .where(steps.c.run == runs.c.id, steps.c.capacity_ah.is_not(None), steps.c.valid == true())
        .order_by(steps.c.step.desc())
        .limit(1)
    )
    columns = runs.c.id.label("run"), *runs.c[_LISTED], runs.c.battery_metadata, runs.c.view
    query = select(*columns, capacity_ah.scalar_subquery().label("capacity_ah")).where(*wanted.conditions())
    query = query.order_by(runs.c.id.desc()).limit(None if wanted.metadata else most)
    found = []
    for row in connection.execute(query):
        run = row._asdict()
        run["metadata"] = run.pop("battery_metadata") or {}
        run["elapsed_s"] = (run.pop("view") or {}).get("elapsed_s") or 0.0
        if wanted.fits(run["metadata"]):
            found.append(run)
    return found[:most][::-1]


def list_batteries(connection: Connection, wanted: RunFilter) -> list[dict[str, Any]]:
    """Each battery that has a run that fits, summed up over all its runs."""
    chosen = {run["battery"] for run in list_runs(connection, wanted)} - {None}
    return sum_up_batteries(sorted(chosen), list_runs(connection, RunFilter(battery=wanted.battery or "*")))


def sum_up_batteries(ids: Iterable[str], listed: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """In the order of `ids`. `listed` comes from `list_runs`, and has all the runs of each."""
    histories: dict[str, list[dict[str, Any]]] = {battery: [] for battery in ids}
    for run in listed:
        if run["battery"] in histories:
            histories[run["battery"]].append(run)
    return [_summary(battery, history) for battery, history in histories.items()]


def _summary(battery: str, history: list[dict[str, Any]]) -> dict[str, Any]:
    # A rehearsal of a battery's campaign says nothing about the real battery.
    history = [run for run in history if not run["simulated"]] or history
    capacities = [run["capacity_ah"] for run in history if run["capacity_ah"] is not None]
    latest = next((run for run in reversed(history) if run["elapsed_s"]), history[-1])
    return {
        "battery": battery,
        "runs": [run["run"] for run in history],
        "elapsed_s": sum(run["elapsed_s"] for run in history),
        "capacity_ah": capacities[-1] if capacities else None,
        "metadata": {key: value for run in history for key, value in run["metadata"].items()},
        "held": any(run["hold"] for run in history),
        **{key: latest[key] for key in ("status", "station", "channel", "simulated", "updated")},
    }


def note_value(connection: Connection, run: Run, who: str, name: str, value: float, unit: str) -> None:
    """Raises BadInput if this battery has that value in another unit, which would spoil its trend."""
    name, unit = plain(name), plain(unit)
    same_battery = runs.c.battery == run.battery if run.battery else runs.c.id == run.id
    units = select(noted_values.c.unit).join(runs).where(same_battery, noted_values.c.name == name)
    if (earlier := connection.scalar(units.limit(1))) not in (None, unit):
        how = f"in {earlier}" if earlier else "with no unit"
        raise BadInput(f"{name} was noted {how} before, so give it {how} again, or use another name")
    row = {"run": run.id, "who": plain(who), "name": name, "value": value, "unit": unit}
    row["elapsed_s"] = run.state["elapsed_s"] if run.state else 0.0
    row["time"] = run.state["time"] if run.state and run.twin else time.time()
    connection.execute(noted_values.insert(), row)
