"""The lab's pages, served from a database alone."""

import html
import re
import signal
import subprocess
import sys
import time
from http.client import IncompleteRead

import pytest
from playwright.sync_api import expect

from orchestrator.control.view import idle_view
from orchestrator.model.signals import Reading
from orchestrator.monitoring.dashboard.server import serve_database
from orchestrator.store import campaigns, holds, stations, tables
from orchestrator.store.database import open_database
from tests.monitoring.dashboard.station import get, words
from tests.results.made_up import MadeUp
from tests.results.report.browser import HOSTILE, drawn, fits_across
from tests.store.conftest import server, where  # noqa: F401
from tests.support import campaign, cli, compiled, started

PROGRAM = compiled(campaign("rest: 1 h"))


def fill(db):
    """Runs 1 and 2 are over, 3 runs on a live station, 4 on a silent one, and 5 and 6 are queued."""
    for ah in (60, 55):
        (past := MadeUp(db)).check(ah)
        with past.engine.begin() as connection:
            change(connection, past.id, status="finished", battery=HOSTILE)
        past.engine.dispose()
    with past.engine.begin() as connection:
        for station, age_s in (("north", 0), ("south", 600)):
            stations.announce(connection, station, ["a", "b"], seen := time.time() - age_s)
            run = campaigns.create_run(connection, PROGRAM, station, "a", "me", "running")
            view = idle_view(station, "a", Reading(12.5, -3.25, 21.0), False) | {"run": run.id, "poll_s": 60}
            view |= {
                "state": "running",
                "updated": seen,
                "progress": 0.25,
                "remaining_s": 2700.0,
                "elapsed_s": 900.0,
            }
            state = {"stopped": False, "pause_after_step": False}
            change(connection, run.id, view=view, state=state, updated=seen)
        stations.announce(connection, "west", ["a"], 0.0)
        campaigns.create_run(connection, PROGRAM, "north", "a", "me")
        campaigns.create_run(connection, PROGRAM, "south", "b", "me", battery=HOSTILE)
        holds.place(connection, 2, holds.aborted_after("runaway"))
    return past.engine


def change(connection, run, **values):
    if "status" in values:
        values["state"] = {
            "stopped": True,
            "pause_after_step": False,
            "steps": 1,
            "elapsed_s": 7e4,
            "time": 2e9,
        }
    connection.execute(tables.runs.update().filter_by(id=run).values(**values))


@pytest.fixture
def lab(tmp_path):
    with serve_database("127.0.0.1", 0, engine := fill(tmp_path / "lab.db")) as url:
        yield url
    engine.dispose()


def test_every_page_on_both_databases(where):  # noqa: F811
    with serve_database("127.0.0.1", 0, engine := fill(where)) as url:

        def shown(path):
            status, body = get(url, path)
            assert status == 200 and "<img" not in body
            return words(body)

        _, held, north, south, west = re.split(r" (?:lab|north|south|west) (?!page)", shown("/"))
        assert "Held: run 2 on channel a was aborted" in held
        assert (
            north.startswith("serving")
            and "12.500\xa0V" in north
            and "b idle" in north
            and "Stale" not in north
        )
        assert south.startswith("silent This station has been silent for 10 min")
        assert "a was running" in south and "Stale: nothing has been stored" in south and "b unknown" in south
        assert west.startswith("stopped")

        first, second = shown("/queue").split("south/b")
        assert "run 3 is on its channel" in first and "no daemon" not in first
        assert "orchestrator release 2" in second and "no daemon is serving its channel" in second
        assert re.findall(r"(\d), made-up", shown("/runs?status=finished&battery=<img*")) == ["2", "1"]
        assert "south/a was running" in shown("/runs") and "north/a running" in shown("/runs")
        assert f"{HOSTILE} 3 " in shown("/batteries") and "55.0 Ah" in shown("/batteries")
        assert "no such runs" in shown("/runs?name=%00'") and "no such batteries" in shown(
            "/batteries?battery=%00"
        )
        assert ["Download" in shown(f"/run?id={run}") for run in range(1, 7)] == [True] * 6
        assert "All 3 stored samples" in shown("/samples?run=1") and "No sample" in shown("/samples?run=5")
    engine.dispose()


@pytest.mark.parametrize(("page", "more"), [("runs", "Older runs"), ("batteries", "More batteries")])
def test_following_the_links_gives_each_entry_once(tmp_path, page, more):
    ids = [f"B&{number:03}" for number in range(101)]
    with (engine := open_database(tmp_path / "lab.db", create=True)).begin() as connection:
        for battery in ("other", *ids):
            campaigns.create_run(connection, PROGRAM, "lab", "a", "me", "finished", battery=battery)
    seen, onward = [], [f"{page}?battery=B*"]
    with serve_database("127.0.0.1", 0, engine) as url:
        while onward:
            body = get(url, f"/{html.unescape(onward[0])}")[1]
            seen += re.findall(r"B&\d+|other", words(body))
            onward = re.findall(f'href="([^"]*)">{more}', body)
    assert sorted(seen) == ids


def test_a_wrong_address_is_refused_with_the_reason(lab):
    wrong = {
        "/run?id=99": "there is no run '99'",
        "/run?id=last": "is not the number",
        "/runs?page=-1": "is not the number",
        "/samples?run=1&from=nan": "must be a number of seconds",
        "/compare?run=1": "two runs or more",
        "/compare?run=1&run=--json": "is not the number",
        "/export?run=1&table=--help": "give a table",
        "/metrics": "no such page",
    }
    for path, why in wrong.items():
        status, body = get(lab, path)
        assert status == 404 and why in body


def test_a_download_that_fails_midway_does_not_look_complete(lab, tmp_path, monkeypatch):
    (failing := tmp_path / "python").write_text("#!/bin/sh\necho time,voltage_v\nexit 1\n")
    failing.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(failing))
    for _ in range(2):  # the second shows that the first gave up its turn
        with pytest.raises(IncompleteRead):
            get(lab, "/export?run=1&table=samples")


@pytest.mark.slow
def test_the_command_serves_a_phone_downloads_and_a_comparison(tab, tmp_path):
    fill(db := tmp_path / "lab.db").dispose()
    with started("dashboard", "--db", db, "--port", 0, stdout=subprocess.PIPE) as process:
        tab.goto(re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline())[0])
        for name in ("Stations", "Queue", "Batteries"):
            tab.click(f"nav >> text={name}")
            expect(tab.locator("h1")).to_have_text(name)
            assert fits_across(tab)
        tab.get_by_role("link", name=HOSTILE).click()
        tab.click("text=1, made-up")
        drawn(tab.locator("figure").first)
        with tab.expect_download() as download:
            tab.click("text=Download")
        assert download.value.suggested_filename == "run-1-samples.csv"
        assert download.value.path().read_text() == cli("export", 1, "samples", "--db", db).stdout
        tab.go_back()
        for run in (1, 2):
            tab.get_by_label(f"Compare run {run}").check()
        tab.click("text=Compare the ticked runs", timeout=120_000)
        expect(tab.locator("h1")).to_have_text("Comparison of 2 runs")
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
