"""The ends of a step that take more than one reading, a named sensor or a clock; and its flags."""

import random
import time
from datetime import datetime

import pytest

from orchestrator.model.signals import Sensor
from tests.engine.driving import Driver

CELLS = [Sensor(f"cell{number}_v", "cell_voltage") for number in (1, 2)]
LID = Sensor("lid_degc", "battery_temperature")


def ended_after(run, reading, most_s=4000):
    """The seconds until the first step ends, given the readings as a function of time."""
    run.start(**reading(0))
    seconds = next((t for t in range(1, most_s) if run.poll(**reading(t)).steps[1]["ended_by"]), None)
    return run.steps[1]["ended_by"], seconds


def test_a_voltage_drop_ends_a_charge_but_not_the_false_peak_or_noise():
    noise = random.Random(1)

    def reading(t):
        false_peak_v = 0.05 * max(1 - abs(t - 60) / 60, 0)
        return {"voltage_v": 13 + false_peak_v - 1e-4 * abs(t - 1000) + noise.gauss(0, 0.002)}

    ended_by, seconds = ended_after(Driver("charge: {current: 5 A, until: {voltage_drop: 5 mV}}"), reading)
    assert (ended_by, seconds) == ("voltage_drop", pytest.approx(1055, abs=25))


def test_fast_warming_ends_a_charge_but_the_steps_of_a_coarse_thermometer_do_not():
    def reading(t):
        degc = 20 + t / 600 + max(t - 1500, 0) / 30
        return {"battery_degc": float(round(degc)), "chamber_degc": 30.0}

    ended_by, seconds = ended_after(Driver("charge: {current: 5 A, until: {dt_dt_above: 1 K/min}}"), reading)
    assert (ended_by, seconds) == ("dt_dt_above", pytest.approx(1600, abs=70))


@pytest.mark.parametrize(
    ("until", "name", "seconds"),
    [
        ("cell_voltage_below: 1.9 V", "cell_voltage_below", 100),
        ("cell_voltage_above: 2.15 V", "cell_voltage_above", 50),
        ("sensor: {name: cell1, below: 1.98 V}", "cell1_v_below", 20),
        ("battery_above: 22 degC", "battery_above", 200),
    ],
)
def test_named_sensors_end_a_step(until, name, seconds):
    def reading(t):
        return {"sensors": {CELLS[0]: 2 - t / 1000, CELLS[1]: 2.1 + t / 1000, LID: 20 + t / 100}}

    run = Driver(f"discharge: {{current: 5 A, until: {{{until}}}}}")
    assert ended_after(run, reading) == (name, pytest.approx(seconds, abs=1))


@pytest.fixture
def london(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "GMT0BST,M3.5.0/1,M10.5.0")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("london")
def test_a_rest_ends_at_the_next_local_time_of_day_though_the_clocks_change():
    run = Driver("repeat: {times: 3, steps: [rest: {until: {time_of_day: 08:00}, sample_every: 1 d}]}")
    run.state.time = datetime(2026, 3, 28, 7).timestamp()
    while run.state.status == "running":
        run.poll(dt=min(run.machine.deadline_s(), 1800) if run.machine.live else 1)
    assert [round(row["duration_s"] / 3600, 2) for row in run.steps.values()] == [1, 23, 24]


def test_a_short_step_and_a_short_sample_period_bring_the_next_poll_forward():
    assert Driver("discharge: {current: 5 A, for: 30 ms}").start().machine.deadline_s() == pytest.approx(0.03)
    assert Driver("rest: {for: 1 h, sample_every: 0.1 s}").start().machine.deadline_s() == 0.1


@pytest.mark.parametrize(
    ("step", "given", "flags"),
    [
        ("Hold at 12 V for 20 s", {"current_a": 0.0}, "not_held"),
        ("Hold at 12.5 V for 20 s", {"current_a": 0.0}, ""),
        ("discharge: {current: 5 A, voltage: 13 V, for: 20 s}", {"current_a": 0.0}, "not_held"),
        ("float_charge: 20 s", {"current_a": 0.0, "voltage_v": 14.0}, ""),
    ],
)
def test_a_voltage_that_could_not_be_held_is_flagged(step, given, flags):
    row = Driver(step).poll(30, **given).steps[1]
    assert (row["ended_by"], row["flags"]) == ("time", flags)
