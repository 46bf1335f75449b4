"""What the database can say about a run's present state. It marks whatever may no longer be true."""

import time
from typing import Any

from sqlalchemy import Connection, Engine, select

from orchestrator.store import runs, stations
from orchestrator.store.holds import Holds
from orchestrator.store.runs import SILENT_S, UNDER_WAY, Run
from orchestrator.store.tables import commands

GRACE_S, GRACE_POLLS = 15.0, 5  # a stored reading is overdue after both have passed


def view_of(run: Run) -> dict[str, Any]:
    """The view that the run's process last stored, how old it is, and whether a process still drives it."""
    view = {"run": run.id, "state": run.status, "start_at": run.start_at, "updated": run.updated}
    view |= run.view or {}
    view |= {key: getattr(run, key) for key in ("name", "station", "channel", "simulated", "battery", "hold")}
    view |= {key: bool(run.state and run.state[key]) for key in ("stopped", "pause_after_step")}
    view["unattended"] = run.status in UNDER_WAY and not _is_driven(run)
    age_s = max(time.time() - view["updated"], 0.0)
    view["age_s"] = age_s if run.status in UNDER_WAY else None
    overdue = age_s > GRACE_S + GRACE_POLLS * (view.get("poll_s") or 1.0)
    view["stale"] = run.status in UNDER_WAY and (overdue or view["unattended"])
    going = view["state"] == "running" and not view["stale"] and run.view
    view["expected_end"] = time.time() + view["remaining_s"] if going else None
    return view


def status_of(connection: Connection, run: Run) -> dict[str, Any]:
    """Its view, the commands that wait, and anything that keeps it from starting."""
    waiting = select(commands.c.verb).where(commands.c.run == run.id, commands.c.taken.is_(None))
    channels = {each.channel: each for each in stations.channels_of(connection, run.station)}
    served = [name for name, each in channels.items() if stations.is_served(each)]
    queued = run.status in ("submitted", "queued")
    view = view_of(run)
    return view | {
        "served": run.channel in served,
        "unanswered": list(connection.scalars(waiting.order_by(commands.c.id))),
        "held": Holds(connection).reason(run.station, run.channel, run.battery) if queued else "",
        "orphaned": bool(served) and run.channel not in served and (queued or view["unattended"]),
    }


def is_attended(engine: Engine, run: Run) -> bool:
    """Whether a process is there to take a command for this run."""
    with engine.connect() as connection:
        served = any(map(stations.is_served, stations.channels_of(connection, run.station)))
        return served or _is_driven(runs.find_run(connection, str(run.id)))


def _is_driven(run: Run) -> bool:
    return bool(run.state) and not run.state["stopped"] and time.time() - run.updated < SILENT_S
