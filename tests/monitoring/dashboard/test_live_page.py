import re
import subprocess

import pytest
from playwright.sync_api import expect

from orchestrator.store import tables
from tests.monitoring.dashboard.station import Station
from tests.results.report.browser import HOSTILE, drag, drawn, fits_across
from tests.support import campaign, cli, eventually, started


def test_it_follows_a_channel_into_a_trip_and_keeps_text_as_text(tab, station):
    station.run.event("note", HOSTILE)
    tab.goto(station.url)
    expect(tab.locator(".now")).to_contain_text("Step 1: discharge (cycle 3)")
    expect(tab.locator(".tile").first).to_have_text("Voltage12.500 Vlimits 9 to 15.6 V")
    expect(tab.locator(".events")).to_contain_text(HOSTILE)
    tab.locator(".samples").scroll_into_view_if_needed()
    expect(tab.locator("figure")).to_have_count(3)
    assert tab.locator(".past").count() == 0

    hot = station.view["reading"] | {"battery_degc": 71.0}
    station.view |= {"state": "tripped", "cause": "runaway", "detail": HOSTILE, "name": HOSTILE + "w" * 99}
    station.view |= {"reading": hot, "still_live": "the load"}
    expect(tab.locator(".past")).to_have_text("Battery71.0 °Coutside limit 70 °C")
    expect(tab.locator("section .alarm")).to_have_text(
        ["DANGER, this may still be live: the load", f"Tripped on runaway: {HOSTILE}"]
    )
    assert tab.locator("img").count() == 0 and fits_across(tab)


@pytest.mark.slow
def test_zooming_in_fetches_the_stored_samples(tab, station):
    station.run.step("rest", hours=10, volts=(12, 13), points=9001)
    tab.goto(station.url)
    note, voltage = tab.locator(".strips .note"), tab.locator("figure").first
    tab.click("text=Whole run")
    expect(note).to_contain_text("One sample in 4 is drawn")
    drag(voltage, 0.5, 0.7)
    expect(note).to_contain_text(re.compile(r"All 2,\d\d\d stored samples"))
    spacing = "(frame) => 3600 * (frame.data[0].x[1] - frame.data[0].x[0])"
    eventually(lambda: voltage.locator(".frame").evaluate(spacing) == pytest.approx(4, abs=0.1))
    voltage.locator(".modebar-btn").last.click()
    expect(note).to_contain_text("One sample in 4 is drawn")


@pytest.mark.slow
def test_stale_looks_stale_whatever_the_phones_clock_says(tab, tmp_path):
    station, reading = Station(tmp_path), tab.locator(".tile b").first
    tab.clock.set_system_time("2001-01-01")
    with station.serving():
        tab.goto(station.url)
        expect(tab.locator("figure")).to_have_count(3)
        expect(reading).to_have_css("text-decoration-line", "none")
        station.age_s = 600
        expect(tab.locator("section .alarm")).to_have_text("Stale: the last poll was 10 min ago.")
        expect(reading).to_have_css("text-decoration-line", "line-through")
        station.age_s = 0
        expect(reading).to_have_css("text-decoration-line", "none")
    expect(tab.locator("#silence")).to_have_text(
        re.compile(r"not answering\. All of this is at least \d+ s old")
    )
    expect(reading).to_have_css("text-decoration-line", "line-through")
    with station.serving(station.port):
        expect(tab.locator("#silence")).to_be_hidden()


@pytest.mark.slow
def test_without_the_database_the_readings_go_on(tab, station):
    tables.samples.drop(station.run.engine)
    tab.goto(station.url)
    expect(tab.locator(".strips")).to_have_class("strips failed")
    tables.events.drop(station.run.engine)
    expect(tab.locator("body")).to_have_class("no-history")
    station.view["reading"] = station.view["reading"] | {"voltage_v": 11.0}
    expect(tab.locator(".tile b").first).to_have_text("11.000 V")


@pytest.mark.slow
def test_a_real_daemon_shows_its_run_and_its_report(tab, tmp_path):
    rig, config, file, log = (tmp_path / name for name in ("rig.yaml", "daemon.yaml", "test.yaml", "log"))
    config.write_text("rig: rig.yaml\ndashboard: {port: 0}\n")
    file.write_text(campaign("discharge: {current: 8 A, for: 2 h}"))
    with (
        started("emulate", "--write-rig", rig, "--speed", 10, stdout=subprocess.DEVNULL),
        log.open("w") as out,
    ):
        eventually(rig.exists)
        with started("serve", "--config", config, stdout=out, stderr=out):
            tab.goto(eventually(lambda: re.search(r"http://127\S+", log.read_text()))[0])
            expect(tab.locator(".pill")).to_have_text(["idle", "simulated"])
            assert cli("submit", file, "--db", config).returncode == 0
            expect(tab.locator(".tile b").nth(1)).to_have_text(re.compile(r"−(8\.0|7\.9)\d+ A"))
            expect(tab.locator(".events")).to_contain_text("started")
            tab.click("nav >> text=Stations")
            expect(tab.locator(".pill")).to_have_text(["serving", "running", "simulated"])
            tab.click(".listing a")
            expect(tab.locator(".now")).to_contain_text("Step 1: discharge")
            tab.click("text=Report", timeout=120_000)
            expect(tab.locator("#verdict")).to_contain_text("this report is interim")
            drawn(tab.locator("figure").first)  # so the policies let its scripts run
