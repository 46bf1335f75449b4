"""Finding runs, and the rows that pass between an operator and the process that drives them."""

import time
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, Row, select

from orchestrator.errors import BadInput
from orchestrator.store.tables import channels, commands, events, runs

Run = Row[*tuple[Any, ...]]  # of the `runs` table
UNDER_WAY = ("running", "paused", "tripped")
UNFINISHED = ("submitted", "queued", *UNDER_WAY)


def find_run(connection: Connection, which: str) -> Run:
    """An id, a campaign's name (its latest run) or `last`."""
    query = select(runs).order_by(runs.c.id.desc()).limit(1)
    if which.isascii() and which.isdigit() and len(which) < 10:
        query = query.where(runs.c.id == int(which))
    else:
        # A run that has begun comes before one that only waits in a queue.
        query = query.order_by(None).order_by(runs.c.state.is_(None), runs.c.id.desc())
        query = query if which == "last" else query.where(runs.c.name == which)
    if (run := connection.execute(query).first()) is None:
        latest = connection.execute(select(runs.c.id, runs.c.name).order_by(runs.c.id.desc()).limit(8))
        known = ", ".join(f"{each.id} ({each.name})" for each in latest)
        raise BadInput(
            f"there is no run {which!r}; " + (f"the latest are {known}" if known else "the database is empty")
        )
    return run


def unfinished(connection: Connection, station: str | None = None) -> Sequence[Run]:
    query = select(runs).where(runs.c.status.in_(UNFINISHED)).order_by(runs.c.id)
    return connection.execute(query if station is None else query.where(runs.c.station == station)).all()


def send(connection: Connection, run: int, who: str, verb: str, **arguments: Any) -> int:
    """Leave a command for whichever process drives the run. Returns its id."""
    row = {"run": run, "time": time.time(), "who": who, "verb": verb, "arguments": arguments}
    return int(connection.execute(commands.insert().returning(commands.c.id), row).scalar_one())


def unanswered(connection: Connection, station: str) -> Sequence[Row[*tuple[Any, ...]]]:
    query = (
        select(commands, runs.c.channel)
        .join(runs)
        .where(commands.c.taken.is_(None), runs.c.station == station)
    )
    return connection.execute(query.order_by(commands.c.id)).all()


def answer(connection: Connection, command: int, taken: bool, words: str) -> None:
    connection.execute(
        commands.update().where(commands.c.id == command).values(taken=taken, answer=plain(words))
    )


def announce(connection: Connection, station: str, names: Sequence[str]) -> None:
    """Say that a daemon serves these channels now."""
    connection.execute(channels.delete().where(channels.c.station == station))
    connection.execute(
        channels.insert(), [{"station": station, "channel": each, "seen": time.time()} for each in names]
    )


def add_event(connection: Connection, source: Run | str, kind: str, detail: str, **data: Any) -> None:
    """An event from outside the loop, about a run or (given its name) a whole station."""
    row: dict[str, Any] = {"station": source, "channel": "", "time": time.time(), "elapsed_s": 0.0}
    if not isinstance(source, str):
        row |= {"run": source.id, "station": source.station, "channel": source.channel}
        row |= {key: source.state[key] for key in ("time", "elapsed_s") if source.state}
    connection.execute(events.insert(), {**row, "kind": kind, "detail": plain(detail), "data": data})


def plain(words: str) -> str:
    """Text that any database takes. A garbled instrument reply may hold a NUL or half a character."""
    return words.replace("\0", "\ufffd").encode(errors="replace").decode()
