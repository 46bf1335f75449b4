import json
import signal
import subprocess

import pytest

from orchestrator.store import campaigns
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
