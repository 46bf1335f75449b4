"""The tables. Times are Unix seconds, so UTC. Every change here needs a revision in `migrations/`."""

import json
import threading
import time
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    true,
)

REVISION = "0002"  # the newest in `migrations/`, known here so that opening a database need not load Alembic
VERSION_TABLE = "orchestrator_version"

metadata = MetaData()


class Json(TypeDecorator[Any]):
    """JSON in a text column, since PostgreSQL's own type refuses the NaN of a failed sensor."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else json.dumps(value)

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else json.loads(value)


_uid_lock, _last_uid = threading.Lock(), 0


def new_uid() -> int:
    """An event's id outside the database. It comes from the clock, so a restored backup cannot reuse one."""
    global _last_uid
    with _uid_lock:
        _last_uid = max(time.time_ns() // 1000, _last_uid + 1)
        return _last_uid


def _run(*, key: bool = True) -> Column[int]:
    return Column("run", Integer, ForeignKey("runs.id"), primary_key=key)


def _required(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _optional(kind: Any, *names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names]


def _empty_by_default(*names: str) -> list[Column[Any]]:
    return [Column(name, Text, nullable=False, server_default="") for name in names]


def _key(name: str, kind: Any = Integer) -> Column[Any]:
    return Column(name, kind, primary_key=True)


# One row, which tells this database and its backups from any other.
origin = Table("origin", metadata, _key("created", Double))

# The channels that a daemon serves, and when it last said so.
channels = Table(
    "channels",
    metadata,
    _key("station", Text),
    _key("channel", Text),
    *_required(Double, "seen"),
    *_empty_by_default("machine", "process"),  # of that daemon
    *_empty_by_default("warning"),  # what is wrong with a channel that has no run
)

runs = Table(
    "runs",
    metadata,
    _key("id"),
    # The status is "submitted" until a daemon answers, then "queued" or "refused", and then the engine's.
    *_required(Text, "name", "station", "channel", "status"),
    *_required(Boolean, "simulated"),
    *_required(Double, "created", "updated"),
    *_optional(Double, "start_at"),
    *_required(BigInteger, "commits", "samples"),  # how many so far
    *_optional(Json, "state", "twin", "view"),  # the engine's, a simulation's, and what `status` shows
    *_optional(Json, "last_read"),  # the state's time by the PC's boot clock, which nobody can set
    *_optional(Text, "battery"),  # its id
    *_optional(Json, "battery_metadata"),
    *_optional(Text, "hold"),  # why nothing new may start on its channel or battery; see `holds`
    Index("runs_by_status", "status"),
    Index("runs_by_battery", "battery"),
    Index("runs_by_channel", "station", "channel"),
    Index("runs_by_hold", "hold"),
)

# Each version of a run's campaign; the highest is in force.
campaigns = Table(
    "campaigns",
    metadata,
    _run(),
    _key("version"),
    *_required(Double, "time"),
    *_required(Text, "who", "file", "text"),
    *_required(Json, "parameters", "files"),
)

# Each time a process started or resumed a run: with which software, rig file and instruments.
starts = Table(
    "starts",
    metadata,
    _key("id"),
    _run(key=False),
    *_required(Double, "time"),
    *_required(Text, "software", "rig"),
    *_required(Json, "instruments"),
)

steps = Table(
    "steps",
    metadata,
    _run(),
    _key("step"),
    *_required(Text, "kind", "label", "ended_by", "flags"),  # flags are words, with spaces between
    *_required(Json, "counters"),
    *_required(Double, "started", "duration_s", "charge_ah", "discharge_ah", "charge_wh", "discharge_wh"),
    *_required(Double, "unseen_ah"),
    *_optional(Double, "capacity_ah"),  # of a capacity check
    Column("valid", Boolean, nullable=False, server_default=true()),
    *_empty_by_default("reason"),  # why it is not valid
    *_optional(Double, "zero_a"),  # the ammeter's offset, which was subtracted from its currents
)
IN_HAND = ("", "trip")  # the `ended_by` of a step that has not ended

samples = Table(
    "samples",
    metadata,
    _run(),
    _key("number", BigInteger),
    *_required(Integer, "step"),
    *_required(Double, "time", "elapsed_s"),
    *_optional(Double, "voltage_v", "current_a", "battery_degc", "chamber_degc"),
    *_optional(Json, "sensors"),  # the value of each other sensor, by name
    sqlite_with_rowid=False,
)

# The names that a run's samples use for its other sensors.
sensors = Table("sensors", metadata, _run(), _key("name", Text), *_required(Text, "kind"))

# Values that an operator measured by hand, such as a battery's mass.
noted_values = Table(
    "noted_values",
    metadata,
    _key("id"),
    _run(key=False),
    *_required(Double, "time", "elapsed_s", "value"),
    *_required(Text, "who", "name", "unit"),
    Index("noted_values_by_run", "run"),
)

captures = Table(
    "captures",
    metadata,
    _key("id"),
    _run(key=False),
    *_required(Integer, "step"),
    *_required(Json, "header"),
    *_required(LargeBinary, "data"),
    Index("captures_by_step", "run", "step"),
)

# What was worked out from the captures of each step. These three can always be made again.
measurements = Table(
    "measurements",
    metadata,
    _run(),
    _key("step"),
    *_required(Text, "mode", "flags"),
    *_required(Json, "quantities"),
)

spectra = Table(
    "spectra",
    metadata,
    _run(),
    _key("step"),
    _key("frequency_hz", Double),
    *_optional(Double, "real_ohm", "imag_ohm", "coherence"),
    sqlite_with_rowid=False,
)

fits = Table(
    "fits",
    metadata,
    _run(),
    _key("step"),
    _key("model", Text),
    _key("parameter", Text),
    *_optional(Double, "value", "stderr", "residual"),
    *_required(Boolean, "determined"),
)

events = Table(
    "events",
    metadata,
    _key("id"),
    _run(key=False),  # none, and no channel, for an event of the whole station
    *_required(Text, "station", "channel", "kind", "detail"),
    *_required(Double, "time", "elapsed_s"),
    *_required(Json, "data"),
    Column("published", Boolean, nullable=False, default=False),
    Column("alerted", Boolean, nullable=False, default=False),
    Column("uid", BigInteger, default=new_uid),
    Index("events_by_run", "run"),
    Index("events_to_publish", "published", "station"),
    Index("events_to_alert", "alerted", "station"),
)

commands = Table(
    "commands",
    metadata,
    _key("id"),
    _run(key=False),
    *_required(Double, "time"),
    *_required(Text, "who", "verb"),
    *_required(Json, "arguments"),
    *_optional(Boolean, "taken"),  # null until it is answered
    *_optional(Text, "answer"),
    Index("commands_to_answer", "taken"),
)
