import math
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest
from sqlalchemy import event

from orchestrator.engine.accounting import step_row
from orchestrator.engine.state import Progress
from orchestrator.model.excitation import Capture
from orchestrator.model.records import Event, Records
from orchestrator.store import campaigns, runs
from orchestrator.store import writer as writer_module
from orchestrator.store.captures import read_captures
from orchestrator.store.database import open_database
from orchestrator.store.writer import Batch, Writer
from tests.support import campaign, compiled, eventually, rows

PROGRAM = compiled(campaign("prbs: {amplitude: 4 A, clocks: [2 Hz]}"))


@pytest.fixture
def writer(engine, monkeypatch):
    monkeypatch.setattr(writer_module, "RETRY_S", 0.01)
    yield (writer := Writer(engine))
    writer.close(0)


def new_run(engine, station="lab"):
    with engine.begin() as connection:
        return campaigns.create_run(connection, PROGRAM, station, "a", "test", "running")


def entry(run, second, **more):
    step = step_row(Progress(1, "rest", "", {}, 0.0, duration_s=second), "")
    records = Records([(1, 1.8e9 + second, second, 12.5, 0.0, 20.0, None, None)], [step], **more)
    return Batch(run, records, {"state": {"elapsed_s": second}})


def seconds(engine, run):
    query = "SELECT elapsed_s FROM samples WHERE run = :run ORDER BY number"
    return [each.elapsed_s for each in rows(engine, query, run=run.id)]


def test_awkward_values_come_back_the_same_from_both(engine, writer):
    run, words = new_run(engine), "'); DROP TABLE runs; -- 100 %s \0 \ud83d °C"
    shape = next(PROGRAM.steps()).phases[-1].drive.shape
    capture = Capture(shape, *np.random.default_rng(0).normal(size=(3, 1000)))
    records = Records(
        samples=[(1, 1.8e9 + 0.001, 1 / 3, np.float64(12.5), math.inf, math.nan, None, None)],
        steps=[step_row(Progress(1, "prbs", words, {"größe": 2}, 0.0), "")],
        captures=[(1, capture)],
        events=[Event(0.0, 0.0, "note", words, {})],
    )
    writer.submit(Batch(run, records, {"state": {"voltage_v": math.nan}}))
    assert writer.flush(run.id, 10), writer.failing
    assert rows(engine, "SELECT * FROM samples") == [
        (1, 1, 1, 1.8e9 + 0.001, 1 / 3, 12.5, math.inf, None, None, None)
    ]
    assert rows(engine, "SELECT label, detail FROM steps, events") == [(runs.plain(words),) * 2]
    with engine.connect() as connection:
        assert math.isnan(runs.find_run(connection, "last").state["voltage_v"])
        (stored,) = read_captures(connection, run.id, 1)
    assert stored.shape == shape and np.array_equal(stored.voltage_v, capture.voltage_v)


def test_records_and_their_state_land_together_or_not_at_all(engine, writer):
    run, broken = new_run(engine), [True]
    first = entry(run, 1)
    first.writes.append(lambda connection: broken and connection.exec_driver_sql("SELECT * FROM nowhere"))
    writer.submit(first)
    assert "nowhere" in eventually(lambda: writer.failing)
    writer.submit(entry(run, 2))
    assert (seconds(engine, run), rows(engine, "SELECT state FROM runs")) == ([], [(None,)])
    broken.clear()
    assert writer.flush(run.id, 60)
    assert (seconds(engine, run), rows(engine, "SELECT duration_s FROM steps")) == ([1, 2], [(2,)])
    assert (writer.failing, writer.backlog(run.id)) == ("", 0)


def test_a_commit_whose_answer_was_lost_is_not_doubled(engine, writer, monkeypatch):
    run, begin = new_run(engine), engine.begin

    @contextmanager
    def unanswered():
        monkeypatch.setattr(engine, "begin", begin)
        with begin() as connection:
            yield connection
        writer.submit(entry(run, 2))
        raise ConnectionError("the server went away")

    monkeypatch.setattr(engine, "begin", unanswered)
    writer.submit(entry(run, 1, events=[Event(0.0, 0.0, "note", "once", {})]))
    assert writer.flush(run.id, 60)
    assert (seconds(engine, run), len(rows(engine, "SELECT * FROM events"))) == ([1, 2], 1)


def test_a_write_that_hangs_counts_as_failing_and_its_events_can_be_read_meanwhile(
    engine, writer, monkeypatch
):
    monkeypatch.setattr(writer_module, "HUNG_S", 0.05)
    run, answered = new_run(engine), threading.Event()
    batch = entry(run, 1, events=[Event(0.0, 0.0, "trip", "estop", {})])
    batch.writes.append(lambda _: answered.wait())
    writer.submit(batch)
    try:
        assert eventually(lambda: writer.failing) == "it does not answer"
        [event] = writer.unstored_events()
    finally:
        answered.set()
    assert writer.flush(run.id, 60) and (writer.failing, writer.unstored_events()) == ("", [])
    assert rows(engine, "SELECT uid, kind FROM events") == [(event["uid"], "trip")]


def test_a_second_writer_of_a_run_is_refused_and_its_other_runs_go_on(engine, writer):
    taken, own = new_run(engine), new_run(engine)
    with closing(Writer(engine)) as rival:
        rival.submit(entry(taken, 1))
    writer.submit(entry(taken, 5))
    assert eventually(lambda: writer.failing) == f"another process has written to run {taken.id}"
    writer.submit(entry(own, 7))
    assert writer.flush(own.id, 10)
    assert (seconds(engine, taken), seconds(engine, own), writer.close(0)) == ([1], [7], False)


def test_several_stations_write_at_once(where, engine):
    def station(name):
        run = new_run(own := open_database(where), name)
        with closing(Writer(own)) as writer:
            for second in range(20):
                writer.submit(entry(run, second, events=[Event(0.0, 0.0, "note", name, {})]))
                assert writer.flush(run.id, 60)
        own.dispose()
        return run

    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(station, ["north", "south", "east", "west"]))
    with engine.connect() as connection:
        for run in made:
            assert seconds(engine, run) == list(range(20))
            assert [each.id for each in runs.unfinished(connection, run.station, ["a"])] == [run.id]
    assert len(rows(engine, "SELECT * FROM events WHERE station = detail")) == 80


def test_batches_of_any_size_are_stored_whole_with_few_different_statements(engine, writer):
    """The driver keeps each different statement, so a long run's memory would grow."""
    run, statements, stored = new_run(engine), set(), 0
    event.listen(engine, "before_cursor_execute", lambda *given: statements.add(given[2]))
    for size in (*range(1, 40), 1023, 1024, 2500):
        batch = [(1, 1.8e9, stored + each, 12.5, 0.0, 20.0, None, None) for each in range(size)]
        writer.submit(Batch(run, Records(batch), {}))
        assert writer.flush(run.id, 10), writer.failing
        stored += size
    assert seconds(engine, run) == list(range(stored))
    assert len([each for each in statements if each.startswith("INSERT INTO samples")]) <= 11
