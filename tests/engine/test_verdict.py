import pytest

from orchestrator.engine import operate
from orchestrator.model.signals import Reading
from tests.engine.driving import Driver

CHECK, CHARGE = "capacity_check: 5 A", "bulk_charge: 1 h"
DRAIN = "discharge: {current: 30 A, for: 1 h}"


def verdict(run, number=-1):
    step = [each for each in run.steps.values() if each["capacity_ah"] is not None][number]
    assert step["valid"] == (step["reason"] == "")
    return step["valid"], step["flags"]


def to_the_check(*before, **given):
    run = Driver(*before, CHECK, "rest: 1 h")
    while not (run.machine.live and run.machine.step.measures_capacity):
        run.poll(dt=10, **given)
    return run.poll(60, dt=60)


def test_a_worn_batterys_low_capacity_is_valid():
    run = to_the_check(DRAIN, CHARGE).fall_to(10.5)
    assert (verdict(run), run.state.capacity_ah) == ((True, ""), pytest.approx(5, rel=0.01))


@pytest.mark.parametrize(
    ("before", "valid"),
    [
        ([DRAIN], False),
        ([DRAIN, "charge: {current: 30 A, for: 10 s}"], False),
        ([DRAIN, "charge: {current: 30 A, until: {charge: 20 Ah}}"], False),
        ([DRAIN, "charge: {current: 30 A, until: {charge: 31 Ah}}"], True),
        ([DRAIN, "bulk_charge: 30 min"], True),
        ([CHARGE, "set_soc: {to: 90 %, current: 5 A}"], False),
        ([CHARGE, "discharge: {current: 30 A, for: 1 min}"], True),
    ],
)
def test_a_check_of_a_battery_known_not_to_be_full_is_not_valid(before, valid):
    run = to_the_check(*before).fall_to(10.5)
    assert verdict(run) == (valid, "" if valid else "not_full")
    assert (run.state.capacity_ah is not None) == valid


def test_a_charge_that_was_skipped_fills_nothing():
    run = Driver(CHARGE, CHECK).start().poll(10)
    operate.skip(run.machine)
    assert verdict(run.start().poll(60, dt=60).fall_to(10.5)) == (False, "not_full")


def test_the_operator_may_have_charged_it_in_a_wait():
    run = Driver(DRAIN, "wait: Charge it", CHECK).start().poll(61, dt=60).start()
    operate.resume(run.machine)
    assert verdict(run.start().poll(60, dt=60).fall_to(10.5)) == (True, "")


@pytest.mark.parametrize(
    ("minutes", "degc", "expected"),
    [
        (10, 20.0, (True, "paused")),
        (61, 20.0, (False, "paused long_pause")),
        (10, 9.0, (False, "paused temperature_changed")),
    ],
)
def test_a_short_pause_does_not_invalidate(minutes, degc, expected):
    run = to_the_check()
    operate.pause(run.machine, after_step=False)
    operate.resume(run.poll(minutes, dt=60, battery_degc=degc).machine)
    assert (
        verdict(run.start(battery_degc=degc).poll(9, battery_degc=degc).fall_to(10.5, battery_degc=degc))
        == expected
    )


def test_a_check_during_which_the_voltmeter_failed_is_not_valid():
    run = to_the_check().jump(voltage_v=0.0)
    operate.acknowledge(run.jump().machine)
    assert verdict(run.start().poll(9).fall_to(10.5)) == (False, "sensor_fault tripped")


def test_a_thermometer_that_failed_for_a_moment_leaves_the_check_valid():
    run = to_the_check().jump(battery_degc=-60.0)
    operate.acknowledge(run.jump().machine)
    assert verdict(run.start().poll(9).fall_to(10.5)) == (True, "tripped")


@pytest.mark.parametrize(("last_v", "expected"), [(10.9, (True, "")), (13.0, (False, "ended_early"))])
def test_a_load_that_stops_far_above_its_cut_off_has_not_ended_the_check(last_v, expected):
    run = to_the_check().poll(5, voltage_v=last_v).poll(voltage_v=13.0, current_a=0.0, cut_off=True)
    assert verdict(run) == expected


def spoil(run):
    run.start().poll(5, dt=60)
    operate.record_gap(run.machine, 600, "test", Reading(12.5, 0.0), 3600)
    return run.start().poll(5, dt=60).fall_to(10.5)


def test_the_second_check_in_a_row_that_a_fault_spoils_pauses_the_run():
    run = Driver(f"repeat: {{times: 9, steps: [{{bulk_charge: 5 min}}, {{{CHECK}}}]}}")

    def charged():
        run.jump()
        while not run.machine.step.measures_capacity:
            run.poll(dt=60)
        return run

    spoil(charged())
    charged().start().poll(5, dt=60).fall_to(10.5)
    spoil(charged())
    assert (run.state.status, [verdict(run, each)[0] for each in range(3)]) == (
        "running",
        [False, True, False],
    )
    assert (spoil(charged()).state.status, run.kinds().count("invalid_checks")) == ("paused", 1)
    operate.resume(run.machine)
    assert spoil(charged()).state.status == "paused"


@pytest.mark.parametrize(("dead_polls", "valid"), [(0, True), (1, True), (3, False)])
def test_a_pulse_that_was_not_delivered_is_not_valid(dead_polls, valid):
    run = Driver("discharge: {current: 5 A, for: 3 s}").start().poll(dead_polls, current_a=0.0).poll(3)
    assert (run.steps[1]["valid"], run.steps[1]["flags"]) == (valid, "" if valid else "not_delivered")


@pytest.mark.parametrize(("lasted_s", "valid"), [(0.04, True), (0.06, False)])
def test_a_pulse_that_lasted_far_longer_than_asked_is_not_valid(lasted_s, valid):
    step = Driver("discharge: {current: 5 A, for: 30 ms}").start().poll(dt=lasted_s).steps[1]
    assert (step["valid"], step["flags"]) == (valid, "" if valid else "overran")


@pytest.mark.parametrize("polls", range(5))
def test_a_plausible_wild_sample_near_a_switch_ends_no_check(polls):
    run = Driver("bulk_charge: 3 s", CHECK).start().poll(2 + polls).poll(voltage_v=10.2).poll(9)
    assert (run.state.steps, run.machine.live) == (2, True)


@pytest.mark.parametrize(("volts", "expected"), [(14.3, (True, "")), (14.1, (False, "not_full"))])
def test_a_charge_in_which_no_current_ever_flowed_fills_only_a_battery_at_its_voltage(volts, expected):
    run = Driver("bulk_charge: {until: {current_below: 1 A}}", CHECK).start(voltage_v=volts)
    run.poll(5, voltage_v=volts, current_a=0.0).jump()
    assert verdict(run.start().poll(60, dt=60).fall_to(10.5)) == expected


@pytest.mark.parametrize(("last_poll_s", "expected"), [(1.0, (True, "")), (4.0, (False, "gap"))])
def test_a_cut_off_during_a_long_poll_is_counted_as_unseen(last_poll_s, expected):
    run = Driver(CHECK).start().poll(60, voltage_v=10.9)
    assert verdict(run.poll(dt=last_poll_s, voltage_v=11.5, current_a=0.0, cut_off=True)) == expected


def test_a_check_that_ends_on_a_great_fall_of_voltage_is_not_valid():
    run = Driver(CHECK, undervoltage="[{below: 9 V, for: 10 s}]").start().poll(60).jump(voltage_v=7.0)
    assert verdict(run) == (False, "ended_early")


def test_the_time_before_a_slow_meter_refreshes_is_counted_at_its_first_fresh_current():
    run = Driver("discharge: {current: 36 A, for: 10 s}").start(voltage_v=12.8)
    run.poll(2, voltage_v=12.8, current_a=0.0).poll(8)
    assert run.steps[1]["discharge_ah"] == pytest.approx(0.1)
