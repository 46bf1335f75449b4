"""`submit` and `amend`, the commands that hand over a campaign."""

import difflib
import time
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli import formatting
from orchestrator.cli.options import LONGEST_NAME, Campaign, Channel, Db, OnChannel, Set, Station, parameters
from orchestrator.cli.sending import await_answer, chosen_run, send
from orchestrator.errors import BadInput, Failure

if TYPE_CHECKING:
    from orchestrator.model.program import CampaignSource

LONGEST_DELAY_S = 366 * 86400


def submit(
    file: Campaign,
    channel: Channel = None,
    station: Station = None,
    battery: Annotated[
        str | None, typer.Option(metavar="ID", help="The battery's id, in place of the campaign's.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Not before: 2027-01-04T08:00, or 90min.")
    ] = None,
    settings: Set = None,
    db: Db = None,
) -> None:
    """Add a campaign to a channel's queue."""
    from orchestrator.campaign.load import load
    from orchestrator.store import campaigns, runs, stations
    from orchestrator.store.database import open_database

    if battery is not None and not (
        0 < len(battery := battery.strip()) <= LONGEST_NAME and battery.isprintable()
    ):
        raise BadInput(f"--battery: give an id of 1 to {LONGEST_NAME} printable characters, such as LFP-0042")
    program, start_at = load(file, parameters(settings)), _moment(at) if at else None
    engine, who = open_database(db), runs.operator()
    with engine.begin() as connection:
        served = stations.find_channel(connection, station, channel)
        run = campaigns.create_run(connection, program, *served, who, "submitted", start_at, battery)
        command = runs.send(connection, run.id, who, "submit")
        same_battery = [each for each in runs.unfinished(connection) if each.battery == run.battery]
    await_answer(engine, run, command)
    if run.battery and (other := next((r for r in same_battery if (r.station, r.channel) != served), None)):
        where = f"{other.station}/{other.channel}"
        print(f"Battery {run.battery} also has run {other.id}, on {where}. Give another its own --battery.")
    if start_at:
        print(f"It starts at {formatting.moment(start_at)} at the earliest.")


def amend(
    words: Annotated[list[str], typer.Argument(metavar="[RUN] FILE", help="The edited campaign.")],
    settings: Set = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
) -> None:
    """Replace a run's campaign, keeping its position and counters. A finished run then goes on."""
    from orchestrator.campaign.load import load
    from orchestrator.control.commands import amended, reopen
    from orchestrator.store import campaigns, runs
    from orchestrator.store.status import is_attended

    *run, file = words
    if len(run) > 1:
        raise BadInput("give a run and one campaign file: amend last aging.yaml")
    engine, found = chosen_run(
        db, run[0] if run else None, station, channel, queued_too=True, also=("finished",)
    )
    if found.status == "finished" and not run:
        raise Failure(f"Run {found.id} is finished. To continue it, name it: amend {found.id} {file}")
    with engine.connect() as connection:
        old = campaigns.program_of(connection, found.id)
    new = load(Path(file), {**old.source.parameters, **parameters(settings)})
    before, after = _campaign_lines(old.source), _campaign_lines(new.source)
    changes = list(difflib.unified_diff(before, after, f"run {found.id}", file, lineterm="", n=2))
    print("\n".join(changes) or "Nothing changes.")
    if not changes:
        return
    amended(old, new, found)  # which refuses an edit that leaves the run no place
    if dry_run:
        return
    if found.status != "finished" or is_attended(engine, found):
        send(engine, found, "amend", **asdict(new.source))
        return
    who = runs.operator()
    with engine.begin() as connection:
        answer = reopen(connection, found, new, who)
        runs.add_event(connection, found, "amend", f"{who}: {answer}", who=who)
    print(f"Run {found.id}: {answer}. Start the daemon, or give `run` with the edited file.")


def _campaign_lines(source: "CampaignSource") -> list[str]:
    settings = [f"--set {name}={value}" for name, value in source.parameters.items()]
    return settings + "\n".join([source.text, *source.files.values()]).splitlines()


def _moment(text: str) -> float:
    from orchestrator.parsing.units import TIME

    try:
        given = datetime.fromisoformat(text.strip())
        moment, other = given.timestamp(), given.replace(fold=1).timestamp()
    except (ValueError, OverflowError):
        try:
            moment = other = time.time() + TIME.parse(text)
        except ValueError:
            raise BadInput(f"--at {text}: write a time like 2027-01-04T08:00 or a delay like 90min") from None
    if moment != other:
        raise BadInput(f"--at {text}: the clocks change then; add the offset, as in 2027-10-31T01:30+01:00")
    if moment < time.time() - 60:
        raise BadInput(f"--at {text}: that time has passed")
    if moment > time.time() + LONGEST_DELAY_S:
        raise BadInput(f"--at {text}: that is more than a year away")
    return moment
