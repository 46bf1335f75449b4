"""A channel with no run is still watched."""

import json

import pytest

from tests.service.station import BRIEF, ENDLESS
from tests.support import campaign, eventually


def test_an_idle_channel_alerts_once_on_each_of_the_stop_and_a_hot_battery(alerting, hook):
    station = alerting().start()
    station.lab.inject("estop")
    assert "emergency stop" in hook.message("lab1/a: fault")
    station.lab.cells["a"].degc = 120.0
    eventually(lambda: "battery_temperature" in station.must("status") and len(hook.received) == 2)
    station.lets_pass(20)
    station.stop()
    causes = [
        json.loads(each.data)["cause"] for each in station.rows("SELECT * FROM events WHERE kind = 'fault'")
    ]
    assert causes == ["estop", "battery_temperature"] and hook.titles == ["lab1/a: fault"] * 2


@pytest.mark.parametrize("unplugged", [None, pytest.param("load_a", marks=pytest.mark.slow)])
def test_a_hot_idle_battery_stops_the_chamber_that_it_shares(stations, unplugged):
    station = stations("shared-chamber").start()
    b = station.submit("chamber: 40 degC", ENDLESS, on="b")
    station.until_live("b", "load_b", "heater")
    if unplugged:
        station.lab.unplug(unplugged)
    station.lab.cells["a"].degc = 110.0
    assert station.until(b, "tripped")["detail"].startswith("channel a shares this chamber")
    assert station.lab.live() == set()
    if unplugged:
        station.lab.replug(unplugged)


@pytest.mark.slow
def test_the_last_campaigns_limit_applies_also_after_a_restart(station):
    (file := station.folder / "cool.yaml").write_text(
        campaign(BRIEF).replace("y_temperature: 70", "y_temperature: 35")
    )
    station.must("submit", file)
    station.until(1, "finished")
    station.restart()
    station.lab.cells["a"].degc = 42.0
    assert "35 °C" in eventually(lambda: station.events("fault"))[0]
