"""`runs` and `batteries`."""

import time
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any

import typer

from orchestrator.cli.formatting import moment, one_line
from orchestrator.cli.options import Db, Json, OnChannel, Station, pairs
from orchestrator.errors import BadInput
from orchestrator.results.formatting import duration, strict_json

STATUSES = ("submitted", "queued", "refused", "running", "paused", "tripped", "finished", "aborted")

Battery = Annotated[str | None, typer.Option(metavar="ID", help="Only this battery; * stands for any text.")]
Name = Annotated[
    str | None, typer.Option("--name", metavar="NAME", help="Only this campaign; * stands for any text.")
]
Status = Annotated[
    str | None, typer.Option("--status", metavar="STATUS", help=f"unfinished, {', '.join(STATUSES)}.")
]
Since = Annotated[
    str | None, typer.Option(metavar="TIME", help="Only runs active since: 2027-01-04, or 30d.")
]
Metadata = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="Only batteries with this metadata.")
]


def runs(
    battery: Battery = None,
    name: Name = None,
    status: Status = None,
    station: Station = None,
    channel: OnChannel = None,
    since: Since = None,
    metadata: Metadata = None,
    limit: Annotated[int, typer.Option(min=0, max=10**9, help="How many of the newest; 0 for all.")] = 50,
    db: Db = None,
    as_json: Json = False,
) -> None:
    """List the runs in the database."""
    from orchestrator.store.batteries import RunFilter, list_runs
    from orchestrator.store.database import open_database

    wanted = RunFilter(battery, name, station, channel, _status(status), _since(since), _metadata(metadata))
    with open_database(db).connect() as connection:
        found = list_runs(connection, wanted, limit + 1 if limit else None)
    shown = found[-limit:]
    if as_json:
        print(strict_json({"runs": shown, "more": len(found) > len(shown)}))
        return
    headings = "run", "campaign", "battery", "channel", "status", "submitted", "elapsed", "last capacity"
    rows = [
        (run["run"], run["name"], run["battery"] or "", *_place(run), moment(run["created"]), *_totals(run))
        for run in shown
    ]
    print(_table(headings, rows) if rows else "There are no such runs.")
    if len(found) > len(shown):
        print(f"These are the newest {limit}. Add --limit 0 to see all.")


def batteries(
    battery: Battery = None,
    name: Name = None,
    status: Status = None,
    station: Station = None,
    channel: OnChannel = None,
    since: Since = None,
    metadata: Metadata = None,
    db: Db = None,
    as_json: Json = False,
) -> None:
    """List the batteries that have an id, each with its runs and its last capacity."""
    from orchestrator.store.batteries import RunFilter, list_batteries
    from orchestrator.store.database import open_database

    wanted = RunFilter(battery, name, station, channel, _status(status), _since(since), _metadata(metadata))
    with open_database(db).connect() as connection:
        found = list_batteries(connection, wanted)
    if as_json:
        print(strict_json({"batteries": found}))
        return
    headings = "battery", "runs", "last channel", "last status", "elapsed", "last capacity", "metadata"
    rows = [
        (each["battery"], ", ".join(map(str, each["runs"])), *_place(each), *_totals(each), _pairs(each))
        for each in found
    ]
    none = "There are no such batteries. A battery gets its id from `battery.id` or `submit --battery`."
    print(_table(headings, rows) if rows else none)


def _status(given: str | None) -> str | None:
    if given is not None and given not in ("unfinished", *STATUSES):
        raise BadInput(f"--status {given}: choose from unfinished, {', '.join(STATUSES)}")
    return given


def _since(given: str | None) -> float | None:
    from orchestrator.parsing.units import TIME

    if given is None:
        return None
    try:
        return datetime.fromisoformat(given.strip()).timestamp()
    except (ValueError, OverflowError):
        try:
            return time.time() - TIME.parse(given)
        except ValueError:
            raise BadInput(f"--since {given}: write a date like 2027-01-04 or a time span like 30d") from None


def _metadata(given: list[str] | None) -> dict[str, str]:
    return pairs(given, "--metadata", "lot=2611-A")


def _place(listed: dict[str, Any]) -> tuple[str, str]:
    notes = ["held"] * bool(listed.get("hold") or listed.get("held")) + ["simulated"] * listed["simulated"]
    return f"{listed['station']}/{listed['channel']}", ", ".join([listed["status"], *notes])


def _totals(listed: dict[str, Any]) -> tuple[str, str]:
    capacity_ah = listed["capacity_ah"]
    return duration(listed["elapsed_s"]), "" if capacity_ah is None else f"{capacity_ah:.4g} Ah"


def _pairs(listed: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in listed["metadata"].items())


def _table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [[one_line(str(cell)) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
