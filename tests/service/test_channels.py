"""Several channels on one rig, and a channel with nothing to do."""

import logging

import pytest

from orchestrator.service import channel
from tests.engine.driving import Driver
from tests.service.station import BRIEF, ENDLESS
from tests.support import eventually


def two_running(station, *steps):
    runs = station.submit(*steps, on="a"), station.submit(*steps, on="b")
    eventually(lambda: all(station.lab.live(name) >= {f"load_{name}"} for name in "ab"))
    return runs


def test_a_channel_that_trips_for_its_own_reason_leaves_the_heater_to_the_other(stations):
    station = stations("shared-chamber").start()
    a, b = two_running(station, "chamber: 30 degC", ENDLESS)
    since = len(station.history)
    station.lab.cells["a"].connect("a dropped spanner", -90.0, ceiling_v=0.0, floor_v=0.0)
    assert station.until(a, "tripped")["cause"] == "discharge_current"
    assert "load_a" not in station.lab.live("a")
    station.goes_on(b)
    assert all("heater" in each["b"] for each in station.history[since:])
    assert station.lab.live("b") == {"load_b", "heater"}


@pytest.mark.slow
def test_a_mute_instrument_on_a_shared_serial_bus_stops_only_its_own_channel(stations):
    station = stations("shared-chamber", speed=5, serial=True)
    station.rig.write_text(station.rig.read_text().replace("timeout: 5 s", "timeout: 0.5 s"))
    a, b = two_running(station.start(), ENDLESS)
    station.lab.mute("cycler_a")
    view = station.until(a, "tripped")
    assert view["cause"] == "communication" and "cycler_a may still be live" in view["still_live"]
    assert station.lab.live("a") == set()
    station.goes_on(b)
    assert "the cause persists" in station.give("ack", a).words
    station.lab.mute("cycler_a", False)
    eventually(lambda: station.view(a)["reading"] and not station.view(a)["still_live"])
    station.must("ack", a)
    station.until_live("a", "load_a")
    assert len(station.events("trip")) == 1


@pytest.mark.slow
def test_a_mute_load_leaves_the_other_channel_running(stations):
    station = stations("shared-chamber").start()
    a, b = two_running(station, ENDLESS)
    station.lab.mute("load_a")
    eventually(lambda: station.events("link_lost") or station.goes_on(b))
    assert station.view(b)["state"] == "running" and station.view(a)["state"] != "running"
    assert not station.rows(f"SELECT * FROM events WHERE kind = 'link_lost' AND run = {b}")
    assert "load_b" in station.lab.live("b")
    station.lab.mute("load_a", False)


def test_channels_that_want_different_temperatures_take_turns(stations):
    station = stations("shared-chamber")
    setpoints, record = {"a": set(), "b": set()}, station.lab.on_change

    def watch(name, live):
        record(name, live)
        if f"load_{name}" in live:
            setpoints[name].add(station.lab.cells[name].chamber.setpoint_degc)

    station.lab.on_change = watch
    station.start()
    a = station.submit("chamber: 30 degC", ENDLESS, "chamber: 40 degC", BRIEF, "chamber: off", "rest: 2 s")
    station.until_live("a", "load_a", "heater")
    b = station.submit("chamber: 35 degC", BRIEF, "chamber: 25 degC", BRIEF, on="b")
    assert station.until(b, "waiting")["cause"] == "chamber, which channel a wants at 30 °C"
    station.must("skip", a)
    station.until(a, "finished")
    station.until(b, "finished")
    assert setpoints == {"a": {30, 40}, "b": {35, 25}}
    assert station.lab.live() == set()


@pytest.mark.parametrize("own", ["rest: 24 h", "soak: {setpoint: 20 degC, for: 24 h}"])
def test_a_battery_that_was_warmed_for_its_mate_is_not_taken_for_a_runaway(own):
    driver = Driver(own).start()
    for degc in range(20, 45):
        driver.poll(dt=60, battery_degc=degc, chamber_degc=45)
    driver.poll(battery_degc=44, chamber_degc=25)
    assert driver.state.status == "running"
    for _ in range(3):  # a jump needs two more polls to be believed
        driver.poll(battery_degc=51, chamber_degc=25)
    assert driver.state.cause == "runaway"


def test_a_fault_in_a_shared_chamber_stops_every_channel_in_it(stations):
    station = stations("shared-chamber").start()
    a, b = two_running(station, "chamber: 30 degC", ENDLESS)
    station.lab.cells["a"].degc = 85.0
    assert station.until(a, "tripped")["cause"] == "battery_temperature"
    assert station.until(b, "tripped")["detail"].startswith(
        "channel a shares this chamber: the battery is at"
    )
    assert station.lab.live() == set()
    assert "the cause persists: channel a shares" in station.give("ack", b).words


def test_two_batteries_share_one_supply_and_one_load(stations):
    station = stations("two-batteries").start()
    charge = "charge: {current: 1 A, voltage: 14.4 V, for: 24 h}"
    a, b = station.submit(charge, ENDLESS, on="a"), station.submit(ENDLESS, charge, on="b")
    cells = station.lab.cells
    eventually(lambda: cells["a"].current_a > 0 > cells["b"].current_a)
    station.must("skip", a)
    assert station.until(a, "waiting")["cause"] == "load, which channel b needs"
    station.must("skip", b)
    eventually(lambda: cells["b"].current_a > 0 > cells["a"].current_a)
    station.goes_on(a)
    station.stop()
    assert station.events("trip") == [] and station.lab.live() == set()
    assert {"a": {"load"}, "b": {"supply"}} in station.history
    for each in station.history:
        on_a, on_b = each.get("a", set()), each.get("b", set())
        assert not on_a & on_b and len(on_a) < 2 > len(on_b)


@pytest.mark.parametrize("paused", [False, True], ids=["idle", "paused"])
def test_a_cycler_that_reboots_into_float_charge_is_switched_off(station, paused):
    if paused:
        station.submit(ENDLESS)
        station.must("pause")
    station.until_live("a")
    station.lets_pass(10)
    since = len(station.history)
    station.lab.power_cycle("cycler")
    assert station.history[since]["a"], "it came back charging"
    station.until_live("a")


def test_a_lasting_failure_is_logged_once(station, caplog):
    caplog.set_level(logging.INFO, "orchestrator")
    station.lets_pass(10)
    station.lab.unplug("cycler")
    station.lets_pass(60)  # a dozen polls
    station.lab.replug("cycler")
    eventually(lambda: "channel a: working again" in caplog.text)
    assert 1 <= sum(each.levelno >= logging.WARNING for each in caplog.records) <= 3, caplog.text


@pytest.mark.slow
def test_a_run_that_cannot_be_started_holds_only_its_own_channel(stations, monkeypatch, caplog):
    monkeypatch.setattr(channel, "RETRY_S", 0.2)
    station = stations("shared-chamber").start()
    a, b = two_running(station, ENDLESS)
    behind = station.submit(BRIEF)
    station.stop()
    with station.engine.begin() as connection:
        connection.exec_driver_sql(f"UPDATE campaigns SET text = 'steps: [' WHERE run = {a}")
    station.start().goes_on(b)
    assert station.lab.live("a") == set() and station.view(behind)["state"] == "queued"
    assert caplog.text.count(f"run {a} cannot be started") == 1
    station.must("abort", a)
    station.until(behind, "finished")
