"""`status`."""

import json
import sys
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli import formatting
from orchestrator.cli.options import Db, Json
from orchestrator.results.formatting import duration

if TYPE_CHECKING:
    from sqlalchemy import Engine

WATCH_S = 1.0


def status(
    run: Annotated[
        str | None, typer.Argument(metavar="[RUN]", help="Default: all unfinished, or the last.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep showing it, until Ctrl-C.")] = False,
    db: Db = None,
    as_json: Json = False,
) -> None:
    """Show where each run is: step, counters, readings and expected end."""
    from orchestrator.store.database import open_database

    engine = open_database(db)
    try:
        while True:
            views = _views(engine, run)
            if watch and not as_json and sys.stdout.isatty():
                print("\x1b[H\x1b[2J", end="")  # clear the screen
            text = "\n\n".join("\n".join(_lines(each)) for each in views) or "There are no runs."
            print(json.dumps({"runs": views}, indent=None if watch else 2) if as_json else text, flush=True)
            if not watch:
                return
            time.sleep(WATCH_S)
    except KeyboardInterrupt:
        return


def _views(engine: "Engine", which: str | None) -> list[dict[str, Any]]:
    from orchestrator.store import runs

    with engine.connect() as connection:
        found = [runs.find_run(connection, which)] if which else runs.unfinished(connection)
        return [runs.status_of(connection, each) for each in found or runs.latest(connection, 1)]


def _lines(view: dict[str, Any]) -> list[str]:
    state, simulated = view["state"], " (simulated)" if view["simulated"] else ""
    cause = (
        {"waiting": " for ", "tripped": " on "}.get(state, "") + view["cause"] if view.get("cause") else ""
    )
    where = f"{view['station']}/{view['channel']}"
    lines = [f"Run {view['run']}, {view['name']}, on {where}{simulated}: {state}{cause}"]
    if view["start_at"] and state in ("submitted", "queued"):
        lines.append(f"  starts at {formatting.moment(view['start_at'])} at the earliest")
    if view["unanswered"]:
        lines.append(f"  not taken yet: {', '.join(view['unanswered'])}")
    if "reading" not in view:
        unserved = state in ("submitted", "queued") and not view["served"]
        return [*lines, "  no daemon is serving its channel"] if unserved else lines
    if view["pause_after_step"]:
        lines.append("  it will pause when this step ends")
    if view["detail"]:
        lines.append(f"  {view['detail']}")
    if view["still_live"]:
        lines.append(f"  DANGER, this may still be live: {view['still_live']}")
    if view["unattended"]:
        left = "left everything off" if view["stopped"] else "DID NOT SWITCH OFF: give `orchestrator safe`"
        lines.append(
            f"  no process is driving it; the last was seen {formatting.moment(view['updated'])}, and {left}"
        )
    if view["step"] is not None and state != "aborted":
        lines.append(f"  {formatting.place(view)}, for {duration(view['step_s'])}")
    if view["reading"]:
        old = view["unattended"] or state in ("finished", "aborted")
        lines.append(f"  {'last read: ' if old else ''}{formatting.reading(view)}")
    done = "" if state == "aborted" else f", {view['progress']:.0%}"
    end = f"; expected to end {formatting.moment(view['expected_end'])}" if view["expected_end"] else ""
    return [*lines, f"  {duration(view['elapsed_s'])} elapsed{done}{end}"]
