"""What the operators' commands decide by themselves. With a daemon, see tests/service/."""

import time
from datetime import datetime

import pytest

from orchestrator.cli import sending
from orchestrator.store import campaigns, stations
from orchestrator.store.database import open_database
from tests.service.station import BRIEF, give
from tests.support import campaign, compiled, rows


@pytest.fixture
def engine(tmp_path, monkeypatch):
    """The default database, of a daemon that has stopped."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ORCHESTRATOR_DB", raising=False)
    monkeypatch.delenv("ORCHESTRATOR_CONFIG", raising=False)
    (tmp_path / "c.yaml").write_text(campaign(BRIEF))
    engine = open_database(create=True)
    serve(engine, "a")
    yield engine
    engine.dispose()


@pytest.fixture
def london():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "Europe/London")
        time.tzset()
        yield
    time.tzset()


def serve(engine, *channels, seen=0.0):
    with engine.begin() as connection:
        stations.announce(connection, "lab1", channels, seen)


def having(engine, *statuses):
    with engine.begin() as connection:
        for status in statuses:
            run = campaigns.create_run(connection, compiled(campaign(BRIEF)), "lab1", "a", "me", status)
            if status != "queued":
                state = '{"stopped": true, "elapsed_s": 0}'
                connection.exec_driver_sql(f"UPDATE runs SET state = '{state}' WHERE id = {run.id}")


@pytest.mark.parametrize(
    ("statuses", "command", "run"),
    [
        (["finished", "running", "queued"], ["pause"], 2),
        (["finished", "running", "queued"], ["pause", "test"], 2),
        (["finished", "running", "queued"], ["pause", "last"], 2),
        (["finished", "queued"], ["abort", "test"], 2),
        (["running", "queued"], ["abort", "2"], 2),
        (["running", "queued"], ["abort"], None),
        (["running", "queued"], ["abort", "last"], None),
        (["running", "queued"], ["abort", "test"], None),
        (["running", "paused"], ["pause"], None),
        (["running", "finished"], ["abort", "last"], None),
        (["running"], ["abort", "tset"], None),
        (["running"], ["abort", "9" * 30], None),
    ],
)
def test_a_command_never_guesses_its_run(engine, statuses, command, run):
    having(engine, *statuses)
    assert (give(*command).status == 0) == bool(run)
    assert rows(engine, "SELECT run FROM commands") == ([(run,)] if run else [])


def test_at_takes_a_delay_a_local_time_or_an_offset(engine, london, monkeypatch):
    now = datetime.fromisoformat("2027-06-01T00:00Z").timestamp()
    monkeypatch.setattr(time, "time", lambda: now)
    for at in ("90min", "2027-06-01 02:30", "2027-06-01T03:30+02:00"):
        assert "It starts at 2027-06-01 02:30 BST" in give("submit", "c.yaml", "--at", at).words
    assert rows(engine, "SELECT DISTINCT start_at FROM runs") == [(now + 5400,)]


@pytest.mark.parametrize(
    ("at", "why"),
    [
        *((text, "write a time like") for text in ("08:00", "90", "tomorrow", "04/01/2027")),
        *((text, "has passed") for text in ("-5 min", "2020-01-01T08:00")),
        *((text, "more than a year") for text in ("400 days", "9000-01-01T08:00")),
        *((text, "the clocks change then") for text in ("2027-10-31T01:30", "2027-03-28T01:30")),
    ],
)
def test_a_doubtful_time_is_refused_and_nothing_is_queued(engine, london, at, why):
    said = give("submit", "c.yaml", f"--at={at}")
    assert said.status == 2 and why in said.words and rows(engine, "SELECT * FROM runs") == []


def test_submit_needs_one_channel(engine):
    serve(engine, "a", "b")
    for options in ([], ["--channel", "c"]):
        said = give("submit", "c.yaml", *options)
        assert said.status == 2 and "--station lab1 --channel b" in said.words
    assert "not taken yet" in give("submit", "c.yaml", "--channel", "b").words
    assert rows(engine, "SELECT channel, status FROM runs") == [("b", "submitted")]


def test_a_daemon_that_does_not_answer_is_reported_and_the_command_stands(engine, monkeypatch):
    monkeypatch.setattr(sending, "ANSWER_S", 0.0)
    having(engine, "running")
    serve(engine, "a", seen=time.time())
    said = give("pause")
    assert said.status == 1 and "It still stands" in said.words
    assert rows(engine, "SELECT verb, taken FROM commands") == [("pause", None)]


def test_a_note_needs_no_daemon_and_names_who_is_behind_sudo(engine, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "ada")
    having(engine, "finished")
    assert give("note", "last", "Case swollen, 5 °C") == (0, "Run 1: noted.\n")
    assert [give("note", *words).status for words in ([" "], ["not", "in", "quotes"], ["x" * 10_001])] == [
        2
    ] * 3
    [(detail,)] = rows(engine, "SELECT detail FROM events")
    assert detail.startswith("ada@") and detail.endswith(": Case swollen, 5 °C")
