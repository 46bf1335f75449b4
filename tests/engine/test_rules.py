"""The rules that tell ordinary physics from a fault, the backstops, and named sensors."""

import math
from random import Random

import pytest

from orchestrator.engine import operate
from orchestrator.engine.interlocks import IdleWatch
from orchestrator.engine.machine import Machine
from orchestrator.engine.state import State
from orchestrator.errors import Failure
from orchestrator.model.signals import OFF, Capabilities, Reading, Sensor
from tests.engine.driving import CAPABILITIES, Driver
from tests.support import campaign, compiled

DISCHARGE, REST = "discharge: {current: 20 A}", "rest: 1000 h"
CCCV = "charge: {current: 20 A, voltage: 14 V, until: {current_below: 2 A}}"
CELL, LID = Sensor("cell1_v", "cell_voltage"), Sensor("lid_degc", "battery_temperature")
SECOND, AIR = Sensor("charger_v", "voltage"), Sensor("top_degc", "chamber_temperature")
WIRED = Capabilities(True, 0.1, sensors=(CELL, LID, SECOND, AIR))
SENSORS = {CELL: 2.1, LID: 21.0, SECOND: 12.5, AIR: 20.0}


def ramp(run, field, start, end, polls, **given):
    for index in range(1, polls + 1):
        run.poll(**given, **{field: start + (end - start) * index / polls})
    return run


def polls_to_trip(run, most=30, **given):
    for polls in range(1, most + 1):
        if run.poll(**given).state.status == "tripped":
            return polls
    return None


# A current may be 15 % from its command, and the meter's noise (0.18 A here) more.
@pytest.mark.parametrize(("amps", "trips"), [(-16.9, False), (-16.7, True), (-23.1, False), (-23.3, True)])
def test_how_far_a_current_may_be_from_its_command(amps, trips):
    run = Driver(DISCHARGE).start().poll(10).poll(10, current_a=amps)
    assert run.state.cause == ("current" if trips else "")


def test_a_wrong_current_trips_3_s_after_it_is_believed_and_a_source_has_5_s_to_begin():
    assert polls_to_trip(Driver(DISCHARGE).start().poll(10), current_a=0.0) == 3 + 3
    assert polls_to_trip(Driver(DISCHARGE).start(), current_a=0.0) == 5
    slow = Capabilities(True, 0.1, settle_s=9.0)
    assert polls_to_trip(Driver(DISCHARGE, capabilities=slow).start(), current_a=0.0) == 9


@pytest.mark.parametrize("volts", [12.5, 13.9])
@pytest.mark.parametrize("seconds", [6, 40])
def test_a_soft_start_is_given_time_and_ends_no_charge(seconds, volts):
    run = ramp(Driver(CCCV).start(voltage_v=volts), "current_a", 0, 20, seconds, voltage_v=volts)
    assert (run.state.status, run.machine.live, run.state.steps) == ("running", True, 1)


def test_a_soft_start_that_stalls_trips():
    run = ramp(Driver(CCCV).start(), "current_a", 0, 8, 6)
    assert (polls_to_trip(run, current_a=8.0), run.state.cause) == (3, "current")


@pytest.mark.parametrize(
    ("drop", "source_v", "cause"), [(0.06, None, ""), (0.25, 14.0, ""), (0.25, None, "current")]
)
def test_a_charger_with_no_remote_sense_tapers_early(drop, source_v, cause):
    run = Driver(CCCV, REST).start().poll(9, voltage_v=14 * (1 - drop), source_v=source_v)
    for step in range(250):
        amps = 20 * 0.99**step * (run.outputs.drive is not None)
        run.poll(voltage_v=14 * (1 - drop * 0.99**step), current_a=amps, source_v=source_v)
    assert (run.state.cause, run.steps[1]["ended_by"]) == (cause, "trip" if cause else "current_below")


@pytest.mark.parametrize(("before_v", "after_v"), [(12.5, 12.4), (13.9, 13.7)])
def test_a_charge_that_loses_its_current_trips_and_does_not_end(before_v, after_v):
    run = Driver(CCCV, REST).start(voltage_v=before_v).poll(20, voltage_v=before_v)
    run.poll(9, voltage_v=after_v, current_a=0.0, source_v=14.0)
    assert (run.state.cause, run.state.steps) == ("current", 1)


def test_a_charger_may_finish_by_switching_itself_off():
    run = ramp(
        Driver(CCCV, REST).start(voltage_v=14.0).poll(9, voltage_v=14.0),
        "current_a",
        20,
        3,
        99,
        voltage_v=14.0,
    )
    run.poll(9, voltage_v=13.8, current_a=0.0)
    assert (run.state.cause, run.steps[1]["ended_by"]) == ("", "current_below")


@pytest.mark.parametrize("step", [CCCV, DISCHARGE])
@pytest.mark.parametrize(
    ("volts", "cause"), [(-12.5, "reversed"), (0.02, "no_battery"), (-0.02, "no_battery")]
)
def test_no_source_is_switched_on_to_a_reversed_or_absent_battery(step, volts, cause):
    run = Driver(step)
    assert all(run.poll(voltage_v=volts).outputs == OFF for _ in range(10))
    assert run.state.cause == cause


@pytest.mark.parametrize(
    ("limit", "volts", "cause"),
    [("7 V", 6.9, "too_flat"), ("7 V", 7.1, ""), ("0 V", -0.02, ""), ("0 V", -2.0, "reversed")],
)
def test_a_campaign_says_how_flat_a_battery_it_means_to_charge(limit, volts, cause):
    run = Driver("rest: 3 s", CCCV, limits=f"start_voltage: {limit}").poll(12, voltage_v=volts)
    assert (run.state.cause, run.outputs.current_a) == (cause, 0 if cause else 20)


def test_a_battery_may_be_changed_in_a_wait():
    run = Driver("wait: Change it", DISCHARGE).start().poll(9).poll(30, voltage_v=0.0, battery_degc=math.nan)
    assert run.state.status == "running"
    for volts, words in [(0.0, "absent"), (-12.9, "reversed")]:
        with pytest.raises(Failure, match=words):
            operate.resume(run.jump(voltage_v=volts).machine)
    operate.resume(run.poll(5, voltage_v=12.9, battery_degc=35.0).machine)
    assert run.poll(9, voltage_v=12.9, battery_degc=35.0).outputs.current_a == -20


@pytest.mark.parametrize(
    ("reading", "cause"), [({"estop": True}, "estop"), ({"battery_degc": 75.0}, "battery_temperature")]
)
def test_the_stop_and_the_temperatures_are_watched_in_a_wait(reading, cause):
    assert Driver("wait: Change it").start().jump(voltage_v=0.0, **reading).state.cause == cause


@pytest.mark.parametrize("rules", ["[{below: 9.35 V, for: 10 s}]", "[{below: 9.35 V, action: end_step}]"])
def test_a_loose_sense_lead_is_a_sensor_fault_and_no_end(rules):
    run = Driver("capacity_check: 20 A", CCCV, undervoltage=rules).start().poll(60)
    run.jump(voltage_v=0.01, current_a=0.0, cut_off=True).poll(30, voltage_v=0.01)
    assert (run.state.cause, run.state.faults, run.steps[1]["capacity_ah"]) == ("sensor", {}, None)


def test_a_limit_that_trips_outranks_one_that_only_ends_the_step():
    for rules in (
        "[{below: 10 V, action: end_step}, {below: 9.9 V}]",
        "[{below: 9.9 V}, {below: 10 V, action: end_step}]",
    ):
        run = Driver("discharge: {current: 20 A, until: {voltage_below: 9.95 V}}", undervoltage=rules)
        assert (
            run.start(voltage_v=10.1).poll(voltage_v=10.01).poll(voltage_v=9.89).state.cause == "undervoltage"
        )
    run = Driver(DISCHARGE, undervoltage="[{below: 10.5 V, action: end_step}]").start(voltage_v=10.55)
    assert run.poll(voltage_v=10.45, estop=True).state.cause == "estop"


@pytest.mark.parametrize("action", ["trip", "end_step"])
def test_undervoltage_trips_a_cyclers_own_program(action):
    step = "firmware: {program: capacity_test, current: 65 A}"
    run = Driver(step, undervoltage=f"[{{below: 10 V, action: {action}}}]").start()
    given = {"current_a": -65.0, "firmware_phase": "discharge"}
    assert ramp(run, "voltage_v", 12.5, 10.01, 50, **given).state.cause == ""
    assert (run.poll(voltage_v=9.99, **given).state.cause, run.outputs) == ("undervoltage", OFF)


def moved_until_trip(run, volts, amps=-20.0):
    run.poll(voltage_v=volts(0))
    while run.state.status == "running":
        run.poll(dt=10, voltage_v=volts(run.state.step.duration_s), current_a=amps * run.machine.live)
    return abs(run.state.step.net_ah)


@pytest.mark.parametrize(("resolution_v", "share"), [(0.001, 0.077), (0.01, 0.32), (0.1, 0.75)])
def test_a_frozen_voltmeter_is_found_sooner_the_finer_it_is(resolution_v, share):
    run = Driver(DISCHARGE)
    ah = moved_until_trip(run, lambda seconds: 12.5 + resolution_v * (seconds < 30))
    assert (run.state.cause, ah / 65) == ("sensor", pytest.approx(share, abs=0.005))
    with pytest.raises(Failure, match="frozen"):
        operate.acknowledge(run.poll(voltage_v=12.5).machine)
    operate.acknowledge(run.poll(voltage_v=12.6).machine)


def test_a_noisy_voltmeter_that_goes_still_is_frozen():
    run, random = Driver("discharge: {current: 5 A}"), Random(0)
    ah = moved_until_trip(
        run, lambda seconds: 12.5 + round(random.gauss(0, 0.03), 2) * (seconds < 1000), -5.0
    )
    assert "frozen" in run.state.detail and ah == pytest.approx(5 * 2000 / 3600, rel=0.05)


def test_a_coarse_meter_may_flicker_and_then_read_the_same_for_days_at_rest_and_on_float():
    for step, given in [(REST, {}), ("float_charge: 1000 h", {"current_a": 0.5})]:
        run = Driver(step).start(voltage_v=13.6)
        for index in range(500):
            flicker = index < 200 and index % 2
            run.poll(dt=300, voltage_v=13.6 + 0.1 * flicker, battery_degc=20.0 + flicker, **given)
        assert run.state.status == "running"


def test_a_thermometer_is_frozen_if_its_noise_stops_or_it_ignores_the_air():
    run, random = Driver(REST).start(), Random(0)
    for _ in range(100):
        run.poll(battery_degc=random.gauss(20, 0.05))
    assert polls_to_trip(run, 200) == 101 and "thermometer is frozen" in run.state.detail

    run = ramp(Driver("chamber: 60 degC", REST).start(), "chamber_degc", 20, 60, 40)
    assert polls_to_trip(run, 200, dt=60, chamber_degc=60.0) == 30 and run.state.cause == "sensor"


def test_no_step_moves_more_than_step_charge_unless_it_is_held_at_its_voltage():
    run = Driver(DISCHARGE)
    assert moved_until_trip(run, lambda seconds: 12.5 + seconds * 1e-6) == pytest.approx(1.5 * 65, abs=0.2)
    assert run.state.cause == "step_charge"
    operate.acknowledge(run.poll().machine)
    assert run.poll(100).outputs.current_a == -20

    run = Driver("float_charge: 1000 h").start(voltage_v=13.65)
    assert run.poll(200, dt=3600, voltage_v=13.65, current_a=1.0).state.status == "running"


def test_a_float_charge_of_the_first_format_does_not_meet_the_backstop_on_resuming():
    stored = Driver("float_charge: 1000 h").start().state.to_json()
    stored["step"] |= {"charge_ah": 500.0}
    del stored["step"]["exempt_ah"]
    assert State.from_json(stored).step.exempt_ah == 500


@pytest.mark.parametrize(
    ("sensor", "value", "cause"),
    [
        (LID, 80.0, "battery_temperature"),
        (LID, math.nan, "sensor"),
        (AIR, 80.0, "chamber_temperature"),
        (AIR, math.nan, "chamber_sensor"),
        (CELL, 2.6, "cell_overvoltage"),
        (CELL, 1.5, "cell_undervoltage"),
        (CELL, 0.0, "sensor"),
        (CELL, math.nan, "sensor"),
        (SECOND, 15.7, "overvoltage"),
    ],
)
def test_every_sensor_is_under_its_limit_and_is_named(sensor, value, cause):
    run = Driver(DISCHARGE, capabilities=WIRED, limits="cell_overvoltage: 2.5 V\n  cell_undervoltage: 1.6 V")
    run.start(sensors=SENSORS).poll(20, sensors=SENSORS)
    assert run.samples[-1][-1] == {each.name: value for each, value in SENSORS.items()}
    assert run.jump(sensors=SENSORS | {sensor: value}).state.cause == cause
    assert sensor.name in run.state.detail


def test_a_string_with_a_flat_cell_may_be_charged():
    run = Driver(CCCV, capabilities=WIRED, limits="cell_undervoltage: 1.6 V")
    assert run.poll(20, sensors=SENSORS | {CELL: 1.2}).outputs.current_a == 20


@pytest.mark.parametrize(
    ("step", "other_v", "cause"),
    [
        (REST, 13.2, ""),
        (REST, 13.3, "sensor"),
        (REST, 0.0, ""),
        (DISCHARGE, 9.4, ""),
        (DISCHARGE, 9.2, "sensor"),
    ],
)
def test_two_voltmeters_may_differ_only_by_their_leads(step, other_v, cause):
    run = Driver(step, capabilities=WIRED).start(sensors=SENSORS).poll(9, sensors=SENSORS)
    assert run.poll(5, sensors=SENSORS | {SECOND: other_v}).state.cause == ""
    assert run.poll(3, sensors=SENSORS | {SECOND: other_v}).state.cause == cause


def test_a_delayed_limit_needs_its_whole_time_and_a_higher_one_does_not_wait():
    text = campaign(REST).replace("15.6 V", "[{above: 15 V, for: 5 s}, {above: 15.1 V}]")
    run = Driver(REST)
    run.machine = Machine(compiled(text), State(), CAPABILITIES)
    run.start(voltage_v=15.0).poll(5, voltage_v=15.05).poll(voltage_v=15.0)
    assert polls_to_trip(run, voltage_v=15.05) == 6
    operate.acknowledge(run.poll(voltage_v=15.0).machine)
    assert polls_to_trip(run, voltage_v=15.11) == 1


@pytest.mark.parametrize(("step", "cause"), [(CCCV, "min_charge_temperature"), (DISCHARGE, "")])
def test_a_cold_battery_is_discharged_but_not_charged(step, cause):
    run = Driver(step, limits="min_charge_temperature: 0 degC").poll(9, battery_degc=-1.0)
    assert (run.state.cause, run.steps[1]["charge_ah"]) == (cause, 0)


@pytest.mark.parametrize(("kelvin_a_minute", "cause"), [(0.02, ""), (0.1, "runaway")])
@pytest.mark.parametrize("chamber", ["off", "20 degC"])
def test_a_charge_may_warm_the_battery_as_much_as_its_current_explains(chamber, kelvin_a_minute, cause):
    run = Driver(
        f"chamber: {chamber}", "charge: {current: 36 A, for: 9 h}", limits="step_charge: 900 %"
    ).start()
    assert ramp(run, "battery_degc", 20, 20 + 500 * kelvin_a_minute, 500, dt=60).state.cause == cause


def test_ack_takes_a_new_baseline_once_the_battery_has_stopped_warming():
    run = ramp(Driver(REST).start(), "battery_degc", 20, 28, 80)
    with pytest.raises(Failure, match="still warming"):
        operate.acknowledge(run.poll(5, battery_degc=28.0).machine)
    operate.acknowledge(run.poll(15, battery_degc=28.0).machine)
    assert run.poll(60, battery_degc=28.0).state.status == "running"


def test_the_band_round_the_setpoint_does_not_widen_with_the_runaway_margin():
    run = Driver("chamber: 25.5 degC", REST).start()
    assert polls_to_trip(run, 200, dt=60) == 120 and run.state.cause == "setpoint"


def test_each_further_cause_on_a_tripped_run_is_told_once():
    run = Driver(DISCHARGE).start().poll(estop=True).poll(5).poll(30, battery_degc=95.0, estop=True)
    assert (run.state.cause, list(run.state.faults)) == ("estop", ["battery_temperature", "runaway"])
    assert [each.data["cause"] for each in run.events if each.kind == "fault"] == list(run.state.faults)
    with pytest.raises(Failure, match=r"95\.00 °C"):
        operate.acknowledge(run.poll(battery_degc=95.0).machine)
    operate.acknowledge(run.jump().machine)
    assert run.state.faults == {}


def test_the_devices_that_answer_are_watched_while_another_is_away():
    run = Driver(REST).start()
    run.machine.wait("instruments")
    for degc, cause in [(20.0, ""), (95.0, "battery_temperature")]:
        for _ in range(3):
            run.machine.watch(Reading(math.nan, math.nan, degc), 1.0)
        assert run.state.cause == cause


def test_a_run_whose_program_now_compiles_differently_does_not_resume():
    run = Driver(REST, DISCHARGE).start()
    run.machine = Machine(compiled(campaign(DISCHARGE)), run.state, CAPABILITIES)
    assert (run.poll(9).state.cause, run.outputs) == ("upgrade", OFF)
    for command in (operate.acknowledge, operate.skip):
        with pytest.raises(Failure, match="cannot go on"):
            command(run.machine)
    operate.abort(run.machine)
    assert run.state.status == "aborted"


@pytest.mark.parametrize(
    ("limits", "reading", "cause"),
    [
        (None, {"battery_degc": 71.0}, "battery_temperature"),
        (None, {"battery_degc": 69.0, "voltage_v": 0.0}, None),
        (None, {"battery_degc": math.nan}, None),
        (None, {"estop": True}, "estop"),
        (compiled(campaign(REST)).limits, {"chamber_degc": 71.0}, "chamber_temperature"),
    ],
)
def test_an_idle_channel_is_watched(limits, reading, cause):
    watch, usual = IdleWatch(limits), Reading(12.5, 0.0, 20.0, 20.0)
    assert [watch.check(each, 1.0) for each in (usual, usual, usual._replace(battery_degc=99.0), usual)] == [
        None
    ] * 4
    *_, found = (watch.check(usual._replace(**reading), 1.0) for _ in range(3))
    assert (found and found.cause) == cause


def test_a_voltage_that_is_held_back_after_a_long_poll_is_not_frozen():
    run = ramp(Driver(DISCHARGE).start(), "voltage_v", 12.5, 12.4, 20)
    assert run.poll(dt=800, voltage_v=11.0).poll(voltage_v=11.0).state.status == "running"


def test_a_charger_that_feeds_the_load_is_named_as_welded():
    run = Driver(DISCHARGE).start().poll(9, current_a=0.0, ammeters={"load": -20.0, "charger": 20.0})
    assert "charger gives 20.00 A: its relay may be welded" in run.state.detail


def test_a_repaired_sense_lead_is_not_another_battery():
    run = Driver(DISCHARGE).start().poll(9).jump(voltage_v=0.0)
    run.restart()
    operate.record_gap(run.machine, 600, "stopped", Reading(12.5, 0.0), 3600)
    assert (run.poll(5).state.cause, run.state.faults) == ("sensor", {})


def test_a_cyclers_own_program_may_change_its_current_between_two_slow_polls():
    run = Driver("firmware: {program: cycle_group, current: 65 A}").start()
    run.poll(5, dt=30, current_a=30.0, firmware_phase="charge")
    assert run.poll(5, dt=30, current_a=-65.0, firmware_phase="discharge").state.status == "running"
