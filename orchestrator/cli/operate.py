"""The commands that operate runs. Each leaves a row in the database, and waits for the daemon's answer."""

import difflib
import time
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli import formatting
from orchestrator.cli.options import Campaign, Channel, Db, Set, parameters
from orchestrator.errors import BadInput, Failure

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from orchestrator.store.runs import Run

Which = Annotated[
    str | None,
    typer.Argument(
        metavar="[RUN]", help="An id, a campaign's name or `last`. Default: the only one under way."
    ),
]
ANSWER_S = 15.0
LONGEST_NOTE = 10_000
LONGEST_DELAY_S = 366 * 86400


def submit(
    file: Campaign,
    channel: Channel = None,
    station: Annotated[str | None, typer.Option(metavar="NAME", help="If the database has several.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Not before: 2027-01-04T08:00, or 90min.")
    ] = None,
    settings: Set = None,
    db: Db = None,
) -> None:
    """Add a campaign to a channel's queue."""
    from orchestrator.campaign.load import load
    from orchestrator.store import campaigns, runs
    from orchestrator.store.database import open_database

    program, start_at = load(file, parameters(settings)), _moment(at) if at else None
    engine, who = open_database(db), runs.operator()
    with engine.begin() as connection:
        served = runs.find_channel(connection, station, channel)
        run = campaigns.create_run(connection, program, *served, who, "submitted", start_at)
        command = runs.send(connection, run.id, who, "submit")
    _await_answer(engine, run, command)
    if start_at:
        print(f"It starts at {formatting.moment(start_at)} at the earliest.")


def pause(
    run: Which = None,
    after_step: Annotated[bool, typer.Option("--after-step", help="Let this step end first.")] = False,
    db: Db = None,
) -> None:
    """Switch the sources and the heater off, and hold the run where it is."""
    _send(*_find(db, run), "pause", after_step=after_step)


def resume(run: Which = None, db: Db = None) -> None:
    """Go on after a pause, or after a step that waits for the operator."""
    _send(*_find(db, run), "resume")


def skip(run: Which = None, db: Db = None) -> None:
    """End the step in hand, and go on to the next."""
    engine, found = _find(db, run)
    _send(engine, found, "skip", step=found.state["steps"] if found.state else 0)


def abort(run: Which = None, db: Db = None) -> None:
    """End a run for good, or take it out of its queue."""
    _send(*_find(db, run, queued_too=True), "abort")


def ack(run: Which = None, db: Db = None) -> None:
    """Clear a trip and go on. Refused while its cause persists."""
    engine, found = _find(db, run)
    # A run that nobody drives may trip as it is taken up, for the length of the outage alone.
    _send(engine, found, "ack", cause=found.state["cause"] or "outage" if found.state else "")


def note(
    words: Annotated[list[str], typer.Argument(metavar="[RUN] TEXT", help="Put the text in quotes.")],
    db: Db = None,
) -> None:
    """Record a remark among a run's events."""
    *run, text = words
    if len(run) > 1 or not 0 < len(text.strip()) <= LONGEST_NOTE:
        raise BadInput(
            f'give the note in quotes, in at most {LONGEST_NOTE} characters: note last "Topped up"'
        )
    from orchestrator.store import runs

    engine, found = _find(db, run[0] if run else None, ended_too=True)
    if found.status in runs.UNFINISHED and runs.attended(engine, found):
        _send(engine, found, "note", text=text)
        return
    with engine.begin() as connection:
        runs.add_event(connection, found, "note", f"{runs.operator()}: {text}", who=runs.operator())
    print(f"Run {found.id}: noted.")


def amend(
    words: Annotated[list[str], typer.Argument(metavar="[RUN] FILE", help="The edited campaign.")],
    settings: Set = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would change.")] = False,
    db: Db = None,
) -> None:
    """Replace the campaign of an unfinished run, keeping its position and counters."""
    from pathlib import Path

    from orchestrator.campaign.load import load
    from orchestrator.engine.amend import relocate
    from orchestrator.engine.state import State
    from orchestrator.store import campaigns

    *run, file = words
    if len(run) > 1:
        raise BadInput("give a run and one campaign file: amend last aging.yaml")
    engine, found = _find(db, run[0] if run else None, queued_too=True)
    with engine.connect() as connection:
        old = campaigns.program_of(connection, found.id)
    new = load(Path(file), {**old.source.parameters, **parameters(settings)})
    before, after = (
        [f"--set {name}={value}" for name, value in each.parameters.items()]
        + "\n".join([each.text, *each.files.values()]).splitlines()
        for each in (old.source, new.source)
    )
    changes = list(difflib.unified_diff(before, after, f"run {found.id}", file, lineterm="", n=2))
    print("\n".join(changes) or "Nothing changes.")
    relocate(old, new, State.from_json(found.state) if found.state else State())
    if changes and not dry_run:
        _send(engine, found, "amend", **asdict(new.source))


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
    db: str | None, which: str | None, queued_too: bool = False, ended_too: bool = False
) -> tuple["Engine", "Run"]:
    from orchestrator.store import runs
    from orchestrator.store.database import open_database

    engine = open_database(db)
    with engine.connect() as connection:
        run = runs.run_to_command(connection, which, queued_too)
    if run.status not in runs.UNFINISHED and not ended_too:
        raise Failure(f"Run {run.id} is {run.status}.")
    return engine, run


def _send(engine: "Engine", run: "Run", verb: str, **arguments: Any) -> None:
    from orchestrator.store import runs

    with engine.begin() as connection:
        command = runs.send(connection, run.id, runs.operator(), verb, **arguments)
    _await_answer(engine, run, command)


def _await_answer(engine: "Engine", run: "Run", command: int) -> None:
    from orchestrator.store import runs

    deadline = time.monotonic() + ANSWER_S
    while (reply := runs.reply(engine, command)).taken is None:
        if not runs.attended(engine, run):
            print(
                f"Run {run.id}: recorded, but not taken yet: nothing drives this run. The next process will."
            )
            return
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
