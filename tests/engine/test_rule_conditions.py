"""One rule at a time, on both sides of each condition that allows a reading or refuses it."""

import math

import pytest

from orchestrator.engine.rules.current import CommandedCurrent
from orchestrator.engine.rules.rule import Poll
from orchestrator.engine.rules.sensors import BatteryThermometer, VoltmetersAgree
from orchestrator.engine.rules.thermal import Runaway, Setpoint
from orchestrator.engine.rules.voltage import StartVoltage, UndervoltageLockout
from orchestrator.engine.state import Guard
from orchestrator.model.program import Drive, Undervoltage
from orchestrator.model.signals import OFF, Capabilities, Outputs, Reading, Sensor
from tests.engine.driving import Driver

ZERO_A = 0.1
CHARGE = Outputs(Drive(20, 20, ceiling_v=14), 20, 14)
DISCHARGE = Outputs(Drive(-20, -20, cutoff_v=10.5), -20)
HEATING = Outputs(chamber_degc=40)


def poll(volts=12.5, amps=0.0, degc=20.0, air=20.0, dt=1.0, outputs=OFF, reading=(), **given):
    read = Reading(volts, amps, degc, air, **dict(reading))
    return Poll(read, dt, outputs=outputs, voltage_v=volts, hottest_degc=degc, air_degc=air, **given)


def cause(rule, *polls):
    """Of the first violation, or empty if there is none."""
    return next((found.cause for each in polls if (found := rule.check(each))), "")


def current_rule(outputs):
    """With a source that has delivered its current for a while."""
    rule = CommandedCurrent({}, ZERO_A, 0.0)
    assert not cause(rule, *[poll(amps=outputs.current_a, outputs=outputs)] * 10)
    return rule


@pytest.mark.parametrize(("cut_off", "expected"), [(True, ""), (False, "current")])
def test_a_load_may_draw_nothing_only_after_its_own_cut_off(cut_off, expected):
    stopped = poll(outputs=DISCHARGE, reading={"cut_off": cut_off})
    assert cause(current_rule(DISCHARGE), *[stopped] * 10) == expected


def test_a_wrong_current_does_not_trip_while_its_reading_is_in_doubt():
    rule = current_rule(DISCHARGE)
    assert not cause(rule, *[poll(outputs=DISCHARGE, doubtful=True)] * 5)
    assert cause(rule, poll(outputs=DISCHARGE)) == "current"


@pytest.mark.parametrize(("source_v", "expected"), [(14.0, ""), (12.0, "current")])
def test_a_chargers_own_voltmeter_excuses_a_low_current_only_at_its_limit(source_v, expected):
    low = poll(11.6, 15.0, outputs=CHARGE, reading={"source_v": source_v})
    assert cause(current_rule(CHARGE), *[low] * 10) == expected


@pytest.mark.parametrize(("volts", "amps", "tapering"), [(14, 10, True), (14, 20, False), (12, 10, False)])
def test_a_taper_is_less_current_at_the_voltage_limit(volts, amps, tapering):
    rule = current_rule(CHARGE)
    rule.check(poll(volts, amps, outputs=CHARGE))
    assert rule.tapering is tapering


def test_too_much_current_is_no_soft_start_even_while_it_falls():
    falling = [poll(amps=amps, outputs=CHARGE) for amps in (34, 33, 32, 31)]
    assert cause(CommandedCurrent({}, ZERO_A, 0.0), *falling) == "current"


@pytest.mark.parametrize(
    ("volts", "state", "expected"),
    [
        (5.0, {"charging": True}, "too_flat"),
        (5.0, {"charging": True, "outputs": CHARGE}, ""),
        (5.0, {"discharging": True}, ""),
        (0.0, {"discharging": True}, "no_battery"),
        (0.0, {}, ""),
        (-12.0, {}, "reversed"),
    ],
)
def test_the_start_voltage_is_tested_only_before_a_source_comes_on(volts, state, expected):
    assert cause(StartVoltage(8.0, 10.5), poll(volts, **state)) == expected


@pytest.mark.parametrize(
    ("action", "after", "expected"),
    [
        ("trip", {}, "undervoltage"),
        ("trip", {"outputs": CHARGE, "charging": True}, ""),
        ("end_step", {}, ""),
    ],
)
def test_a_delayed_undervoltage_trip_goes_on_counting_at_rest_but_not_on_charge(action, after, expected):
    rule = UndervoltageLockout([Undervoltage(10.0, 5.0, action)], {}, 9.9)
    assert not cause(rule, poll(9.9, outputs=DISCHARGE, discharging=True))
    assert cause(rule, *[poll(9.9, **after)] * 10) == expected


@pytest.mark.parametrize(("setpoint_degc", "expected"), [(None, ""), (40.0, "sensor")])
def test_an_operator_may_unplug_the_thermometer_only_with_the_chamber_off(setpoint_degc, expected):
    unplugged = poll(degc=math.nan, operator=True, setpoint_degc=setpoint_degc)
    assert cause(BatteryThermometer(), unplugged) == expected


@pytest.mark.parametrize(
    ("outputs", "amps", "expected"), [(OFF, 0.0, "sensor"), (CHARGE, 0.0, ""), (OFF, 20.0, "")]
)
def test_voltmeters_may_differ_by_the_leads_drop_only_when_a_current_may_flow(outputs, amps, expected):
    differing = poll(12.0, amps, outputs=outputs, reading={"sensors": {Sensor("second_v", "voltage"): 13.5}})
    assert cause(VoltmetersAgree({}, ZERO_A), *[differing] * 10) == expected


def runaway_rule():
    return Runaway(6.0, Guard(), 65.0, ZERO_A)


@pytest.mark.parametrize(("setpoint_degc", "expected"), [(None, ""), (20.0, "runaway")])
def test_a_discharge_explains_any_warming_only_with_the_chamber_off(setpoint_degc, expected):
    warming = [poll(amps=-20, degc=20 + step / 2, setpoint_degc=setpoint_degc) for step in range(20)]
    assert cause(runaway_rule(), *warming) == expected


def test_a_battery_that_the_air_warmed_is_no_runaway_when_the_air_cools():
    warmed = [poll(degc=degc, air=60.0) for degc in range(20, 56)]
    assert not cause(runaway_rule(), *warmed, poll(degc=55.0, air=30.0))


def test_a_battery_that_its_chamber_warmed_is_no_runaway_when_the_chamber_goes_off():
    warmed = [poll(degc=degc, air=math.nan, setpoint_degc=60.0) for degc in range(20, 61)]
    assert not cause(runaway_rule(), *warmed, poll(degc=60.0, air=math.nan))


@pytest.mark.parametrize(("step_k", "expected"), [(10.0, ""), (0.5, "runaway")])
def test_while_an_operator_works_a_jump_is_another_battery_but_a_steady_rise_is_not(step_k, expected):
    warming = [poll(degc=20 + min(step * step_k, 10), operator=True) for step in range(21)]
    assert cause(runaway_rule(), *warming) == expected


@pytest.mark.parametrize(
    ("air", "expected"), [(34.0, "setpoint"), (36.0, ""), (44.0, ""), (46.0, "setpoint")]
)
def test_a_chamber_may_be_neither_too_cold_nor_too_hot(air, expected):
    assert cause(Setpoint(6.0), *[poll(air=air, dt=3600, outputs=HEATING)] * 3) == expected


def test_a_new_set_point_gives_the_chamber_its_two_hours_again():
    first, second = (poll(dt=3600, outputs=Outputs(chamber_degc=degc)) for degc in (40, 60))
    rule = Setpoint(6.0)
    assert not cause(rule, first, first, second, second)
    assert cause(rule, second) == "setpoint"


def test_the_hottest_thermometer_counts_whichever_comes_last():
    lid, side = Sensor("lid_degc", "battery_temperature"), Sensor("side_degc", "battery_temperature")
    run = Driver("rest: 1 h", capabilities=Capabilities(True, ZERO_A, sensors=(lid, side)))
    run.poll(5, sensors={lid: 75.0, side: 21.0})
    assert run.state.cause == "battery_temperature"
    assert "75.00 °C, over the limit of 70 °C (sensor lid_degc)" in run.state.detail
