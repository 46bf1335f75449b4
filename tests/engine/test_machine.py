import numpy as np
import pytest

from orchestrator.engine import operate
from orchestrator.engine.remaining_time import remaining_s
from orchestrator.errors import Failure
from orchestrator.model.excitation import Capture
from orchestrator.model.signals import OFF, Capabilities, Reading
from tests.engine.driving import Driver

REST = "rest: {for: 1000 h}"


def prbs(mode="charge", clocks="8 Hz"):
    return f"prbs: {{mode: {mode}, amplitude: 4 A, bits: 3, clocks: [{clocks}]}}"


def capture_of(run, ohms=0.01, gain=1.0):
    shape = run.outputs.drive.shape
    amps = gain * np.tile(shape.levels(), shape.periods)
    return Capture(shape, np.arange(len(amps)) / shape.clock_hz, 12.5 + ohms * amps, amps)


def test_charge_and_energy_are_counted_at_every_poll_however_rare_the_samples():
    run = Driver("discharge: {current: 6 A, for: 1 h}", sample_every="10 h").start().poll(3600)
    step = run.steps[1]
    assert (step["duration_s"], step["ended_by"], step["charge_ah"]) == (3600, "time", 0)
    assert (step["discharge_ah"], step["discharge_wh"]) == pytest.approx((6, 75))
    assert [(each[0], each[4]) for each in run.samples] == [(1, -6), (1, -6)]  # the first and the last


def test_a_meters_offset_at_rest_is_not_charge():
    assert Driver(REST).start().poll(100, dt=3600, current_a=0.05).steps[1]["charge_ah"] == 0


def test_a_sample_is_stored_when_the_voltage_moves():
    run = Driver("discharge: {current: 5 A}", sample_every="10 h").start()
    for volts in (12.5, 12.49, 12.48, 12.0, 11.0, 10.4, 10.4):
        run.poll(voltage_v=volts)
    assert [each[3] for each in run.samples] == [12.5, 12.0, 11.0, 10.4]


@pytest.mark.parametrize(("degc", "volts"), [(20.0, 13.65), (21.0, 13.632), (25.0, 13.56)])
def test_float_voltage_follows_the_published_compensation(degc, volts):
    run = Driver("float_charge: {for: 1 h}").start().jump(battery_degc=degc)
    assert run.outputs.ceiling_v == pytest.approx(volts)


def test_compensation_never_asks_for_the_overvoltage_limit():
    assert Driver("bulk_charge: {for: 1 h}").start(battery_degc=-50.0).outputs.ceiling_v < 15.6


@pytest.mark.parametrize(
    ("step", "reading", "polls", "ended_by"),
    [
        ("discharge: {current: 5 A}", {"voltage_v": 10.5}, 2, "voltage_below"),
        ("discharge: {current: 5 A}", {"current_a": 0.0, "cut_off": True}, 1, "device_cutoff"),
        ("discharge: {current: 36 A, until: {charge: 0.995 Ah}}", {}, 100, "charge"),
        (
            "bulk_charge: {until: {current_below: 1 A}}",
            {"current_a": 0.5, "voltage_v": 14.4},
            5,
            "current_below",
        ),
        ("rest: {until: {battery_above: 22 degC}, timeout: 1 h}", {"battery_degc": 22.0}, 1, "battery_above"),
        ("rest: {until: {dv_dt_below: 5 mV/min}, timeout: 1 h}", {}, 120, "dv_dt_below"),
    ],
)
def test_end_conditions(step, reading, polls, ended_by):
    run = Driver(step, REST).start().poll(polls - 1, **reading)
    assert run.steps[1]["ended_by"] == ""
    assert run.poll(**reading).steps[1]["ended_by"] == ended_by
    assert run.outputs == OFF


def test_a_timeout_trips_and_ack_grants_it_anew():
    run = Driver("rest: {until: {battery_below: 10 degC}, timeout: 1 min}").start().poll(60)
    assert (run.state.cause, run.steps[1]["ended_by"]) == ("timeout", "trip")
    operate.acknowledge(run.machine)
    assert run.start().poll(59).state.status == "running"
    assert run.poll().state.cause == "timeout"


def test_nothing_is_switched_on_until_the_state_is_durable():
    run = Driver("chamber: {setpoint: 60 degC}", "float_charge: {for: 1 h}")
    assert all(run.poll(may_start=False).outputs == OFF for _ in range(5))
    assert run.start().outputs.drive is not None


def test_a_step_whose_end_holds_is_recorded_and_never_energised_and_its_loop_cannot_spin():
    run = Driver("repeat: {times: 1000000, steps: [{discharge: {current: 5 A}}]}")
    assert all(run.poll(voltage_v=10.4).outputs == OFF for _ in range(20))
    assert (run.state.status, len(run.steps)) == ("finished", 10)
    assert {(each["ended_by"], each["flags"]) for each in run.steps.values()} == {
        ("voltage_below", "already_met")
    }
    assert {each[0] for each in run.samples} == set(run.steps)


def test_a_step_is_judged_on_the_rested_voltage_not_the_last_steps():
    run = Driver("discharge: {current: 65 A, until: {voltage_below: 10 V}}", "discharge: {current: 3 A}")
    run.start().poll(2, voltage_v=10.0)
    assert run.start(voltage_v=11.9).outputs.current_a == -3


def test_counters_count_from_one():
    inner = "{repeat: {times: 2, as: cycle, steps: [{rest: {for: 1 s}}]}}"
    run = Driver(f"repeat: {{times: 2, as: group, steps: [{inner}]}}", "rest: {for: 1 s}").poll(20)
    counted = [{"group": group, "cycle": cycle} for group in (1, 2) for cycle in (1, 2)]
    assert [each["counters"] for each in run.steps.values()] == [*counted, {}]


def check_capacity(run, hours):
    run.start().poll(hours * 60, dt=60).fall_to(10.5)


LOOP = "repeat: {times: 9, until: {capacity_below: 50 %}, steps: [{capacity_check: {current: 5 A}}]}"
RECHARGED_LOOP = LOOP.replace("}}]}", "}}, {bulk_charge: 2 h}]}")


def test_a_loop_ends_on_capacity():
    run = Driver(RECHARGED_LOOP)
    for hours in (12, 7, 6):
        check_capacity(run, hours)
        run.start().poll(120, dt=60)
    assert run.poll().state.status == "finished"
    assert [each["capacity_ah"] for each in run.steps.values()][::2] == pytest.approx([60, 35, 30])


def test_a_capacity_check_that_was_skipped_or_went_unwatched_cannot_end_the_campaign():
    run = Driver(LOOP).start().poll(5)
    operate.skip(run.machine)
    run.start().poll(5)
    operate.record_gap(run.machine, 1800, "test", Reading(12.5, 0.0), 3600)
    check_capacity(run, 1)
    assert [run.steps[each]["flags"] for each in (1, 2)] == ["cut_short", "gap"]
    assert run.steps[2]["unseen_ah"] == pytest.approx(2.5)
    assert (run.state.capacity_ah, run.state.step.number) == (None, 3)


def test_set_soc_counts_from_full_even_if_less_went_in_than_came_out():
    run = Driver(
        "capacity_check: {current: 5 A}", "float_charge: {for: 15 h}", "set_soc: {to: 85 %, current: 5 A}"
    )
    check_capacity(run, 12)
    run.start().poll(11, dt=3600).poll(dt=1, current_a=0.1, voltage_v=13.65)
    run.poll(4, dt=3600, current_a=0.1, voltage_v=13.65).start().poll(700, dt=10)
    assert run.steps[3]["discharge_ah"] == pytest.approx(0.15 * 60, abs=0.02)


def test_each_clock_is_captured_in_turn_and_an_interrupted_one_is_taken_again():
    run = Driver(prbs(clocks="2 Hz, 8 Hz")).start()
    run.poll(capture=capture_of(run)).poll().restart()
    assert run.start().outputs.drive.shape.clock_hz == 8
    run.poll(capture=capture_of(run))
    assert [capture.shape.clock_hz for _, capture in run.captures] == [2, 8]
    assert run.steps[1]["ended_by"] == "sequence"


def test_a_sequence_over_its_ceiling_is_turned_down_and_flagged():
    run = Driver(prbs()).start()
    take = run.outputs.activation
    run.poll(voltage_v=14.0)
    assert (run.outputs.drive.shape.high_a, run.outputs.activation) == (2, take + 1)
    run.poll(3, voltage_v=14.0)
    assert (run.steps[1]["ended_by"], run.steps[1]["flags"]) == ("ceiling", "ceiling cut_short")


@pytest.mark.parametrize("polled_a", [0.0, 4.0, -4.0])  # with no shunt, the polls read 0 A
def test_the_charge_of_a_sequence_comes_from_its_capture(polled_a):
    run = Driver(prbs("bipolar", "2 Hz, 8 Hz"))
    seconds_high = seconds_low = 0.0
    for _ in range(2):
        capture = capture_of(run.start())
        run.poll(4, current_a=polled_a).poll(capture=capture, current_a=0.0).poll(2, dt=0.0, current_a=0.0)
        seconds_high += np.sum(capture.current_a > 0) / capture.shape.clock_hz
        seconds_low += np.sum(capture.current_a < 0) / capture.shape.clock_hz
    step, high_a, low_a = run.steps[1], capture.shape.high_a, capture.shape.low_a
    assert step["charge_ah"] == pytest.approx(high_a * seconds_high / 3600)
    assert step["discharge_ah"] == pytest.approx(-low_a * seconds_low / 3600)
    assert step["charge_wh"] == pytest.approx(step["charge_ah"] * (12.5 + 0.01 * high_a))


@pytest.mark.parametrize("bits", range(3, 11))
def test_virtual_time_polls_a_sequence_at_both_of_its_levels(bits):
    run = Driver(f"prbs: {{amplitude: 4 A, bits: {bits}, periods: 3, clocks: [1 Hz]}}").start()
    shape, leap_s = run.outputs.drive.shape, run.poll(dt=0.0, current_a=0.0).machine.horizon_s()
    polled = {shape.current(time_s, 12.5) for time_s in np.arange(leap_s, shape.duration_s, leap_s)}
    assert polled == {shape.low_a, shape.high_a}


def test_a_capture_with_a_hole_leaves_the_count_of_the_polls():
    run = Driver(prbs("discharge")).start()
    capture = capture_of(run)
    capture.voltage_v[3] = np.nan
    run.poll(3, current_a=-4.0).poll(capture=capture, current_a=-4.0)
    assert run.steps[1]["discharge_ah"] == pytest.approx(4 * 4 / 3600)


def test_a_capture_with_no_current_or_no_end_trips():
    run = Driver(prbs()).start()
    assert run.poll(capture=capture_of(run, gain=0.0)).state.cause == "current"
    assert Driver(prbs()).start().poll(60).state.cause == "capture"


def test_with_no_daq_the_engine_plays_the_sequence_itself():
    run = Driver(prbs("bipolar", "0.5 Hz"), capabilities=Capabilities(False, 0.01)).start()
    while not run.captures:
        run.poll(dt=run.machine.deadline_s())
    ((_, capture),) = run.captures
    assert capture.current_a.tolist() == np.repeat(capture.shape.levels() * 4, 4).tolist()


def test_a_loop_ends_on_resistance_growth():
    run = Driver(f"repeat: {{times: 9, until: {{resistance_above: 200 %}}, steps: [{{{prbs()}}}]}}")
    for ohms in (0.010, 0.019, 0.021):
        run.start().poll(capture=capture_of(run, ohms))
    assert (run.poll().state.status, len(run.steps)) == ("finished", 3)


@pytest.mark.parametrize("polls", range(8))
def test_pause_and_resume_work_at_every_point(polls):
    run = Driver("chamber: {setpoint: 40 degC}", "discharge: {current: 36 A, for: 10 s}").poll(polls)
    operate.pause(run.machine, after_step=False)
    assert all(run.poll(dt=60).outputs == OFF for _ in range(3))
    operate.resume(run.machine)
    assert run.poll(20).state.status == "finished"
    assert (run.steps[2]["duration_s"], run.steps[2]["discharge_ah"]) == pytest.approx((10, 0.1))


@pytest.mark.parametrize("polls", [1, 6])
def test_the_samples_show_when_a_pause_ended(polls):
    run = Driver("discharge: {current: 36 A, for: 20 s}", sample_every="10 min").poll(polls)
    operate.pause(run.machine, after_step=False)
    operate.resume(run.poll(300).machine)
    _, _, elapsed_s, _, amps, *_ = zip(*run.poll(30).samples, strict=True)
    assert np.trapezoid(amps, elapsed_s) == pytest.approx(-36 * 20, abs=36)


def test_pause_after_the_step():
    run = Driver("discharge: {current: 5 A, for: 5 s}", REST).start()
    operate.pause(run.machine, after_step=True)
    assert run.poll(4).outputs.current_a == -5
    assert (run.poll(9).state.status, run.state.step.number, run.state.step.duration_s) == ("paused", 2, 0)


def test_resume_does_not_clear_a_trip():
    with pytest.raises(Failure, match="ack"):
        operate.resume(Driver(REST).start().poll(estop=True).poll().machine)


@pytest.mark.parametrize(
    ("seconds", "volts", "cause"), [(600, 12.4, ""), (7200, 12.4, "outage"), (600, 11.6, "battery_changed")]
)
def test_after_a_gap(seconds, volts, cause):
    run = Driver(REST).start().poll(2, dt=3600)
    operate.record_gap(run.machine, seconds, "test", Reading(volts, 0.0), 3600)
    assert (run.state.step.duration_s, run.state.elapsed_s) == (7200, 7202 + seconds)
    assert run.jump(voltage_v=volts).state.cause == cause


def test_time_remaining_counts_the_passes_to_come():
    run = Driver(
        "repeat: {times: 3, steps: [{rest: {for: 100 s}}, {discharge: {current: 65 A}}]}", "rest: {for: 7 s}"
    )
    assert remaining_s(run.machine.program, run.state) == 3 * 3700 + 7
    assert remaining_s(run.machine.program, run.start().poll(40).state) == 3 * 3700 + 7 - 40


def test_a_float_current_too_small_to_read_is_no_rest():
    run = Driver("float_charge: 100 h").start().poll(3, dt=3600, voltage_v=13.65, current_a=0.06)
    run.state.stopped = True
    operate.record_gap(run.machine, 900, "stopped", Reading(12.95, 0.0), 3600)
    assert run.jump(voltage_v=12.95).state.status == "running"


def test_no_slope_is_taken_across_a_pause():
    run = Driver("charge: {current: 5 A, until: {dv_dt_below: 5 mV/min}, timeout: 9 h}").start()

    def climb():
        for second in range(60):
            run.poll(voltage_v=13 + second / 1000)

    climb()
    operate.pause(run.machine, after_step=False)
    operate.resume(run.poll(600).machine)
    run.start()
    climb()
    assert run.machine.live
