import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.capacity import Log
from orchestrator.analysis.dc_resistance import current_steps

R0, R1, TAU = 0.02, 0.03, 8.0


def closed_form(seconds):
    return R0 + R1 * (1 - np.exp(-seconds / TAU))


def log_of(*steps, period=0.1):
    """Steps of (amperes, seconds) on R0 + (R1 ‖ C). Each switch comes just after a row."""
    time = np.arange(0, sum(seconds for _, seconds in steps), period)
    current, voltage, start = np.zeros(len(time)), np.full(len(time), 3.7), -1e3
    for (amps, _), (earlier, seconds) in zip(steps, [(0, 1e3), *steps], strict=False):
        start += seconds
        since = time - start
        on = (since > 1e-6) | (start == 0)
        current += on * (amps - earlier)
        voltage += on * (amps - earlier) * closed_form(since.clip(0))
    return Log(time, voltage, current)


@pytest.mark.parametrize("after_s", [1, 10, 30])
def test_each_step_gives_the_closed_form(after_s):
    steps = current_steps(log_of((0, 60), (-5, 200), (0, 200), (2, 200), (-1, 200)), after_s)
    assert [(step.from_a, step.to_a) for step in steps] == [(0, -5), (-5, 0), (0, 2), (2, -1)]
    assert [step.time_s for step in steps] == approx([60, 260, 460, 660])
    assert [step.resistance_ohm for step in steps] == approx([closed_form(after_s)] * 4, rel=1e-6)
    assert [step.first_ohm for step in steps] == approx([closed_form(0.1)] * 4, rel=1e-6)
    assert steps[2].charge_ah == approx(-5 * 200 / 3600)


def test_a_pulse_of_ten_seconds_has_a_value_at_ten_seconds_and_none_later():
    log = log_of((0, 60), (-5, 10), (0, 60), period=1)
    assert current_steps(log)[0].resistance_ohm == approx(closed_form(10))
    assert current_steps(log, 18)[0].resistance_ohm is None


def test_rows_a_minute_apart_give_only_the_first_value():
    [step] = current_steps(log_of((0, 600), (-5, 600), period=60))
    assert (step.first_after_s, step.first_ohm, step.resistance_ohm) == (60, approx(closed_form(60)), None)


def test_noise_makes_no_steps_and_a_row_on_the_edge_makes_no_second_one():
    log, rng = log_of((0, 60), (-5, 200), (0, 200)), np.random.default_rng(0)
    log.current_a[601] = -2
    noisy = Log(
        log.time_s, log.voltage_v + rng.normal(0, 2e-4, 4600), log.current_a + rng.normal(0, 0.01, 4600)
    )
    assert [step.resistance_ohm for step in current_steps(noisy)] == approx([closed_form(10)] * 2, rel=0.01)


@pytest.mark.parametrize(
    "current", [np.sin(np.arange(200) / 3), 2 * 0.6 ** np.arange(200.0), np.arange(200.0) / 50, np.zeros(200)]
)
def test_sines_tails_ramps_and_rests_have_no_steps(current):
    for period in (0.01, 1):
        assert current_steps(Log(period * np.arange(200.0), 3.7 + R0 * current, current)) == []


def test_the_change_to_constant_voltage_is_no_step():
    current = np.array([4, 4, 4, 4, 4, 4, 2, 1.9, 1.8, 1.7])
    assert current_steps(Log(np.arange(10.0), np.minimum(4.2, 4.1 + np.arange(10) / 50), current)) == []


def test_a_voltage_that_is_one_row_late_is_waited_for():
    log = log_of((0, 60), (-5, 60))
    log.voltage_v[601] = log.voltage_v[600]
    assert current_steps(log)[0].first_ohm == approx(closed_form(0.2))
