"""`status`."""

import json
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli import formatting
from orchestrator.cli.options import Db, Json, OnChannel, Station
from orchestrator.results.formatting import duration

if TYPE_CHECKING:
    from sqlalchemy import Engine

WATCH_S = 1.0
WAITING = ("submitted", "queued")


def status(
    run: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="Default: all unfinished, or the last.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep showing it, until Ctrl-C.")] = False,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
    as_json: Json = False,
) -> None:
    """Show where each run is: step, counters, readings and expected end."""
    from orchestrator.store.database import open_database

    engine = open_database(db)
    try:
        while True:
            found = _look_up(engine, run, station, channel)
            if watch and not as_json and sys.stdout.isatty():
                print("\x1b[H\x1b[2J", end="")  # clear the screen
            print(json.dumps(found, indent=None if watch else 2) if as_json else _text(found), flush=True)
            if not watch:
                return
            time.sleep(WATCH_S)
    except KeyboardInterrupt:
        return


def _look_up(engine: "Engine", which: str | None, station: str | None, channel: str | None) -> dict[str, Any]:
    """`runs`, and `warnings` if a channel with no run needs attention."""
    from orchestrator.store import holds, runs, stations
    from orchestrator.store.status import status_of

    def is_wanted(row: Any) -> bool:
        return station in (None, row.station) and channel in (None, row.channel)

    with engine.connect() as connection:
        shown = [] if which else list(filter(is_wanted, runs.unfinished(connection)))
        if which or (not shown and (station or channel)):
            shown = [runs.find_run(connection, which or "last", station, channel)]
        shown = shown or list(runs.latest(connection, 1))
        found: dict[str, Any] = {"runs": [status_of(connection, each) for each in shown]}
        served = filter(stations.is_served, stations.channels_of(connection))
        troubles = [(each, each.warning) for each in served if each.warning]
        troubles += [(run, f"held: {holds.describe(run)}") for run in holds.held_runs(connection)]
    warnings = [
        {"station": row.station, "channel": row.channel, "warning": words}
        for row, words in troubles
        if is_wanted(row)
        and (not which or (row.station, row.channel) == (shown[0].station, shown[0].channel))
    ]
    return found | ({"warnings": warnings} if warnings else {})


def _text(found: dict[str, Any]) -> str:
    runs = ["\n  ".join([_heading(view), *_details(view)]) for view in found["runs"]]
    warnings = ["Channel {station}/{channel}: {warning}".format(**each) for each in found.get("warnings", ())]
    return "\n\n".join([*(runs or ["There are no runs."]), *warnings])


def _heading(view: dict[str, Any]) -> str:
    state = view["state"]
    if view.get("cause"):
        state += {"waiting": " for ", "tripped": " on "}.get(state, " ") + view["cause"]
    if view["stale"]:
        state += f" as of {duration(view['age_s'])} ago"
    battery = f", battery {view['battery']}" if view["battery"] else ""
    where = f"{view['station']}/{view['channel']}{' (simulated)' if view['simulated'] else ''}"
    return f"Run {view['run']}, {view['name']}{battery}, on {where}: {state}"


def _details(view: dict[str, Any]) -> Iterator[str]:
    if view["orphaned"]:
        yield f"its channel is not in the rig file: give `orchestrator move {view['run']} CHANNEL`"
    if view["unanswered"]:
        yield f"not taken yet: {', '.join(view['unanswered'])}"
    if view["state"] in WAITING:
        yield from _queue_lines(view)
    elif "reading" in view:
        yield from _trouble_lines(view)
        yield from _progress_lines(view)


def _queue_lines(view: dict[str, Any]) -> Iterator[str]:
    if view["start_at"]:
        yield f"starts at {formatting.moment(view['start_at'])} at the earliest"
    if view["held"]:
        yield f"it will not start: {view['held']}"
    if not view["served"]:
        yield "no daemon is serving its channel"


def _trouble_lines(view: dict[str, Any]) -> Iterator[str]:
    if view["pause_after_step"]:
        yield "it will pause when this step ends"
    if view["detail"]:
        yield view["detail"]
    for cause, detail in view.get("faults", {}).items():
        yield f"also {cause}: {detail}"
    if view["still_live"]:
        yield f"DANGER, this may still be live: {view['still_live']}"
    if view["state"] == "tripped":
        yield f"to go on, correct the cause and give `orchestrator ack {view['run']}`"
    if view["unattended"]:
        left = "left everything off" if view["stopped"] else "DID NOT SWITCH OFF: give `orchestrator safe`"
        yield f"no process is driving it; the last was seen {formatting.moment(view['updated'])}, and {left}"
    elif view["stale"]:
        yield "a reading is overdue: its process has died or is stuck, or cannot write to the database"
    if retries := [f"{device} {count}" for device, count in view.get("retries", {}).items() if count]:
        yield f"requests that had to be repeated: {', '.join(retries)}"


def _progress_lines(view: dict[str, Any]) -> Iterator[str]:
    state = view["state"]
    if view["step"] is not None and state != "aborted":
        yield f"{formatting.place(view)}, {duration(view['step_s'])} so far"
    age = f" {duration(view['age_s'])} ago" if view["stale"] else ""
    old = f"last read{age}: " if view["stale"] or state in ("finished", "aborted") else ""
    yield from (old + each for each in (formatting.reading(view), formatting.sensors(view)) if each)
    done = "" if state == "aborted" else f", {view['progress']:.0%}"
    end = f"; expected to end {formatting.moment(view['expected_end'])}" if view["expected_end"] else ""
    yield f"{duration(view['elapsed_s'])} elapsed{done}{end}"
