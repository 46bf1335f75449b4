import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.fade import forecast, without_part_cycles
from tests.analysis.calibrate_fade import CALIBRATED, population, trials

N = np.arange(1.0, 301)


def noisy(capacities, seed=0):
    return capacities + np.random.default_rng(seed).normal(0, 0.004, len(capacities))


@pytest.mark.parametrize("exponent", [0.5, 0.65, 1, 2])
def test_a_power_law_is_forecast_from_its_first_60_percent(exponent):
    result = forecast(N[:120], noisy(1 - 0.2 * (N[:120] / 200) ** exponent), 0.8)
    assert not result.observed
    assert result.end_of_life_cycle == approx(200, rel=0.08)
    assert 120 < result.interval[0] <= 200 <= result.interval[1] < 400


@pytest.mark.slow
def test_the_interval_mostly_holds_the_truth_when_capacity_wanders():
    held = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        truth = 1 - 0.005 * N + rng.normal(0, 0.004, len(N)).cumsum()
        early, late = forecast(N[:30], noisy(truth[:30], seed + 100), 0.7).interval
        held.append(early <= N[(truth < 0.7).argmax()] <= (late or np.inf))
    assert sum(held) >= 25


def test_exact_data_give_the_exact_cycle():
    result = forecast(N[:10], 100 - N[:10], 79.5)
    assert result.end_of_life_cycle == result.straight_line_cycle == 21
    assert result.knee_cycle is None
    assert result.curve[0].capacity_ah == approx(99)
    assert result.curve[-1].cycle >= 21
    assert all(point.low_ah <= point.capacity_ah <= point.high_ah for point in result.curve)


@pytest.mark.parametrize("count", range(6))
def test_a_few_points_give_no_forecast(count):
    result = forecast(N[:count], 1 - 0.01 * N[:count], 0.8)
    assert (result.end_of_life_cycle, result.interval, result.curve) == (None, None, ())
    assert "Cannot tell" in result.verdict


def test_a_few_points_can_show_the_end():
    result = forecast([10, 20], [60, 40], 48)
    assert (result.end_of_life_cycle, result.observed) == (20, True)


@pytest.mark.parametrize("capacities", [np.ones(40), noisy(np.ones(40)), 1 + N[:40] / 100])
def test_no_fade_gives_no_forecast(capacities):
    result = forecast(N[:40], capacities, 0.8)
    assert (result.end_of_life_cycle, result.knee_cycle) == (None, None)


def test_zeros_and_lone_dips_are_not_the_end():
    capacities = 1 - 0.0015 * N[:50]
    capacities[[9, 19, 29, 49]] = 0, 0.3, np.nan, 0
    result = forecast(N[:50], capacities, 0.8)
    assert (result.end_of_life_cycle, result.ignored_cycles) == (134, (10, 20, 30, 50))


def test_a_recovery_widens_the_observed_interval():
    result = forecast(N[:8], [1, 0.9, 0.79, 0.78, 0.82, 0.79, 0.77, 0.75], 0.8)
    assert (result.end_of_life_cycle, result.interval, result.observed) == (3, (3, 6), True)


def test_a_knee_is_found_and_steers_the_forecast():
    result = forecast(N[:120], noisy(1 - 0.0004 * N - 0.001 * (N - 80).clip(0))[:120], 0.8)
    assert result.knee_cycle == approx(80, abs=8)
    assert result.end_of_life_cycle == approx(200, rel=0.15)
    assert result.straight_line_cycle > 280


@pytest.mark.parametrize("exponent", [0.5, 1])
def test_steady_fade_has_no_knee(exponent):
    assert forecast(N, noisy(1 - 0.3 * (N / 300) ** exponent), 0.8).knee_cycle is None


def test_the_interval_allows_for_a_knee_that_has_not_begun():
    capacities = 1 - 0.0003 * N - 2e-5 * (N - 110).clip(0) ** 2
    result = forecast(N[:100], noisy(capacities[:100]), 0.8)
    assert result.interval[0] <= N[(capacities < 0.8).argmax()] < result.end_of_life_cycle / 2
    assert next(point.cycle for point in result.curve if point.low_ah < 0.8) == approx(
        result.interval[0], rel=0.03
    )


def test_a_limit_far_beyond_the_cycles_seen_is_too_early_to_tell():
    result = forecast(N[:20], 1 - 0.0005 * N[:20], 0.8)
    assert (result.end_of_life_cycle, result.interval, result.too_early) == (None, None, True)
    assert "too early" in result.verdict


@pytest.mark.parametrize(
    ("capacities", "left_out"),
    [
        ([0.3, 1, 0.99, 0.98, 0.97, 0.6], [0, 5]),
        ([0.95, 0.97, 0.99, 1, 0.99, 0.98], []),  # a battery that gains capacity at first
        ([1, 0.99, 0.97, 0.93, 0.85, 0.65], []),  # one that fails
        ([1, 0.5], []),
    ],
)
def test_part_cycles_at_either_end_are_left_out(capacities, left_out):
    assert np.flatnonzero(np.isnan(without_part_cycles(np.array(capacities)))).tolist() == left_out


@pytest.mark.slow
def test_the_interval_holds_for_real_cells(shared):
    """A sample of those that the constants were fitted to. calibrate_fade.py does the validation."""
    told = [trial for trial in trials(list(population(shared))[::11]) if trial.left]
    assert len(told) > 36
    assert np.mean([not any(trial.misses(CALIBRATED)) for trial in told]) >= 0.85
    widths = [late / early for early, late in (each.interval(CALIBRATED) for each in told if each.cut == 0.7)]
    assert np.median(widths) < 2.5
