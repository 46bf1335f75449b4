"""The commands that pause, resume, end or move a run, or clear its trip or hold."""

from typing import Annotated

import typer

from orchestrator.cli.options import Db, OnChannel, Station
from orchestrator.cli.sending import chosen_run, send
from orchestrator.errors import BadInput, Failure

Which = Annotated[
    str | None,
    typer.Argument(
        metavar="[RUN]", help="An id, a campaign's name or `last`. Default: the only one under way."
    ),
]


def pause(
    run: Which = None,
    after_step: Annotated[bool, typer.Option("--after-step", help="Let this step end first.")] = False,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
) -> None:
    """Switch the sources and the heater off, and hold the run where it is."""
    send(*chosen_run(db, run, station, channel), "pause", after_step=after_step)


def resume(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """Go on after a pause, or after a step that waits for the operator."""
    send(*chosen_run(db, run, station, channel), "resume")


def skip(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """End the present step, and go on to the next."""
    engine, found = chosen_run(db, run, station, channel)
    send(engine, found, "skip", step=found.state["steps"] if found.state else 0)


def abort(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """End a run for good, or take it out of its queue."""
    engine, found = chosen_run(db, run, station, channel, queued_too=True)
    if not send(engine, found, "abort") and found.status == "tripped" and not found.twin:
        print(f"Its channel and battery will then be held until you give `orchestrator release {found.id}`.")


def ack(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """Clear a trip and go on. Refused while its cause persists."""
    engine, found = chosen_run(db, run, station, channel)
    # A run that nobody drives may trip as it is resumed, for the length of the outage alone.
    cause = (found.state["cause"] or "outage") if found.state else ""
    send(engine, found, "ack", cause=cause)


def release(
    run: Annotated[
        int | None, typer.Argument(metavar="[RUN]", help="The run that is held. Default: the only one.")
    ] = None,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
) -> None:
    """Let new runs start on the channel and battery of a run that was aborted while tripped."""
    from orchestrator.store import holds, runs
    from orchestrator.store.database import open_database

    with open_database(db).begin() as connection:
        held = [
            each
            for each in holds.held_runs(connection)
            if run in (None, each.id) and station in (None, each.station) and channel in (None, each.channel)
        ]
        if not held:
            raise Failure("There is no such hold; `orchestrator status` shows those that stand.")
        if len({(each.station, each.channel) for each in held}) > 1:
            named = ", ".join(f"{each.id} ({each.name}, on {each.station}/{each.channel})" for each in held)
            raise BadInput(f"say which run, by its id: {named}")
        for each in held:
            holds.release(connection, each, runs.operator())
    for each in held:
        print(f"Run {each.id}: its hold on channel {each.channel} is released.")


def move(
    run: Annotated[str, typer.Argument(metavar="RUN", help="An id, a campaign's name or `last`.")],
    channel: Annotated[str, typer.Argument(metavar="CHANNEL", help="The channel that its battery is on.")],
    db: Db = None,
) -> None:
    """Move a queued run, or one whose channel was renamed, to another channel of its station."""
    send(*chosen_run(db, run, None, None, queued_too=True), "move", channel=channel)
