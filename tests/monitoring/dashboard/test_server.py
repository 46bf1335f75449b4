import json
import os
import socket
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest
from sqlalchemy import make_url

from orchestrator.control.view import idle_view
from orchestrator.errors import Failure
from orchestrator.monitoring.dashboard.builds import Builder
from orchestrator.monitoring.dashboard.server import MOST_CONNECTIONS
from tests.monitoring.dashboard.station import words
from tests.results.report.browser import plots_in
from tests.support import eventually


def test_health_fails_with_a_stall_or_the_database_but_not_with_a_trip(station):
    station.view["state"] = "tripped"
    assert station.get("/healthz")[0] == station.get("/healthz", "HEAD")[0] == 200
    station.stalled = ["a"]
    status, body = station.get("/healthz")
    expected = {"healthy": False, "stalled": ["a"], "database_failure": "", "alert_failure": ""}
    assert (status, json.loads(body)) == (503, expected)
    station.stalled, station.failure = [], "disk full"
    assert station.get("/healthz")[0] == 503
    assert "Records are not being stored: disk full" in station.get("/")[1]
    assert "\norchestrator_database_up 0\n" in station.get("/metrics")[1]


def test_metrics_escape_labels_and_leave_out_what_is_unknown(station):
    station.view["channel"] = name = 'a"} 1\nup{x="\\'
    labels = r'station="lab",channel="a\"} 1\nup{x=\"\\"'
    lines = station.get("/metrics")[1].splitlines()
    assert all(each.startswith(("# HELP ", "# TYPE ", "orchestrator_")) for each in lines)
    assert f"orchestrator_current_amperes{{{labels}}} -3.25" in lines
    assert f'orchestrator_state{{{labels},state="running"}} 1' in lines
    assert f'orchestrator_state{{{labels},state="tripped"}} 0' in lines
    assert not any(each.startswith("orchestrator_chamber_celsius") for each in lines)
    station.stalled = [name]
    body = station.get("/metrics")[1]
    assert f"orchestrator_stalled{{{labels}}} 1" in body and "\norchestrator_current_amperes" not in body


def test_states_health_and_metrics_answer_while_the_database_is_locked(station):
    station.run.engine.dispose()
    with closing(sqlite3.connect(station.run.engine.url.database)) as holder, ThreadPoolExecutor() as pool:
        holder.execute("PRAGMA locking_mode = EXCLUSIVE")
        holder.execute("BEGIN EXCLUSIVE")
        history = pool.submit(station.get, "/history")
        assert [station.get(path)[0] for path in ("/", "/healthz", "/metrics")] == [200] * 3
        assert not history.done()
        holder.close()
        assert 'data-run="1"' in history.result()[1]


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8420", 200),
        ("LOCALHOST", 200),
        ("[::1]:80", 200),
        ("site.example", 403),
        ("localhost.site.example:80", 403),
        ("127.0.0.1.site.example", 403),
    ],
)
def test_on_loopback_only_its_own_names_are_answered(station, host, status):
    assert station.get("/", Host=host)[0] == status


def test_it_takes_no_commands_and_serves_no_files(station):
    assert [station.get("/", method)[0] for method in ("POST", "PUT", "DELETE")] == [501] * 3
    assert [station.get(path)[0] for path in ("/run.db", "/server.py", "/report/last")] == [404] * 3


def test_a_port_in_use_is_named(station):
    with (
        pytest.raises(Failure, match=f"port {station.port}: Address already in use"),
        station.serving(station.port),
    ):
        pass


def test_connections_are_limited_and_given_back(station):
    def answers():
        with suppress(OSError):
            return station.get("/healthz")[0] == 200

    with ExitStack() as idle:
        for _ in range(MOST_CONNECTIONS):
            idle.enter_context(socket.create_connection(("127.0.0.1", station.port)))
        assert not answers()
    eventually(answers)


def test_further_faults_holds_and_named_sensors_are_shown(station):
    station.view |= {"state": "tripped", "cause": "estop", "faults": {"overtemperature": "it is at 71 °C"}}
    station.view |= {"held": "run 1 was aborted", "sensors": {"cell1_v": 2.1, "lid_degc": None}}
    shown = words(station.get("/")[1])
    assert "Also overtemperature: it is at 71 °C Held: run 1 was aborted" in shown
    assert "cell1 2.100 V lid no reading" in shown


def test_any_period_is_plotted_from_a_bounded_number_of_samples(station):
    station.run.step("rest", hours=10, points=9001)  # a sample each 4 s, after 3 of the discharge
    station.run.sensors({("cell1_v", "cell_voltage"): 2.1}, first=4)
    start_s = station.run.elapsed_s - 36000

    def seconds(period):
        body = station.get(f"/samples?run=1&{period}")[1]
        cells = plots_in(body)[-1]["series"][0]
        assert (cells["name"], cells["y"][-1]) == ("cell1_v", 2.1)
        return [round(3600 * each - start_s) for each in cells["x"]], words(body)

    assert seconds("")[0] == list(range(32004, 36001, 4))
    assert seconds(f"from={start_s + 101}&to={start_s + 110}")[0] == [100, 104, 108, 112]
    assert seconds("from=-9")[0] == [35988, 35992, 35996, 36000]
    assert seconds("from=1e12&to=5")[0] == [36000]
    whole, note = seconds("from=0")
    assert len(whole) < 3002 and whole[-1] == 36000 and "One sample in 4 is drawn" in note


def test_an_idle_channel_links_to_its_last_report(station):
    station.view = idle_view("lab", "a", None, False, "the supply does not answer")
    assert "the supply does not answer" in station.get("/")[1]
    assert 'href="report/1"' in station.get("/history")[1]


@pytest.mark.slow
def test_a_report_is_built_at_low_priority_one_at_a_time_and_kept(station, monkeypatch):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    with ThreadPoolExecutor() as pool:
        first = pool.submit(station.get, "/report/1")
        eventually(lambda: started and os.getpriority(os.PRIO_PROCESS, started[0].pid) == 19)
        assert station.get("/report/1")[0] == 503
        assert first.result()[0] == 200 and "Battery test report" in first.result()[1]
    assert station.get("/report/1") == first.result() and len(started) == 1
    status, body = station.get("/report/7")
    assert status == 404 and "there is no run '7'" in body


def test_the_password_goes_in_the_environment_and_not_on_the_command_line(tmp_path, monkeypatch):
    echo = tmp_path / "python"
    echo.write_text('#!/bin/sh\necho "$@"\necho "$ORCHESTRATOR_DB"\n')
    echo.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(echo))
    url = "postgresql+psycopg://lab:sesame@127.0.0.1/lab"
    arguments, database = Builder(make_url(url), "report", 60).whole("report", "1").decode().splitlines()
    assert "sesame" not in arguments and database == url
