import re
from typing import get_args

import pytest

from orchestrator.engine import lifecycle
from orchestrator.errors import Failure
from tests.support import ROOT

STATUSES, CHANGES = get_args(lifecycle.Status), get_args(lifecycle.Change)


def sources(change):
    return {status for status in STATUSES if lifecycle.allows(status, change)}


def test_only_ack_and_abort_leave_a_trip():
    leaving = {change: to for change, to in lifecycle.TRANSITIONS["tripped"].items() if to != "tripped"}
    assert leaving == {"ack": "running", "abort": "aborted"}


def test_a_pause_ends_only_by_resume_a_trip_or_abort():
    leaving = {change: to for change, to in lifecycle.TRANSITIONS["paused"].items() if to != "paused"}
    assert leaving == {"resume": "running", "trip": "tripped", "abort": "aborted"}


def test_any_run_that_holds_a_battery_can_trip_and_any_unfinished_one_can_be_aborted():
    assert sources("trip") == {"running", "paused"}
    assert sources("abort") == {"submitted", "queued", "running", "paused", "tripped"}
    assert sources("finish") == sources("pause") == {"running"}


def test_of_the_runs_that_are_over_only_a_finished_one_can_go_on():
    assert lifecycle.TRANSITIONS["aborted"] == lifecycle.TRANSITIONS["refused"] == {}
    assert lifecycle.after("finished", "amend") == "running"


@pytest.mark.parametrize("status", STATUSES)
def test_each_refusal_names_the_status(status):
    for change in set(CHANGES) - lifecycle.TRANSITIONS[status].keys():
        with pytest.raises(Failure, match=f"^the run (is|was) {status}"):
            lifecycle.after(status, change)


def test_nothing_else_assigns_a_status():
    assigning = [
        path.name
        for path in (ROOT / "orchestrator").rglob("*.py")
        if re.search(r"(state|self)\.status(, [\w.]+)* = ", path.read_text())
    ]
    assert assigning == ["state.py"]
