"""Finding runs, and the rows that pass between an operator and the process that drives them."""

import getpass
import os
import platform
import time
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, Engine, Row, func, select

from orchestrator.engine import lifecycle
from orchestrator.errors import BadInput, Failure
from orchestrator.store.tables import IN_HAND, commands, events, runs, steps

Run = Row[*tuple[Any, ...]]  # of the `runs` table
Command = Row[*tuple[Any, ...]]  # of the `commands` table
UNDER_WAY = ("running", "paused", "tripped")
UNFINISHED = ("submitted", "queued", *UNDER_WAY)
SILENT_S = 90.0  # a live process writes more often than this, even at the slowest poll


def find_run(
    connection: Connection, which: str, station: str | None = None, channel: str | None = None
) -> Run:
    """An id, a campaign's name or `last`: the latest such run that has begun, else the latest queued."""
    place = {key: plain(value) for key, value in (("station", station), ("channel", channel)) if value}
    query = select(runs).filter_by(**place).order_by(runs.c.state.is_(None), runs.c.id.desc())
    if _is_id(which):
        query = query.where(runs.c.id == int(which))
    elif which != "last":
        query = query.where(runs.c.name == plain(which))
    if (run := connection.execute(query.limit(1)).first()) is None:
        where = "".join(f" on {key} {value}" for key, value in place.items())
        known = ", ".join(f"{each.id} ({each.name})" for each in latest(connection, 8))
        others = f"the latest are {known}" if known else "there are none"
        raise BadInput(f"there is no run {which!r}{where}; {others}")
    return run


def run_to_command(
    connection: Connection,
    which: str | None,
    queued_too: bool,
    station: str | None = None,
    channel: str | None = None,
) -> Run:
    """Like `find_run`, but it never guesses between unfinished runs: the wrong `abort` costs months."""
    if which is not None and _is_id(which):
        return find_run(connection, which, station, channel)
    here = [
        r for r in unfinished(connection) if station in (None, r.station) and channel in (None, r.channel)
    ]
    if which == "last":  # this may mean the last begun or the last submitted
        last = find_run(connection, which, station, channel)
        fitting = [last, *(each for each in here if queued_too and each.id > last.id)]
    else:
        fitting = [each for each in here if which in (None, each.name)]
        if not queued_too:
            fitting = [each for each in fitting if each.status in UNDER_WAY] or fitting
    if len(fitting) > 1:
        named = (f"{r.id} ({r.name}, {r.status} on {r.station}/{r.channel})" for r in fitting)
        raise BadInput(f"say which run, by its id: {', '.join(named)}")
    return fitting[0] if fitting else find_run(connection, which or "last", station, channel)


def _is_id(which: str) -> bool:
    return which.isascii() and which.isdigit() and len(which) < 10


def latest(connection: Connection, count: int) -> Sequence[Run]:
    return connection.execute(select(runs).order_by(runs.c.id.desc()).limit(count)).all()


def unfinished(
    connection: Connection,
    station: str | None = None,
    on: Collection[str] | None = None,
    but_on: Collection[str] = (),
) -> Sequence[Run]:
    """Of all stations, or of one: `on` some of its channels, or on all but some."""
    query = select(runs).where(runs.c.status.in_(UNFINISHED), runs.c.channel.not_in(but_on))
    if station is not None:
        query = query.where(runs.c.station == station)
    if on is not None:
        query = query.where(runs.c.channel.in_(on))
    return connection.execute(query.order_by(runs.c.id)).all()


def has_begun(run: Run) -> bool:
    """Whether it is under way, or had finished and was amended to go on."""
    return run.status in UNDER_WAY or (run.status == "queued" and run.state is not None)


def last_begun(connection: Connection, station: str, channel: str) -> Run | None:
    """The run that this channel drove last."""
    query = select(runs).filter_by(station=station, channel=channel).where(runs.c.state.is_not(None))
    return connection.execute(query.order_by(runs.c.updated.desc()).limit(1)).first()


def reached(connection: Connection, station: str) -> dict[int, tuple[str, int]]:
    """The status and latest step of each of a station's runs."""
    step = select(func.max(steps.c.step)).where(steps.c.run == runs.c.id).scalar_subquery()
    rows = connection.execute(select(runs.c.id, runs.c.status, step).where(runs.c.station == station))
    return {run: (status, number or 0) for run, status, number in rows}


def operator() -> str:
    """Who is giving a command, as far as this machine knows."""
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return f"{user}@{platform.node()}"


def send(connection: Connection, run: int, who: str, verb: str, **arguments: Any) -> int:
    """Leave a command for whichever process drives the run. Returns its id."""
    row = {"run": run, "time": time.time(), "who": who, "verb": verb, "arguments": arguments}
    return int(connection.execute(commands.insert().returning(commands.c.id), row).scalar_one())


def unanswered(connection: Connection, station: str) -> Sequence[Command]:
    """Each comes with its run's `channel`."""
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


def reply(engine: Engine, command: int) -> Command:
    with engine.connect() as connection:
        return connection.execute(select(commands).where(commands.c.id == command)).one()


def change_status(connection: Connection, run: Run, change: lifecycle.Change) -> None:
    """For a run that no loop is driving. Raises Failure if its status does not allow the change."""
    status = lifecycle.after(run.status, change)
    if status == "aborted":
        in_hand = steps.update().where(steps.c.run == run.id, steps.c.ended_by.in_(IN_HAND))
        connection.execute(in_hand.values(ended_by="abort"))
    view = run.view and {**run.view, "state": status, "cause": "", "detail": ""}
    connection.execute(runs.update().where(runs.c.id == run.id).values(status=status, view=view))


def move(connection: Connection, run: Run, channel: str) -> None:
    """For a run that no loop is driving."""
    view = run.view and {**run.view, "channel": channel}
    connection.execute(runs.update().where(runs.c.id == run.id).values(channel=channel, view=view))


def requeue(connection: Connection, run: Run, state: dict[str, Any]) -> None:
    """Put a finished run back in its queue, to go on from this state. Its status is then `queued`."""
    status = lifecycle.after(run.status, "requeue")
    view = run.view and {**run.view, "state": status}
    update = runs.update().where(runs.c.id == run.id, runs.c.status == run.status)
    if not connection.execute(update.values(status=status, state=state, view=view, start_at=None)).rowcount:
        raise Failure(f"run {run.id} has changed meanwhile; give the command again")


def add_event(connection: Connection, source: Run | str, kind: str, detail: str, **data: Any) -> None:
    """An event from outside the loop, about a run or (given its name) a whole station."""
    row: dict[str, Any] = {"station": source, "channel": "", "time": time.time(), "elapsed_s": 0.0}
    if not isinstance(source, str):
        row |= {"run": source.id, "station": source.station, "channel": source.channel}
        if source.state:
            row["elapsed_s"] = source.state["elapsed_s"]
        if source.state and source.twin:  # a run in virtual time has a calendar of its own
            row["time"] = source.state["time"]
    connection.execute(events.insert(), {**row, "kind": kind, "detail": plain(detail), "data": data})


def plain(words: str) -> str:
    """Text that any database takes. A garbled instrument reply may hold a NUL or half a character."""
    return words.replace("\0", "\ufffd").encode(errors="replace").decode()
