"""The commands that operate runs. Each leaves a row in the database, and waits for the daemon's answer."""

import difflib
import re
import time
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli import formatting
from orchestrator.cli.options import Campaign, Channel, Db, OnChannel, Set, Station, pairs, parameters
from orchestrator.errors import BadInput, Failure

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from orchestrator.model.program import CampaignSource
    from orchestrator.store.runs import Run

Which = Annotated[
    str | None,
    typer.Argument(
        metavar="[RUN]", help="An id, a campaign's name or `last`. Default: the only one under way."
    ),
]
ANSWER_S = 15.0
LONGEST_NOTE = 10_000
LONGEST_NAME = 100  # of a battery or a noted value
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
    _await_answer(engine, run, command)
    if run.battery and (other := next((r for r in same_battery if (r.station, r.channel) != served), None)):
        where = f"{other.station}/{other.channel}"
        print(f"Battery {run.battery} also has run {other.id}, on {where}. Give another its own --battery.")
    if start_at:
        print(f"It starts at {formatting.moment(start_at)} at the earliest.")


def pause(
    run: Which = None,
    after_step: Annotated[bool, typer.Option("--after-step", help="Let this step end first.")] = False,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
) -> None:
    """Switch the sources and the heater off, and hold the run where it is."""
    _send(*_find(db, run, station, channel), "pause", after_step=after_step)


def resume(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """Go on after a pause, or after a step that waits for the operator."""
    _send(*_find(db, run, station, channel), "resume")


def skip(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """End the present step, and go on to the next."""
    engine, found = _find(db, run, station, channel)
    _send(engine, found, "skip", step=found.state["steps"] if found.state else 0)


def abort(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """End a run for good, or take it out of its queue."""
    engine, found = _find(db, run, station, channel, queued_too=True)
    if not _send(engine, found, "abort") and found.status == "tripped" and not found.twin:
        print(f"Its channel and battery will then be held until you give `orchestrator release {found.id}`.")


def ack(run: Which = None, station: Station = None, channel: OnChannel = None, db: Db = None) -> None:
    """Clear a trip and go on. Refused while its cause persists."""
    engine, found = _find(db, run, station, channel)
    # A run that nobody drives may trip as it is resumed, for the length of the outage alone.
    cause = (found.state["cause"] or "outage") if found.state else ""
    _send(engine, found, "ack", cause=cause)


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
    _send(*_find(db, run, None, None, queued_too=True), "move", channel=channel)


def note(
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[RUN] TEXT", help="Put the text in quotes.")
    ] = None,
    values: Annotated[
        list[str] | None,
        typer.Option("--value", metavar="NAME=VALUE", help="A measured value to trend, such as mass=84.2g."),
    ] = None,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
) -> None:
    """Record a remark, or values measured by hand, among a run's events."""
    from orchestrator.store import batteries, runs
    from orchestrator.store.status import is_attended

    measured = {name: _quantity(name, text) for name, text in pairs(values, "--value", "mass=84.2g").items()}
    which, text = _run_and_text(words or [], bool(measured))
    engine, found = _find(db, which, station, channel, also=("finished", "aborted", "refused"))
    if not measured and found.status in runs.UNFINISHED and is_attended(engine, found):
        _send(engine, found, "note", text=text)
        return
    said = [text, *(f"{name} = {value:.10g} {unit}".strip() for name, (value, unit) in measured.items())]
    who = runs.operator()
    with engine.begin() as connection:
        for name, (value, unit) in measured.items():
            batteries.note_value(connection, found, who, name, value, unit)
        runs.add_event(connection, found, "note", f"{who}: {'; '.join(filter(None, said))}", who=who)
    print(f"Run {found.id}: noted.")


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
    engine, found = _find(db, run[0] if run else None, station, channel, queued_too=True, also=("finished",))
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
        _send(engine, found, "amend", **asdict(new.source))
        return
    who = runs.operator()
    with engine.begin() as connection:
        answer = reopen(connection, found, new, who)
        runs.add_event(connection, found, "amend", f"{who}: {answer}", who=who)
    print(f"Run {found.id}: {answer}. Start the daemon, or give `run` with the edited file.")


def _campaign_lines(source: "CampaignSource") -> list[str]:
    settings = [f"--set {name}={value}" for name, value in source.parameters.items()]
    return settings + "\n".join([source.text, *source.files.values()]).splitlines()


def _run_and_text(words: list[str], has_values: bool) -> tuple[str | None, str]:
    """With values the text is optional, so a lone id or `last` is then the run."""
    if has_values and (not words or (len(words) == 1 and re.fullmatch(r"last|[0-9]+", words[0]))):
        return (words[0] if words else None), ""
    if not 1 <= len(words) <= 2 or not 0 < len(words[-1].strip()) <= LONGEST_NOTE:
        raise BadInput(
            f'give the note in quotes, in at most {LONGEST_NOTE} characters: note last "Topped up"'
        )
    return (words[0] if len(words) == 2 else None), words[-1]


def _quantity(name: str, text: str) -> tuple[float, str]:
    """A number and its unit, which may be any word."""
    from orchestrator.parsing.units import number

    found = re.fullmatch(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*([^\d\s.,].{0,19})?", text)
    if not found or not 0 < len(name) <= LONGEST_NAME:
        raise BadInput(f"--value {name}={text}: write a name, a number and a unit, such as mass=84.2g")
    try:
        return number(found[1]), found[2] or ""
    except ValueError as error:
        raise BadInput(f"--value {name}={text}: {error}") from None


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


def _find(
    db: str | None,
    which: str | None,
    station: str | None,
    channel: str | None,
    queued_too: bool = False,
    also: tuple[str, ...] = (),
) -> tuple["Engine", "Run"]:
    """The run that is meant. It must be unfinished, or have one of the statuses in `also`."""
    from orchestrator.store import runs
    from orchestrator.store.database import open_database

    engine = open_database(db)
    with engine.connect() as connection:
        run = runs.run_to_command(connection, which, queued_too, station, channel)
    if run.status not in runs.UNFINISHED + also:
        raise Failure(f"Run {run.id} is {run.status}.")
    return engine, run


def _send(engine: "Engine", run: "Run", verb: str, **arguments: Any) -> bool:
    from orchestrator.store import runs

    with engine.begin() as connection:
        command = runs.send(connection, run.id, runs.operator(), verb, **arguments)
    return _await_answer(engine, run, command)


def _await_answer(engine: "Engine", run: "Run", command: int) -> bool:
    """Whether it was taken; False if it is left for the next process. Raises Failure if it was refused."""
    from orchestrator.store import runs
    from orchestrator.store.status import is_attended

    deadline = time.monotonic() + ANSWER_S
    while (reply := runs.reply(engine, command)).taken is None:
        if not is_attended(engine, run):
            print(
                f"Run {run.id}: recorded, but not taken yet, because no process is driving this run. "
                "Start the daemon, or give the same `orchestrator run` again."
            )
            return False
        if time.monotonic() > deadline:
            raise Failure(
                f"Run {run.id}: recorded, but not taken after {ANSWER_S:g} s. It still stands; see `status`."
            )
        time.sleep(0.1)
    if not reply.taken:
        raise (BadInput if reply.verb in ("submit", "amend") else Failure)(
            f"Run {run.id}: refused: {reply.answer}"
        )
    print(f"Run {run.id}: taken: {reply.answer}.")
    return True
