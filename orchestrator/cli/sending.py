"""Gives a command to a run: leaves a row in the database, and waits for the daemon's answer."""

import time
from typing import TYPE_CHECKING, Any

from orchestrator.errors import BadInput, Failure

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from orchestrator.store.runs import Run

ANSWER_S = 15.0


def chosen_run(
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


def send(engine: "Engine", run: "Run", verb: str, **arguments: Any) -> bool:
    from orchestrator.store import runs

    with engine.begin() as connection:
        command = runs.send(connection, run.id, runs.operator(), verb, **arguments)
    return await_answer(engine, run, command)


def await_answer(engine: "Engine", run: "Run", command: int) -> bool:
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
