"""Finding runs, and the rows that pass between an operator and the process that drives them."""

import getpass
import os
import platform
import time
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, Engine, Row, func, select

from orchestrator.errors import BadInput
from orchestrator.store.tables import IN_HAND, channels, commands, events, runs, steps

Run = Row[*tuple[Any, ...]]  # of the `runs` table
Command = Row[*tuple[Any, ...]]  # of the `commands` table
UNDER_WAY = ("running", "paused", "tripped")
UNFINISHED = ("submitted", "queued", *UNDER_WAY)
SILENT_S = 90.0  # a live process writes more often than this, even at the slowest poll


def find_run(connection: Connection, which: str) -> Run:
    """An id, a campaign's name or `last`: the latest such run that has begun, else the latest queued."""
    query = select(runs).order_by(runs.c.state.is_(None), runs.c.id.desc())
    if _is_id(which):
        query = query.where(runs.c.id == int(which))
    elif which != "last":
        query = query.where(runs.c.name == plain(which))
    if (run := connection.execute(query.limit(1)).first()) is None:
        known = ", ".join(f"{each.id} ({each.name})" for each in latest(connection, 8))
        raise BadInput(
            f"there is no run {which!r}; " + (f"the latest are {known}" if known else "there are none")
        )
    return run


def run_to_command(connection: Connection, which: str | None, queued_too: bool) -> Run:
    """Like `find_run`, but it never guesses between unfinished runs: the wrong `abort` costs months."""
    if which is not None and _is_id(which):
        return find_run(connection, which)
    if which == "last":  # the last begun, or the last submitted?
        last = find_run(connection, which)
        fitting = [last, *(r for r in unfinished(connection) if queued_too and r.id > last.id)]
    else:
        fitting = [each for each in unfinished(connection) if which in (None, each.name)]
        if not queued_too:
            fitting = [each for each in fitting if each.status in UNDER_WAY] or fitting
    if len(fitting) > 1:
        named = (f"{r.id} ({r.name}, {r.status} on {r.station}/{r.channel})" for r in fitting)
        raise BadInput(f"say which run, by its id: {', '.join(named)}")
    return fitting[0] if fitting else find_run(connection, which or "last")


def _is_id(which: str) -> bool:
    return which.isascii() and which.isdigit() and len(which) < 10


def latest(connection: Connection, count: int) -> Sequence[Run]:
    return connection.execute(select(runs).order_by(runs.c.id.desc()).limit(count)).all()


def unfinished(connection: Connection, station: str | None = None, on: Collection[str] = ()) -> Sequence[Run]:
    """Of all stations, or on these channels of one."""
    query = select(runs).where(runs.c.status.in_(UNFINISHED)).order_by(runs.c.id)
    if station is not None:
        query = query.where(runs.c.station == station, runs.c.channel.in_(on))
    return connection.execute(query).all()


def reached(connection: Connection, station: str) -> dict[int, tuple[str, int]]:
    """The status and latest step of each of a station's runs."""
    step = select(func.max(steps.c.step)).where(steps.c.run == runs.c.id).scalar_subquery()
    rows = connection.execute(select(runs.c.id, runs.c.status, step).where(runs.c.station == station))
    return {run: (status, number or 0) for run, status, number in rows}


def view_of(run: Run) -> dict[str, Any]:
    """The view that the run's process last stored, and whether one still drives it."""
    view = {"run": run.id, "state": run.status, "start_at": run.start_at}
    view |= {key: getattr(run, key) for key in ("name", "station", "channel", "simulated", "updated")}
    view |= run.view or {}
    view |= {key: bool(run.state and run.state[key]) for key in ("stopped", "pause_after_step")}
    view["unattended"] = run.status in UNDER_WAY and not _driven(run)
    going = view["state"] == "running" and not view["unattended"] and run.view
    view["expected_end"] = time.time() + view["remaining_s"] if going else None
    return view


def status_of(connection: Connection, run: Run) -> dict[str, Any]:
    """Its view, with the commands that wait and whether a daemon is there for them."""
    waiting = select(commands.c.verb).where(commands.c.run == run.id, commands.c.taken.is_(None))
    unanswered = list(connection.scalars(waiting.order_by(commands.c.id)))
    return view_of(run) | {"served": _served(connection, run), "unanswered": unanswered}


def attended(engine: Engine, run: Run) -> bool:
    """Whether a process is there to take a command for this run."""
    with engine.connect() as connection:
        return _served(connection, run) or _driven(find_run(connection, str(run.id)))


def _served(connection: Connection, run: Run) -> bool:
    here = (channels.c.station == run.station) & (channels.c.channel == run.channel)
    return bool(time.time() - (connection.scalar(select(channels.c.seen).where(here)) or 0.0) < SILENT_S)


def _driven(run: Run) -> bool:
    return bool(run.state) and not run.state["stopped"] and time.time() - run.updated < SILENT_S


def announce(connection: Connection, station: str, names: Sequence[str], seen: float) -> None:
    """Say which channels a daemon serves, and when it last did. It leaves with a time of 0."""
    connection.execute(channels.delete().where(channels.c.station == station))
    connection.execute(
        channels.insert(), [{"station": station, "channel": each, "seen": seen} for each in names]
    )


def find_channel(connection: Connection, station: str | None, channel: str | None) -> tuple[str, str]:
    served = [(each.station, each.channel) for each in connection.execute(select(channels))]
    fitting = [each for each in served if station in (None, each[0]) and channel in (None, each[1])]
    if not served:
        raise BadInput("no daemon has used this database; start `orchestrator serve` first, or check --db")
    if len(fitting) != 1:
        options = "; ".join(f"--station {each[0]} --channel {each[1]}" for each in sorted(fitting or served))
        raise BadInput(f"choose one of these channels: {options}")
    return fitting[0]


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


def set_status(connection: Connection, run: Run, status: str) -> None:
    """For a run that no loop is driving."""
    if status == "aborted":
        in_hand = steps.update().where(steps.c.run == run.id, steps.c.ended_by.in_(IN_HAND))
        connection.execute(in_hand.values(ended_by="abort"))
    view = run.view and {**run.view, "state": status, "cause": "", "detail": ""}
    connection.execute(runs.update().where(runs.c.id == run.id).values(status=status, view=view))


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
