"""A run on emulators whose database is locked, full or away."""

from contextlib import contextmanager

import numpy as np
import pytest
from sqlalchemy import event

from orchestrator.control import commit_policy
from orchestrator.store import writer
from tests.support import eventually

ROWS = 40
HOT = "chamber: 30 degC"


@contextmanager
def locked(engine, _):
    with engine.connect() as connection:
        connection.exec_driver_sql("BEGIN IMMEDIATE" if engine.name == "sqlite" else "LOCK TABLE runs")
        yield


@contextmanager
def full(engine, _):
    """SQLite's own "database or disk is full", at the next new page."""

    def limit(connection, *_):
        connection.execute("PRAGMA max_page_count = 1")  # it stops at the size that the file has

    event.listen(engine, "checkout", limit)
    yield
    event.remove(engine, "checkout", limit)
    engine.dispose()


@contextmanager
def restarted(_, request):
    (server := request.getfixturevalue("server")).stop()
    try:
        yield
    finally:
        server.start()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(commit_policy, "BUFFER_ROWS", ROWS)
    monkeypatch.setattr(writer, "RETRY_S", 0.05)


@pytest.fixture
def outage(request, engine):
    @contextmanager
    def during(run):
        run.storing = False
        with request.param(engine, request):
            yield
        assert run.writer.flush(run.id, 60)
        run.storing = True

    return during


def cases(*pairs):
    return pytest.mark.parametrize(("where", "outage"), pairs, indirect=True)


LOCKS = ("sqlite", locked), ("postgresql", locked)
RESTART = pytest.param("postgresql", restarted, marks=pytest.mark.slow)


def assert_nothing_lost_or_doubled(run, seconds):
    step = run.steps()[1]
    assert (step.duration_s, step.discharge_ah) == pytest.approx((seconds, run.cell.discharged_ah), rel=0.002)
    elapsed_s = [each.elapsed_s for each in run.samples() if each.step == 2 and each.current_a < -1]
    assert len(elapsed_s) == seconds and np.diff(elapsed_s).min() > 0
    assert run.events("gap") == []


@pytest.mark.slow
@cases(*LOCKS, ("sqlite", full), RESTART)
def test_it_pauses_before_the_buffer_overflows_and_goes_on_afterwards(stand, outage):
    run = stand(HOT, "discharge: {current: 65 A, for: 200 s}").switch_on().poll(5)
    with outage(run):
        assert run.until(lambda: not run.lab.live()) >= ROWS - 3
        run.poll(60)
        assert (run.loop.commit_policy.view["state"], run.loop.commit_policy.view["cause"]) == (
            "waiting",
            "database",
        )
        assert run.writer.backlog(run.id) < ROWS + 10
        assert run.lab.live() == set()
    run.finish()
    assert_nothing_lost_or_doubled(run, 200)


@cases(*LOCKS, RESTART)
def test_no_step_begins_unrecorded(stand, outage, monkeypatch):
    run = stand(HOT, "discharge: {current: 65 A, for: 10 s}", "bulk_charge: 5 s").switch_on()
    with outage(run):
        assert (run.poll(20).state.steps, run.lab.live()) == (3, {"heater"})
        with monkeypatch.context() as patch:
            patch.setattr(commit_policy, "PATIENCE_S", 0.0)
            assert run.poll().lab.live() == set()
    assert not any("cycler bulk charger" in each for each in run.ever_live)
    run.finish()
    assert_nothing_lost_or_doubled(run, 10)
    assert run.steps()[2].duration_s == pytest.approx(5)


@cases(*LOCKS, RESTART)
def test_an_interlock_does_not_wait_and_the_process_stays_until_the_trip_is_stored(stand, outage):
    run = stand(HOT, "discharge: {current: 65 A, for: 60 s}")
    run.kill()
    run.start(until=("tripped",)).switch_on()
    with outage(run):
        run.poll(3).lab.inject("estop")
        assert run.poll().lab.live() == set()
        assert run.poll(6).due is not None
        assert run.writer.backlog(run.id)
    eventually(lambda: run.poll().due is None)
    assert (run.run.status, len(run.events("trip"))) == ("tripped", 1)
