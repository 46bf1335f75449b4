"""The daemon as systemd meets it."""

import json
import logging
import re
import signal
import socket
import subprocess
import threading
from urllib.request import ProxyHandler, build_opener

import pytest

from orchestrator.control import periodic
from orchestrator.control.switching import Switching
from orchestrator.errors import Failure
from orchestrator.monitoring import alerts
from orchestrator.rig.bench import WiredBench
from orchestrator.service import channel
from orchestrator.store import database
from tests.service.station import BRIEF, ENDLESS, give
from tests.support import eventually, started


@pytest.fixture
def systemd(stations, tmp_path_factory, monkeypatch):
    """All that the notify socket has heard."""
    path, heard = str(tmp_path_factory.mktemp("n") / "socket"), []
    monkeypatch.setenv("NOTIFY_SOCKET", path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.bind(path)
        listener = threading.Thread(target=lambda: heard.extend(iter(lambda: link.recv(99).decode(), "")))
        listener.start()
        yield heard
        link.sendto(b"", path)
        listener.join()


def test_one_process_drives_the_rig_and_sigterm_leaves_it_off(stations, systemd, monkeypatch, tmp_path):
    monkeypatch.setenv("JOURNAL_STREAM", "8:1")
    station = stations(speed=1, poll="0.1 s")
    with started("serve", "--config", station.config, stderr=subprocess.PIPE) as process:
        eventually(lambda: "WATCHDOG=1" in systemd)
        run = station.submit("chamber: 30 degC", ENDLESS)
        station.until_live("a", "load", "heater")

        other = tmp_path / "other.yaml"
        other.write_text("rig: rig.yaml\ndb: other.db\ndashboard: off\n")
        for rival in (
            ["serve", "--config", other],
            ["run", station.write(BRIEF), "--rig", station.rig, "--db", tmp_path / "third.db"],
            ["probe", "--rig", station.rig],
        ):
            said = give(*rival)
            assert said.status == 1 and "another process is driving" in said.words
        assert station.lab.live() == {"load", "heater"}

        process.send_signal(signal.SIGTERM)
        log = process.communicate()[1]
    assert (process.returncode, station.lab.live()) == (0, set())
    assert (systemd[0], systemd[-1]) == ("READY=1", "STOPPING=1")
    assert all(re.match("<[2-6]>", line) for line in log.splitlines()) and "was read back" in log
    assert "left everything off" in station.must("status", run)


@pytest.mark.slow
def test_safe_switches_off_what_a_killed_daemon_left_on(stations):
    station = stations(speed=1, poll="0.1 s")
    with started("serve", "--config", station.config, stderr=subprocess.DEVNULL):
        eventually(lambda: station.rows("SELECT * FROM channels"))
        station.submit("chamber: 30 degC", ENDLESS)
        station.until_live("a", "load", "heater")
    assert station.lab.live() == {"load", "heater"}
    station.must("safe")
    assert station.lab.live() == set()


@pytest.mark.slow
def test_a_stop_that_cannot_be_read_back_is_a_failure(station, caplog):
    station.submit(ENDLESS)
    station.until_live("a", "load")
    station.lab.unplug("load")
    with pytest.raises(Failure, match="DANGER"):
        station.stop()
    assert "load may still be live" in caplog.text


def test_a_stuck_loop_starves_the_watchdog_and_is_told(systemd, stations, hook, monkeypatch, caplog):
    monkeypatch.setattr(alerts, "LASTING_S", 0.0)
    monkeypatch.setenv("HOOK", hook.url)
    station = stations(settings="alerts: [{env: HOOK}]\n").start()
    station.goes_on(station.submit(ENDLESS))
    assert "WATCHDOG=1" in systemd
    stuck, freed, read = threading.Event(), threading.Event(), WiredBench.read
    monkeypatch.setattr(WiredBench, "read", lambda bench: (stuck.set(), freed.wait(), read(bench))[-1])
    try:
        stuck.wait()
        monkeypatch.setattr(channel, "STALL_S", 0.0)
        eventually(lambda: "stalled on channel a" in caplog.text and hook.titles == ["lab1/a: stall"])
        station.lets_pass(4)
        fed = len(systemd)
        station.lets_pass(16)  # eight of its turns
        assert len(systemd) == fed
    finally:
        freed.set()
    monkeypatch.setattr(channel, "STALL_S", 60.0)
    eventually(lambda: len(systemd) > fed)
    station.stop()


@pytest.mark.slow
def test_a_fault_in_the_program_trips_the_run_and_the_daemon_goes_on(station, monkeypatch):
    run, behind = station.submit(ENDLESS), station.submit(BRIEF)
    station.until_live("a", "load")
    monkeypatch.setattr(channel, "RETRY_S", 0.5)
    with monkeypatch.context() as bug:
        bug.setattr(Switching, "follow", lambda *_: 1 / 0)
        assert station.until(run, "tripped")["cause"] == "internal"
        assert station.lab.live() == set()
        station.must("abort", run)
    station.must("release")
    station.until(behind, "finished")


@pytest.mark.slow
def test_a_database_that_is_locked_at_the_start_leaves_the_rig_watched(stations, systemd, monkeypatch):
    monkeypatch.setattr(database, "LOCK_WAIT_S", 0.1)
    station = stations()
    with station.engine.connect() as other:
        other.exec_driver_sql("BEGIN IMMEDIATE")
        station.start(wait=False)
        eventually(lambda: "WATCHDOG=1" in systemd)
        station.lab.power_cycle("cycler")
        station.until_live("a")
    station.stop()


def test_the_live_page_is_served_at_the_address_that_is_logged(stations, caplog):
    caplog.set_level(logging.INFO, "orchestrator")
    station = stations(settings="dashboard: {port: 0}\n").start()
    station.goes_on(station.submit(ENDLESS, name="on-the-page"))
    url, fetch = re.search(r"http://127\.0\.0\.1:\d+/", caplog.text)[0], build_opener(ProxyHandler({})).open
    with fetch(url) as page, fetch(url + "healthz") as health:
        assert b"on-the-page" in page.read() and json.load(health)["healthy"]


def test_a_busy_port_costs_only_the_live_page(stations, caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        station = stations(settings=f"dashboard: {{port: {taken.getsockname()[1]}}}\n").start()
        station.until(station.submit("rest: 2 s"), "finished")
    assert "the live page cannot listen" in caplog.text


@pytest.mark.parametrize(
    ("rig", "doubts"), [("oracle", "cycler: current is implausible"), ("two-batteries", "")]
)
def test_probe_switches_nothing_and_points_out_a_cycler_that_is_charging(stations, rig, doubts):
    def settings():
        measured = ("reading", "input ")
        devices = station.lab.snapshot()["devices"].values()
        return [
            {key: value for key, value in each.items() if not key.startswith(measured)} for each in devices
        ]

    station = stations(rig, speed=1)
    station.lab.advance(10)
    before = len(station.history), settings()
    said = give("probe", "--rig", station.rig)
    assert all(f"{name}: " in said.words for name in station.lab.devices) and " raw " in said.words
    assert said.status == bool(doubts) and doubts in said.words
    assert (len(station.history), settings()) == before


def test_a_failure_that_comes_and_goes_or_changes_its_numbers_is_logged_once(caplog):
    caplog.set_level(logging.INFO, "orchestrator")
    complaint = periodic.ThrottledLog("load")
    for second in range(100):
        complaint.failed(f"{second / 7 - 3:.2f} A flows")
        complaint.failed("no answer")
        complaint.worked()
    assert caplog.messages == ["load: -3.00 A flows", "load: no answer", "load: working again"]
