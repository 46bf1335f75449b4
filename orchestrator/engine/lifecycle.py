"""The life of a run: status × event → status. Nothing else assigns a status.

The spelling of each status is stored, so it must not change.
"""

from typing import Literal

from orchestrator.errors import Failure

Status = Literal["submitted", "refused", "queued", "running", "paused", "tripped", "finished", "aborted"]
Change = Literal[
    "accept",
    "refuse",
    "start",
    "pause",
    "resume",
    "trip",
    "ack",
    "skip",
    "amend",
    "finish",
    "abort",
    "requeue",
]

TRANSITIONS: dict[Status, dict[Change, Status]] = {
    "submitted": {"accept": "queued", "refuse": "refused", "abort": "aborted"},
    "refused": {},
    "queued": {"start": "running", "amend": "queued", "requeue": "queued", "abort": "aborted"},
    "running": {
        "pause": "paused",
        "trip": "tripped",
        "skip": "running",
        "amend": "running",
        "finish": "finished",
        "abort": "aborted",
    },
    "paused": {
        "resume": "running",
        "trip": "tripped",
        "skip": "paused",
        "amend": "paused",
        "abort": "aborted",
    },
    "tripped": {"ack": "running", "skip": "tripped", "amend": "tripped", "abort": "aborted"},
    "finished": {"amend": "running", "requeue": "queued"},  # it then waits for its channel again
    "aborted": {},
}

# Why each status refuses the events that its row leaves out.
REFUSALS: dict[Status, str] = {
    "submitted": "the run is submitted, and no daemon has accepted it yet",
    "refused": "the run was refused; correct the campaign and submit it again",
    "queued": "the run is queued, and has not started",
    "running": "the run is running",
    "paused": "the run is paused; `resume` continues it",
    "tripped": "the run is tripped; `ack` clears a trip",
    "finished": "the run is finished; to continue it, `amend` it with more steps",
    "aborted": "the run is aborted, and cannot be continued",
}


def allows(status: Status, change: Change) -> bool:
    return change in TRANSITIONS[status]


def after(status: Status, change: Change) -> Status:
    """Raises Failure, with the reason, if this cannot happen to a run with that status."""
    if not allows(status, change):
        raise Failure(REFUSALS[status])
    return TRANSITIONS[status][change]
