"""Writes runs' records and state from a thread of its own, so that no poll ever waits for the database."""

import json
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, repeat
from typing import Any

from sqlalchemy import Connection, Double, Engine, bindparam, select

from orchestrator.errors import Failure, reason
from orchestrator.model.records import Records, Sample
from orchestrator.store.captures import capture_row
from orchestrator.store.events import EventRow
from orchestrator.store.runs import Run, plain
from orchestrator.store.tables import captures, events, new_uid, runs, samples, sensors, steps

log = logging.getLogger(__name__)

RETRY_S = 1.0
HUNG_S = 3.0  # a write that has taken this long counts as failing
# SQLite before 3.32 takes at most 999 values in one statement.
ROWS_A_STATEMENT = 1024 if sqlite3.sqlite_version_info >= (3, 32) else 64
POINTS_PER_ROW = 8  # a capture's points take about this much less memory than samples

Write = Callable[[Connection], object]


@dataclass
class Batch:
    """Records of one run, and the columns of its row (its state above all) that cover exactly those."""

    run: Run
    records: Records
    columns: dict[str, Any]
    writes: list[Write] = field(default_factory=list)  # anything else that must be in the same transaction
    made: float = field(default_factory=time.time)
    events: list[EventRow] = field(init=False)

    def __post_init__(self) -> None:
        where = {"run": self.run.id, "station": self.run.station, "channel": self.run.channel}
        self.events = [
            {**where, **event._asdict(), "detail": plain(event.detail), "uid": new_uid()}
            for event in self.records.events
        ]

    def absorb(self, later: "Batch") -> None:
        mine, theirs = self.records, later.records
        mine.samples += theirs.samples
        mine.captures += theirs.captures
        mine.sensors += theirs.sensors
        mine.steps = list({row["step"]: row for row in mine.steps + theirs.steps}.values())
        self.events += later.events
        self.columns |= later.columns
        self.writes += later.writes
        self.made = later.made

    @property
    def size(self) -> int:
        records = self.records
        # One capture, however large, is no sign that the database is behind.
        points = sum(len(capture.time_s) for _, capture in records.captures[1:])
        return 1 + len(records.samples) + len(self.events) + points // POINTS_PER_ROW


class Writer:
    """All that is waiting for a run goes into one transaction, which is tried again until it succeeds."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._failures: dict[int, tuple[str, float]] = {}  # of each run: why, and when to try again
        self._changed = threading.Condition()
        self._waiting: dict[int, Batch] = {}
        self._writing: dict[int, Batch] = {}
        self._counts: dict[int, tuple[int, int]] = {}  # commits and samples of each run
        self._closed = False
        self._attempt_began = math.inf
        self._thread = threading.Thread(target=self._work, name="database writer", daemon=True)
        self._thread.start()

    @property
    def failing(self) -> str:
        """Why a write is failing, if one is."""
        with self._changed:
            hung = time.monotonic() - self._attempt_began > HUNG_S
            return next((why for why, _ in self._failures.values()), "it does not answer" if hung else "")

    def unstored_events(self) -> list[EventRow]:
        """So that alerts need not wait for the database. They have the keys that the outbox gives."""
        with self._changed:
            return [
                event
                | {"name": batch.run.name, "battery": batch.run.battery}
                | {"simulated": batch.columns.get("simulated", batch.run.simulated)}
                for batch in (*self._writing.values(), *self._waiting.values())
                for event in batch.events
            ]

    def submit(self, batch: Batch) -> None:
        with self._changed:
            self._counts.setdefault(batch.run.id, (batch.run.commits, batch.run.samples))
            if earlier := self._waiting.get(batch.run.id):
                earlier.absorb(batch)
            else:
                self._waiting[batch.run.id] = batch
            self._changed.notify_all()

    def backlog(self, run: int) -> int:
        """Roughly how many rows of this run are not durable yet; 0 only when none."""
        with self._changed:
            return sum(batches[run].size for batches in (self._waiting, self._writing) if run in batches)

    def flush(self, run: int, timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(
                lambda: run not in self._waiting and run not in self._writing, timeout_s
            )

    def close(self, timeout_s: float = 10.0) -> bool:
        """False if something could not be written in time."""
        with self._changed:
            drained = self._changed.wait_for(lambda: not self._waiting and not self._writing, timeout_s)
            self._closed = True
            self._changed.notify_all()
        if drained:
            self._thread.join()
        return drained

    def _work(self) -> None:
        while due := self._due():
            for batch in due:
                self._attempt(batch)

    def _due(self) -> list[Batch]:
        """Waits for batches to write. A failed one is never added to, since it may be stored after all."""
        with self._changed:
            while not self._closed:
                for run in self._waiting.keys() - self._writing.keys():
                    self._writing[run] = self._waiting.pop(run)
                resting = {run for run, (_, until) in self._failures.items() if time.monotonic() < until}
                if due := [batch for run, batch in self._writing.items() if run not in resting]:
                    return due
                self._changed.wait(RETRY_S if resting else None)
            return []

    def _attempt(self, batch: Batch) -> None:
        run, why = batch.run.id, ""
        commits, stored = self._counts[run]
        self._attempt_began = time.monotonic()
        try:
            with self.engine.begin() as connection:
                _write(connection, batch, commits, stored)
        except Exception as error:  # whatever it is, the rows stay here, and the channel pauses in time
            why = reason(error)
        if why != self._failures.get(run, ("",))[0]:
            if why:
                log.error("run %d: cannot write to the database, and will keep trying: %s", run, why)
            else:
                log.warning("run %d: the database takes writes again", run)
        with self._changed:
            self._attempt_began = math.inf
            if why:
                self._failures[run] = why, time.monotonic() + RETRY_S
            else:
                self._failures.pop(run, None)
                self._counts[run] = commits + 1, stored + len(batch.records.samples)
                del self._writing[run]
                self._changed.notify_all()


_ADVANCE = runs.update().where(runs.c.id == bindparam("the_run"), runs.c.commits == bindparam("so_far"))
_FORGET_STEPS = steps.delete().where(steps.c.run == bindparam("the_run"), steps.c.step >= bindparam("first"))


def _write(connection: Connection, batch: Batch, commits: int, stored: int) -> None:
    run, records = batch.run, batch.records
    # Before the first statement, which locks an SQLite file against the analysis.
    recorded = [{"run": run.id, "step": step, **capture_row(raw)} for step, raw in records.captures]
    counts = {"commits": commits + 1, "samples": stored + len(records.samples), "updated": batch.made}
    if not connection.execute(
        _ADVANCE, {"the_run": run.id, "so_far": commits, **counts, **batch.columns}
    ).rowcount:
        if connection.scalar(select(runs.c.updated).where(runs.c.id == run.id)) == batch.made:
            return  # it is stored already, and only the server's answer was lost
        raise Failure(f"another process has written to run {run.id}")
    write_steps(connection, run.id, records.steps)
    if records.samples:
        _write_samples(connection, run.id, records.samples, stored + 1)
    for name, kind in dict(records.sensors).items():
        connection.execute(sensors.delete().where(sensors.c.run == run.id, sensors.c.name == name))
        connection.execute(sensors.insert(), {"run": run.id, "name": name, "kind": kind})
    if recorded:
        connection.execute(captures.insert(), recorded)
    if batch.events:
        connection.execute(events.insert(), batch.events)
    for write in batch.writes:
        write(connection)


def write_steps(connection: Connection, run: int, new: list[dict[str, Any]]) -> None:
    """Each row replaces an earlier one of the same step."""
    if rows := {row["step"]: {**row, "run": run, **_plain_text(row)} for row in new}:
        connection.execute(_FORGET_STEPS, {"the_run": run, "first": min(rows)})
        connection.execute(steps.insert(), list(rows.values()))


def _plain_text(step: dict[str, Any]) -> dict[str, str]:
    return {key: plain(step[key]) for key in ("label", "reason") if key in step}


def _write_samples(connection: Connection, run: int, new: list[Sample], first: int) -> None:
    # SQLite stores the NaN of a failed sensor as NULL, so PostgreSQL is made to do the same.
    key, value = ("?", "?") if connection.engine.name == "sqlite" else ("%s", "NULLIF(%s::float8, 'NaN')")
    marks = [value if isinstance(each.type, Double) else key for each in samples.columns]
    *columns, others = zip(*new, strict=True)
    if any(others):
        columns.append(tuple(json.dumps(each) if each else None for each in others))
    else:
        marks[-1] = "NULL"  # sqlite3 is slow to bind None
    rows = zip(repeat(run), range(first, first + len(new)), *columns)
    for count in _statement_sizes(len(new)):
        statement = "INSERT INTO samples VALUES " + ", ".join([f"({', '.join(marks)})"] * count)
        connection.exec_driver_sql(statement, tuple(chain.from_iterable(islice(rows, count))))


def _statement_sizes(rows: int) -> Iterator[int]:
    """How many rows each INSERT has.

    Many rows go in one statement, since the thread gives up the interpreter for each. The counts are powers
    of two, since the driver keeps a compiled copy of each different statement, of up to 1 MB.
    """
    while rows:
        count = min(2 ** int(math.log2(rows)), ROWS_A_STATEMENT)
        yield count
        rows -= count
