import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.capacity import Log, full_discharges, half_cycles, peukert
from orchestrator.importers.direction import positive_charges


def log_of(*steps, period=10.0):
    """Steps of (amperes, seconds) on a battery whose voltage rises 0.1 V an Ah, behind 20 mΩ."""
    current = np.concatenate([np.full(round(seconds / period), float(amps)) for amps, seconds in steps])
    voltage = 12.5 + 0.1 * np.cumsum(current) * period / 3600 + 0.02 * current
    return Log(np.arange(len(current)) * period, voltage, current)


def amounts(log, **options):
    return [leg.capacity_ah * (1 if leg.charging else -1) for leg in half_cycles(log, **options)]


def test_a_leg_has_its_charge_energy_duration_and_current():
    discharge, charge = half_cycles(log_of((0, 600), (-2, 3600), (0, 600), (1, 7200), (0, 600)))
    assert (discharge.charging, charge.charging) == (False, True)
    assert (discharge.capacity_ah, discharge.duration_s, discharge.mean_current_a) == approx((2, 3600, 2))
    assert discharge.energy_wh == approx(2 * 12.36, rel=1e-4)
    assert (charge.start_s, charge.capacity_ah) == approx((4800, 2))


def test_a_sensor_offset_during_a_long_rest_is_not_capacity():
    [leg] = half_cycles(log_of((-0.009, 36000), (-0.5, 36000), (-0.03, 600), (-0.009, 36000)))
    assert (leg.capacity_ah, leg.duration_s) == approx((5, 36000))


def test_a_slow_discharge_counts_beside_a_fast_one():
    log = log_of((0, 60), (-65, 3600), (30, 7800), (-1, 3600 * 65), (0, 60))
    assert amounts(log) == approx([-65, 65, -65])


def test_rests_and_small_reversals_do_not_split_a_discharge():
    log = log_of((0, 60), *[(-4, 60), (1, 20), (0, 20)] * 300)
    assert amounts(log) == approx([-300 * 220 / 3600], rel=1e-3)


def test_a_dying_battery_is_still_seen_after_many_overcharges():
    cycles = [step for ah in [10] * 100 + [0.5] for step in [(-10, ah * 360), (10, ah * 540)]]
    assert amounts(log_of((0, 60), *cycles))[-2] == approx(-0.5)


def test_a_slowly_logged_rest_adds_nothing_to_the_discharge():
    time = np.concatenate([[0], 3600 + np.arange(361) * 10.0, [10800]])
    current = np.concatenate([[0], np.full(361, -1.0), [0]])
    assert amounts(Log(time, 12 + current, current)) == approx([-1], rel=0.003)


@pytest.mark.parametrize(("jump_v", "expected"), [(-0.3, [-7]), (0.3, [-1, -1])])
def test_a_gap_is_bridged_only_if_the_voltage_carried_on(jump_v, expected):
    log = log_of((-1, 7200))
    later = log.time_s >= 3600
    gapped = Log(log.time_s + 18000 * later, log.voltage_v + jump_v * later, log.current_a)
    assert amounts(gapped) == approx(expected, rel=0.005)


def test_a_log_at_rest_has_no_half_cycles():
    assert half_cycles(log_of((0, 600))) == []


def test_a_partial_discharge_is_not_a_full_one():
    found = half_cycles(log_of((0, 60), (-10, 3600), (10, 3600), (-10, 900), (10, 900), (-10, 3600), (0, 60)))
    assert [leg.capacity_ah for leg in full_discharges(found, 0.02)] == approx([10, 10])


@pytest.mark.parametrize("seed", range(20))
def test_the_voltage_gives_the_sign_of_any_schedule(seed):
    rng = np.random.default_rng(seed)
    steps = [(rng.choice([-4, -1, 2, 4]), rng.uniform(600, 3600)) for _ in range(1 + seed % 5)]
    log = log_of(*steps)
    voltage = log.voltage_v + rng.normal(0, 5e-4, len(log.time_s))
    assert positive_charges(voltage, log.current_a) is True
    assert positive_charges(voltage, -log.current_a) is False


@pytest.mark.parametrize("degrees", [0, -30, -85])
def test_the_voltage_gives_the_sign_of_a_sine(degrees):
    angle = np.linspace(0, 12 * np.pi, 5000)
    assert positive_charges(3.7 + 0.01 * np.sin(angle + np.radians(degrees)), -np.sin(angle)) is False


def test_noise_on_a_steady_voltage_gives_no_sign():
    for seed in range(50):
        assert positive_charges(np.random.default_rng(seed).normal(13.6, 0.01, 500), np.ones(500)) is None


def test_peukert_exponent():
    currents = np.array([3.25, 16.25, 32.5, 65])
    assert peukert(-currents, 90 * currents**-0.3) == approx(1.3)
    assert peukert([3.0, 3.1], [19, 18]) is None
    assert peukert([], []) is None
    assert peukert([1, 10], [0, 5]) is None


def test_the_tail_of_a_constant_voltage_charge_counts():
    time = np.arange(0, 9000.0, 10)
    current = np.minimum(1, np.exp((3600 - time) / 1200))
    log = Log(time, np.minimum(4.2, 3.2 + time / 3600), current)
    assert amounts(log) == approx([np.trapezoid(current, time) / 3600])
    assert amounts(log, rest_a=0.5) == approx([1 + 1 / 6], rel=0.002)
