import logging
import sqlite3
from contextlib import closing

import pytest

from orchestrator.control.view import idle_view
from orchestrator.errors import BadInput, Failure
from orchestrator.monitoring import alerts
from orchestrator.monitoring.alerts import Alerts
from orchestrator.store import campaigns, runs
from tests.monitoring.hook import TOKEN, Hook
from tests.service.station import BRIEF, ENDLESS
from tests.support import campaign, compiled, eventually


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(alerts, "RETRY_S", 0.0)
    monkeypatch.setattr(alerts, "LASTING_S", 0.0)


class Scene:
    """What a daemon would show its alerts."""

    def __init__(self, engine, *hooks):
        self.engine, self.view, self.stalled, self.failure = (
            engine,
            idle_view("lab1", "a", None, True),
            [],
            "",
        )
        sources = lambda: [self.view], lambda: self.stalled, lambda: self.failure
        self.send = Alerts([each.url for each in hooks], "lab1", engine, *sources).send_due
        with engine.begin() as connection:
            self.run = campaigns.create_run(connection, compiled(campaign(BRIEF)), "lab1", "a", "me")

    def happens(self, kind, detail):
        with self.engine.begin() as connection:
            runs.add_event(connection, self.run, kind, detail)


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
    assert hook.received[1]["message"] == "Run 1 (test, simulated): estop: the emergency stop is pressed"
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
    scene.failure = "database or disk is full"
    scene.view |= {
        "run": scene.run.id,
        "name": "test",
        "state": "tripped",
        "cause": "estop",
        "detail": "pressed",
    }
    scene.send()
    scene.send()
    scene.failure = ""
    scene.happens("trip", "estop: pressed")
    scene.send()
    assert hook.titles == ["lab1/a: trip", "lab1: stall"]
    scene.happens("ack", "me: cleared")
    scene.happens("trip", "estop: pressed")
    scene.send()
    assert hook.titles[2:] == ["lab1/a: trip"]


@pytest.mark.slow
def test_a_locked_database_does_not_make_an_alert_repeat(engine, hook):
    scene = Scene(engine, hook)
    scene.happens("finished", "2 steps")
    with closing(sqlite3.connect(engine.url.database)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(Exception, match="locked"):
            scene.send()
    scene.send()
    assert hook.titles == ["lab1/a: finished"]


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
        with pytest.raises(Failure, match="they are kept"):
            scene.send()


def test_a_url_that_apprise_refuses_is_not_quoted(engine, caplog):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(BadInput, match="entry 1 of `alerts`") as refusal:
        Alerts([f"nonsense://{TOKEN}"], "lab1", engine, list, list, str)
    assert TOKEN not in str(refusal.value) + caplog.text
