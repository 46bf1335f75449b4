import json
import re
import signal
import subprocess
import time

import pytest

from orchestrator.store import campaigns, runs, tables
from orchestrator.store.database import open_database
from tests.service.station import BRIEF, ENDLESS, give
from tests.support import campaign, compiled, rehearsed, started


@pytest.fixture
def db(tmp_path):
    return tmp_path / "runs.db"


def queue(engine):
    with engine.begin() as connection:
        campaigns.create_run(connection, compiled(campaign(BRIEF)), "lab1", "a", "me")


def test_a_missing_database_is_named_and_not_created(db):
    said = give("status", "--db", db)
    assert said.status == 2 and "there is no such database" in said.words and not db.exists()


def test_with_nothing_unfinished_it_shows_the_last_run(db):
    rehearsed(campaign(BRIEF), db)
    head, reading, end = give("status", "--db", db).words.splitlines()
    assert head == "Run 1, test, on rehearsal/twin (simulated): finished"
    assert reading.startswith("  last read: ") and end.endswith("elapsed, 100%")


def test_a_trip_shows_its_cause_and_what_may_be_live(db):
    rehearsed(campaign(BRIEF, ENDLESS), db, ["relay_welded@0"])
    said = give("status", "--db", db).words
    assert "tripped on current" in said and "DANGER, this may still be live" in said


def test_a_run_whose_process_died_is_not_shown_as_going_on(db):
    with rehearsed(campaign(BRIEF), db).begin() as connection:
        connection.exec_driver_sql(
            "UPDATE runs SET status = 'running', updated = 0, view = json_set(view, '$.state', 'running'), "
            "state = json_set(state, '$.stopped', json('false'))"
        )
    said = give("status", "--db", db).words
    assert "no process is driving it" in said and "DID NOT SWITCH OFF" in said and "expected" not in said


def pretend(db, age_s, **view):
    """A run that was running when its process last wrote, this long ago."""
    with rehearsed(campaign(BRIEF), db).begin() as connection:
        run, then = runs.find_run(connection, "last"), time.time() - age_s
        view = run.view | {"state": "running", "updated": then} | view
        state = run.state | {"stopped": False}
        connection.execute(
            tables.runs.update().values(status="running", updated=then, view=view, state=state)
        )
    return give("status", "--db", db).words, json.loads(give("status", "--json", "--db", db).words)["runs"][0]


@pytest.mark.parametrize(("age_s", "poll_s", "stale"), [(2, 1, False), (21, 1, True), (40, 30, False)])
def test_a_reading_that_is_overdue_for_the_poll_period_is_marked_with_its_age(db, age_s, poll_s, stale):
    said, view = pretend(db, age_s, poll_s=poll_s)
    assert bool(re.search(r"last read \d\d s ago: ", said)) == stale != ("expected to end" in said)
    assert (view["stale"], view["expected_end"] is None) == (stale, stale) and view["age_s"] >= age_s


def test_further_faults_retries_and_named_sensors_are_shown(db):
    more = {"faults": {"runaway": "it is hot"}, "retries": {"load": 3, "cycler": 0}}
    said, _ = pretend(db, 0, sensors={"cell1_v": 2.1, "lid_degc": 31, "cell2_v": None}, **more)
    assert "  also runaway: it is hot\n" in said and "repeated: load 3\n" in said
    assert "  cell1 2.100 V  lid 31.0 °C  cell2 failed\n" in said


def test_a_step_that_has_not_begun_is_not_shown_with_the_current_of_the_one_before(db):
    said, _ = pretend(db, 0, starting=True)
    assert "battery 2" in said and " A" not in said


def test_a_queue_that_nobody_serves_says_so(db):
    queue(open_database(db, create=True))
    assert give("status", "--db", db).words.splitlines()[1] == "  no daemon is serving its channel"


def test_watch_follows_the_database_until_ctrl_c(db):
    engine, pipe = open_database(db, create=True), subprocess.PIPE
    hear_ctrl_c = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with started("status", "--watch", "--json", "--db", db, stdout=pipe, preexec_fn=hear_ctrl_c) as process:
        assert json.loads(process.stdout.readline()) == {"runs": []}
        queue(engine)
        assert any(json.loads(line)["runs"] for line in process.stdout)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
