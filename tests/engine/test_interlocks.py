import math

import pytest

from orchestrator.engine import operate
from orchestrator.errors import Failure
from orchestrator.model.signals import OFF
from tests.engine.driving import Driver

HOT = "chamber: {setpoint: 60 degC}"
CHARGE = "float_charge: {for: 100 h}"
DISCHARGE = "discharge: {current: 5 A, until: {voltage_below: 9.4 V}}"
REST = "rest: {for: 1000 h}"
PRBS = "prbs: {mode: bipolar, amplitude: 4 A, bits: 6, clocks: [0.5 Hz]}"

FAULTS = [
    ({"voltage_v": 15.7}, "overvoltage"),
    ({"current_a": 37.0}, "charge_current"),
    ({"current_a": -81.0}, "discharge_current"),
    ({"battery_degc": 70.1}, "battery_temperature"),
    ({"chamber_degc": 70.1}, "chamber_temperature"),
    ({"estop": True}, "estop"),
    ({"alarm": "over-voltage protection"}, "alarm"),
    ({"voltage_v": math.nan}, "sensor"),
    ({"current_a": math.inf}, "sensor"),
    ({"battery_degc": math.nan}, "sensor"),
    ({"battery_degc": -60.0}, "sensor"),
    ({"battery_degc": 300.0}, "sensor"),
    ({"chamber_degc": math.nan}, "chamber_sensor"),
]


@pytest.mark.parametrize("step", [CHARGE, DISCHARGE, REST, PRBS])
@pytest.mark.parametrize(("reading", "cause"), FAULTS)
def test_a_reading_that_stays_bad_trips_any_step_and_latches(step, reading, cause):
    run = Driver(HOT, step).start()
    assert run.outputs.chamber_degc == 60
    run.poll(1 if cause in ("estop", "alarm") else 3, **reading)
    assert (run.state.status, run.state.cause, run.outputs) == ("tripped", cause, OFF)
    with pytest.raises(Failure, match="persists"):
        operate.acknowledge(run.machine)
    run.poll(30)
    assert (run.state.status, run.outputs) == ("tripped", OFF)
    assert [event.data["cause"] for event in run.events if event.kind == "trip"] == [cause]
    assert math.isfinite(run.steps[2]["charge_ah"] + run.steps[2]["discharge_wh"])
    operate.acknowledge(run.machine)
    assert run.start().outputs.chamber_degc == 60


def test_a_paused_run_is_watched_too():
    run = Driver(REST).start()
    operate.pause(run.machine, after_step=False)
    assert run.jump(battery_degc=71.0).state.cause == "battery_temperature"


def test_delayed_uvlo_needs_its_whole_time_without_a_break():
    run = Driver(
        "discharge: {current: 5 A, voltage: 10 V, for: 1 h}", undervoltage="[{below: 9.99 V, for: 10 s}]"
    ).start(voltage_v=10.0)
    run.poll(10, voltage_v=9.9).poll(voltage_v=10.0).poll(10, voltage_v=9.9)
    assert run.state.status == "running"
    assert run.poll(voltage_v=9.9).state.cause == "undervoltage"


def test_uvlo_may_end_only_the_discharge():
    limits = "[{below: 9.99 V, for: 10 s, action: end_step}, {below: 9.6 V, action: end_step}]"
    run = Driver(
        "discharge: {current: 5 A, until: {voltage_below: 9.7 V}}", REST, undervoltage=limits
    ).start()
    run.poll(11, voltage_v=9.9)
    assert (run.steps[1]["ended_by"], run.outputs) == ("undervoltage", OFF)
    assert run.poll(60, voltage_v=9.0).state.step.duration_s > 50


def test_a_flat_battery_may_rest_and_be_recharged():
    run = Driver("rest: {for: 5 s}", CHARGE).poll(60, voltage_v=8.0)
    assert (run.state.status, run.outputs.current_a) == ("running", 5)


def test_a_flat_battery_is_never_put_on_a_load():
    run = Driver("discharge: {current: 5 A, for: 1 h}")
    assert all(run.poll(voltage_v=8.0).outputs == OFF for _ in range(10))


def test_a_battery_that_collapses_at_rest_trips_and_can_then_be_recharged():
    run = Driver("rest: {for: 20 s}", CHARGE).start().poll(5).jump(voltage_v=9.0)
    assert run.state.cause == "undervoltage"
    operate.acknowledge(run.poll(voltage_v=9.0).machine)
    assert run.poll(30, voltage_v=9.0).outputs.current_a == 5


def test_runaway_trips_once_past_the_margin():
    run = Driver(HOT, CHARGE).start()
    for tenth in range(200, 661):
        run.poll(battery_degc=tenth / 10, chamber_degc=60.0)
    assert run.state.status == "running"
    assert run.poll(battery_degc=66.1, chamber_degc=60.0).state.cause == "runaway"


@pytest.mark.parametrize("then", ["chamber: off", "chamber: {setpoint: 25 degC}"])
@pytest.mark.parametrize("decimals", [2, 0])
def test_a_hot_battery_that_cools_is_no_runaway(then, decimals):
    run = Driver(HOT, "rest: {for: 10 s}", then, CHARGE).poll(12, battery_degc=64.0, chamber_degc=60.0)
    for index in range(0, 4000, 9):
        degc = round(64 - index / 100 + 0.1 * (-1) ** index, decimals)
        run.poll(dt=90, battery_degc=degc, chamber_degc=22.0)
    assert (run.state.status, run.state.step.kind) == ("running", "float_charge")


def test_with_no_chamber_a_charge_may_follow_the_room_but_not_run_away():
    run = Driver(CHARGE).start(chamber_degc=None)
    for minute in range(720):
        run.poll(dt=60, battery_degc=20 + minute / 72, chamber_degc=None)
    assert run.state.status == "running"
    for minute in range(40):
        run.poll(dt=60, battery_degc=30 + minute / 5, chamber_degc=None)
    assert run.state.cause == "runaway"


def test_a_welded_relay_keeps_the_next_source_off():
    run = Driver("discharge: {current: 65 A, for: 5 s}", CHARGE).start().poll(5)
    assert all(run.poll(current_a=-65.0).outputs == OFF for _ in range(6))
    assert run.state.cause == "current" and "welded" in run.state.detail


def test_a_dead_relay_trips_but_a_slow_meter_and_a_taper_do_not():
    assert Driver(DISCHARGE).start().poll(5, current_a=0.0).state.cause == "current"
    assert Driver(DISCHARGE).start().poll(2, current_a=0.0).poll(9).state.status == "running"
    assert Driver(CHARGE).start().poll(9, current_a=0.2, voltage_v=13.64).state.status == "running"
    assert Driver(CHARGE).start().poll(9, current_a=0.2, voltage_v=12.5).state.cause == "current"


def test_a_sequence_with_the_wrong_output_coding_trips_without_time_to_settle():
    assert Driver(PRBS).start().jump(current_a=-10.0).state.cause == "current"


@pytest.mark.parametrize("failed", [{"voltage_v": math.nan}, {"battery_degc": -60.0}])
def test_a_failed_sensor_hides_no_danger_to_the_whole_chamber(failed):
    assert Driver(REST).start().jump(chamber_degc=75.0, **failed).state.cause == "chamber_temperature"


def test_a_failed_voltmeter_hides_no_hot_battery():
    run = Driver(REST).start().jump(voltage_v=math.nan).jump(voltage_v=math.nan, battery_degc=75.0)
    assert run.machine.violation.cause == "battery_temperature"


def test_a_voltage_that_collapses_in_a_charge_trips():
    """As when a sense lead falls off, which blinds the over-voltage limit."""
    run = Driver(CHARGE).start().poll(5).jump(voltage_v=0.0)
    assert (run.state.cause, run.outputs) == ("sensor", OFF)


def test_a_slow_collapse_at_rest_trips():
    run = Driver(REST).start()
    for millivolts in range(9600, 9340, -1):
        run.poll(voltage_v=millivolts / 1000)
    assert run.state.cause == "undervoltage"


@pytest.mark.parametrize("step", [REST, CHARGE])
def test_a_flat_battery_may_rise_noisily_through_the_limit(step):
    run = Driver(step).start(voltage_v=9.2)
    for millivolts in range(9200, 9500):
        run.poll(voltage_v=millivolts / 1000 + 0.01 * (-1) ** millivolts)
    assert run.state.status == "running"


def test_a_charge_does_not_inherit_the_delayed_uvlo_of_a_discharge():
    run = Driver("discharge: {current: 5 A}", CHARGE, undervoltage="[{below: 9.99 V, for: 10 s}]")
    run.start().poll(60, voltage_v=9.7)
    assert (run.state.status, run.outputs.current_a) == ("running", 5)


@pytest.mark.parametrize(
    "step", ["discharge: {power: 60 W}", "sine_sweep: {frequencies: [1 mHz], max_current: 5 A}"]
)
def test_a_dead_relay_trips_a_varying_current_too(step):
    assert Driver(step).start().poll(60, current_a=0.0).state.cause == "current"


def test_a_meter_that_lags_a_varying_current_does_not_trip():
    run = Driver("sine_sweep: {frequencies: [10 mHz], max_current: 5 A}").start()
    asked = [0.0, 0.0]
    for _ in range(300):
        asked.append(run.outputs.current_a)
        run.poll(current_a=asked[-3])
    assert max(asked) > 4 and run.state.status == "running"


def test_a_meter_that_lags_a_sequence_just_turned_down_has_time_to_settle():
    run = Driver(PRBS).start().poll(current_a=4.0, voltage_v=15.0)
    assert run.outputs.drive.high_a < 4
    assert run.poll(4, current_a=4.0).state.status == "running"
    assert run.poll(current_a=4.0).state.cause == "current"


@pytest.mark.parametrize("air_degc", [20.0, None])
@pytest.mark.parametrize("step", [CHARGE, "soak: 1 h"])
def test_a_dead_heater_trips(step, air_degc):
    run = Driver(HOT, step).start(chamber_degc=air_degc)
    assert run.poll(118, dt=60, chamber_degc=air_degc).state.status == "running"
    assert run.poll(4, dt=60, chamber_degc=air_degc).state.cause == "setpoint"
    operate.acknowledge(run.poll(chamber_degc=air_degc).machine)
    assert run.poll(100, dt=60, chamber_degc=air_degc).outputs.chamber_degc == 60


def test_a_slow_battery_in_a_chamber_that_falls_a_little_short_does_not():
    run = Driver(HOT, REST).start(chamber_degc=None)
    for minute in range(0, 3000, 10):
        run.poll(dt=600, battery_degc=57 - 37 * math.exp(-minute / 480), chamber_degc=None)
    assert run.state.status == "running"


def test_ack_does_not_end_a_pause():
    run = Driver(DISCHARGE).start()
    operate.pause(run.machine, after_step=False)
    run.poll(estop=True).restart()
    operate.acknowledge(run.poll(2).machine)
    assert (run.poll(5).state.status, run.outputs) == ("paused", OFF)
    operate.resume(run.machine)
    operate.acknowledge(run.start().poll(estop=True).poll().machine)
    assert run.poll(5).outputs.current_a == -5


def test_a_skip_in_a_trip_keeps_the_pause_that_was_asked_for():
    run = Driver(DISCHARGE, CHARGE).start()
    operate.pause(run.machine, after_step=True)
    operate.skip(run.poll(estop=True).poll().machine)
    operate.acknowledge(run.machine)
    assert (run.poll(5).state.status, run.outputs) == ("paused", OFF)
