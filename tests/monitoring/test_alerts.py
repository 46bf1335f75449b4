import json
import logging
import re
import sqlite3
import time
from contextlib import closing
from http.client import HTTPConnection

import pytest

from orchestrator.control.view import idle_view
from orchestrator.errors import BadInput
from orchestrator.model.records import Event, Records
from orchestrator.monitoring import alerts
from orchestrator.monitoring.alert_targets import Target
from orchestrator.monitoring.alerts import Alerts
from orchestrator.store import campaigns, database, outbox, runs
from orchestrator.store.writer import Batch, Writer
from tests.monitoring.hook import TOKEN, Hook
from tests.service.station import BRIEF, ENDLESS
from tests.support import campaign, compiled, eventually, rows


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(alerts, "RETRY_S", 0.0)
    monkeypatch.setattr(alerts, "LASTING_S", 0.0)


class Scene:
    """What a daemon would show its alerts."""

    def __init__(self, engine, *hooks):
        self.engine, self.view = engine, idle_view("lab1", "a", None, True)
        self.stalled, self.failure, self.unstored = [], "", list
        targets = [Target(each.url, number) for number, each in enumerate(hooks, 1)]
        sources = lambda: [self.view], lambda: self.stalled, lambda: self.failure, lambda: self.unstored()
        self.alerts = Alerts(targets, "lab1", engine, *sources)
        with engine.begin() as connection:
            program = compiled(campaign(BRIEF))
            self.run = campaigns.create_run(connection, program, "lab1", "a", "me", battery="B-7")

    def happens(self, kind, detail):
        with self.engine.begin() as connection:
            runs.add_event(connection, self.run, kind, detail)

    def send(self):
        self.alerts.read_events()
        self.alerts.send_due()
        self.alerts.read_events()


@pytest.mark.slow
def test_a_trip_low_disk_and_completion_are_each_told_once_and_survive_a_restart(
    stations, hook, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("HOOK", hook.url)
    station = stations(settings="alerts: [{env: HOOK}]\n")
    station.config.write_text(station.config.read_text().replace("0 MB", "9000 TB"))
    run = station.start().submit(ENDLESS)
    eventually(lambda: hook.titles == ["lab1: low disk"])
    station.config.write_text(station.config.read_text().replace("9000 TB", "0 MB"))
    station.until_live("a", "load")
    hook.status = 500
    station.lab.inject("estop")
    eventually(lambda: hook.refused)
    station.stop()
    hook.status = 200
    station.lab.clear("estop")
    station.start().must("ack")
    station.must("skip")
    station.until(run, "finished")
    station.restart()
    station.stop()
    assert hook.titles == ["lab1: low disk", "lab1/a: trip", "lab1/a: finished"]
    assert hook.received[1]["message"].startswith("Run 1 (test, simulated): estop: the emergency stop is")
    assert [each["type"] for each in hook.received] == ["failure", "failure", "info"]
    assert "did not take an alert" in caplog.text and TOKEN not in caplog.text


def test_a_stall_that_comes_and_goes_is_told_once(engine, hook):
    scene = Scene(engine, hook)
    for scene.stalled in ([], ["a"], ["a"], [], ["a"]):
        scene.send()
    assert hook.titles == ["lab1/a: stall"]


def test_a_passing_trouble_wakes_nobody(engine, hook, monkeypatch):
    monkeypatch.setattr(alerts, "LASTING_S", 600.0)
    scene = Scene(engine, hook)
    scene.view["detail"] = "cycler: no answer"
    scene.send()
    assert hook.titles == []


def test_current_with_no_run_is_told(engine, hook):
    scene = Scene(engine, hook)
    scene.view["still_live"] = "5 A flows"
    scene.send()
    assert hook.titles == ["lab1/a: still live"]


def test_a_trip_is_told_while_the_database_fails_and_not_again_once_it_is_stored(engine, hook):
    scene = Scene(engine, hook)
    trip = Records(events=[Event(time.time(), 0.0, "trip", "estop: pressed", {})])
    with closing(Writer(engine)) as writer:
        scene.unstored, scene.failure = writer.unstored_events, "database is locked"
        with closing(sqlite3.connect(engine.url.database)) as other:
            other.execute("BEGIN IMMEDIATE")
            writer.submit(Batch(scene.run, trip, {}))
            scene.send()
            scene.send()
        assert hook.titles == ["lab1/a: trip", "lab1: stall"]
    scene.send()
    assert len(hook.titles) == 2 and rows(engine, "SELECT alerted FROM events") == [(True,)]
    assert hook.received[0]["message"] == (
        "Run 1 (test, battery B-7): estop: pressed. Look at the rig, then give `orchestrator ack 1`."
    )


def test_a_locked_database_does_not_make_an_alert_repeat(engine, hook, monkeypatch):
    monkeypatch.setattr(database, "LOCK_WAIT_S", 0.01)
    scene = Scene(database.open_database(engine.url.database), hook)
    scene.happens("finished", "2 steps")
    scene.alerts.read_events()
    with closing(sqlite3.connect(engine.url.database)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(Exception, match="locked"):
            scene.send()
    scene.send()
    assert hook.titles == ["lab1/a: finished"]


def test_an_alert_that_is_refused_for_good_holds_up_no_other_and_fails_the_health_check(engine, hook):
    scene, hook.refuses = Scene(engine, hook), lambda alert: "operator" in alert["title"]
    scene.happens("operator", "Connect the battery")
    scene.send()
    scene.happens("finished", "2 steps")
    scene.send()
    assert hook.titles == ["lab1/a: finished"] and scene.alerts.failure()
    hook.refuses = lambda _: False
    scene.send()
    assert hook.titles[1:] == ["lab1/a: operator"] and not scene.alerts.failure()


def test_an_alert_that_is_too_long_for_its_target_arrives_shortened(engine, hook):
    scene, hook.refuses = Scene(engine, hook), lambda alert: len(alert["message"]) > 200
    scene.happens("trip", "runaway: " + "hot " * 100)
    scene.send()
    assert "runaway: hot hot" in hook.message("lab1/a: trip")


def test_after_an_outage_nothing_is_lost_and_alarms_go_first(engine, hook, monkeypatch):
    monkeypatch.setattr(outbox, "BATCH", 2)
    scene, hook.status = Scene(engine, hook), 500
    quiet = ["wild_sample", "zero", "gap"]
    for kind in ["operator", "clock_step", *quiet, "overdue", "watchdog_expired", "invalid_checks", "fault"]:
        scene.happens(kind, "...")
        scene.send()
    hook.status = 200
    scene.send()
    kinds = ["fault", "overdue", "watchdog expired", "invalid checks", "operator", "clock step"]
    assert hook.titles == [f"lab1/a: {kind}" for kind in kinds]
    assert rows(engine, "SELECT * FROM events WHERE NOT alerted") == []


@pytest.mark.slow
def test_a_row_lock_on_postgresql_is_a_stall_and_the_trip_is_told_meanwhile(alerting, hook, server, caplog):
    caplog.set_level(logging.INFO, "orchestrator")
    station = alerting(settings="dashboard: {port: 0}\n", db=server.new_database()).start()
    station.goes_on(station.submit(ENDLESS))
    with station.engine.connect() as other:
        other.exec_driver_sql("UPDATE runs SET name = name")
        station.lab.inject("estop")
        assert "estop" in hook.message("lab1/a: trip") and "lock" in hook.message("lab1: stall")
        assert health(caplog)["database_failure"] and station.events("trip") == []
    eventually(lambda: health(caplog)["healthy"] and station.events("trip"))
    station.stop()
    assert hook.titles.count("lab1/a: trip") == 1


def test_the_heartbeat_stops_and_healthz_fails_while_alerts_cannot_leave(alerting, hook, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "orchestrator")
    with Hook() as outside:
        monkeypatch.setenv("BEAT", outside.url.replace("json:", "http:"))
        settings = "heartbeat: {url: {env: BEAT}, every: 0.05 s}\ndashboard: {port: 0}\n"
        station = alerting(settings=settings).start()
        eventually(lambda: outside.beats > 1)
        hook.status = 500
        with station.engine.begin() as connection:
            runs.add_event(connection, "lab1", "low_disk", "1 GB")
        eventually(lambda: "not sent while the daemon is unhealthy" in caplog.text)
        assert health(caplog)["alert_failure"] and not health(caplog)["healthy"]
        beats, hook.status = outside.beats, 200
        eventually(lambda: outside.beats > beats)
        station.stop()
    assert TOKEN not in caplog.text


def health(caplog):
    with closing(HTTPConnection(re.search(r"live page is at http://(.*)/", caplog.text)[1])) as page:
        page.request("GET", "/healthz")
        answer = page.getresponse()
        found = json.load(answer)
    assert answer.status == (200 if found["healthy"] else 503)
    return found


def test_one_broken_target_does_not_flood_the_other(engine, hook, caplog):
    with Hook() as broken:
        broken.status = 500
        scene = Scene(engine, broken, hook)
        scene.happens("finished", "2 steps")
        scene.send()
        scene.send()
        assert hook.titles == ["lab1/a: finished"] and "entry 1 of `alerts`" in caplog.text
        hook.status = 500
        scene.happens("trip", "estop: pressed")
        scene.send()
        assert scene.alerts.failure() == "alerts that could not be delivered: 1"


def test_a_url_that_apprise_refuses_is_not_quoted(caplog):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(BadInput, match="entry 1 of `alerts`") as refusal:
        Target(f"nonsense://{TOKEN}", 1)
    assert TOKEN not in str(refusal.value) + caplog.text
