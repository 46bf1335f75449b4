"""Holds: nothing new starts on a battery that may be damaged, until an operator releases it.

A hold belongs to the run that caused it. It covers that run's channel, and its battery on any channel.
"""

from collections.abc import Sequence

from sqlalchemy import Connection, select

from orchestrator.errors import Failure
from orchestrator.store.runs import Run, add_event, plain
from orchestrator.store.tables import runs


def place(connection: Connection, run: int, why: str) -> None:
    """`why` completes the sentence "Run 3 ...". A simulation in virtual time has no battery to protect."""
    connection.execute(runs.update().where(runs.c.id == run, runs.c.twin.is_(None)).values(hold=plain(why)))


def aborted_after(cause: str) -> str:
    return f"was aborted while it was tripped on {cause}"


def release(connection: Connection, run: Run, who: str) -> None:
    connection.execute(runs.update().where(runs.c.id == run.id).values(hold=None))
    add_event(connection, run, "release", f"{who}: released the hold", who=who)


def held_runs(connection: Connection) -> Sequence[Run]:
    # This comparison uses the index, where IS NOT NULL would read every run.
    return sorted(connection.execute(select(runs).where(runs.c.hold > "")), key=lambda run: run.id)


def describe(run: Run) -> str:
    battery = f"battery {run.battery}" if run.battery else "the battery"
    return (
        f"run {run.id} on channel {run.channel} {run.hold}. "
        f"Look at {battery}, then give `orchestrator release {run.id}`"
    )


class Holds:
    """All that stands at one moment."""

    def __init__(self, connection: Connection) -> None:
        self._held = held_runs(connection)
        tripped = select(runs).where(runs.c.status == "tripped", runs.c.twin.is_(None))
        self._tripped = {run.battery: run for run in connection.execute(tripped) if run.battery}

    def reason(self, station: str, channel: str, battery: str | None) -> str:
        """Why no new run may start here on this battery, or "" if one may."""
        for held in self._held:
            if (held.station, held.channel) == (station, channel) or (battery and battery == held.battery):
                return describe(held)
        run = self._tripped.get(battery)
        if run is not None and (run.station, run.channel) != (station, channel):
            return (
                f"battery {battery} is tripped in run {run.id} on {run.station}/{run.channel}. "
                "Give `ack` or `abort` for that run first"
            )
        return ""


def require_none(connection: Connection, station: str, channel: str, battery: str | None) -> None:
    """Raises Failure if no new run may start here on this battery."""
    if reason := Holds(connection).reason(station, channel, battery):
        raise Failure(f"Nothing was started, because {reason}.")
