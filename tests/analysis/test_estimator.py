from dataclasses import replace

import numpy as np
import pytest

from orchestrator.analysis.estimator import Example, Observation, calibrate
from orchestrator.errors import BadInput
from tests.analysis.batteries import AGING, BAND_HZ, noisy, true_impedance


def observe(soc, soh, rng, degc=None):
    """An invented battery, whose resistance confounds health, charge and temperature."""
    degc = rng.uniform(15, 35) if degc is None else degc
    factor = np.exp(1.5 * (1 - soh) + 0.6 * (1 - soc) - 0.02 * (degc - 25))
    circuit = AGING[0] | {"Ri": 0.005 * factor, "Rt": 0.01 * factor}
    return Observation(noisy(true_impedance(circuit, BAND_HZ), rng), rng.normal(11.7 + 1.2 * soc, 0.01), degc)


def examples(rng):
    healths = np.linspace(1, 0.5, 10)
    return [Example(observe(soc, soh, rng), soc, soh, soh) for soh in healths for soc in (0, 0.5, 0.85, 1)]


def test_the_stated_error_is_the_error_on_new_measurements():
    rng = np.random.default_rng(0)
    estimator = calibrate(examples(rng))
    states = rng.uniform([0, 0.5], [1, 1], (100, 2))
    estimates = [estimator.estimate(observe(*state, rng)) for state in states]
    missed = np.sqrt(np.mean(([(each.soc, each.soh) for each in estimates] - states) ** 2, axis=0))
    assert missed == pytest.approx([estimator.soc_error.left_out, estimator.soh_error.left_out], rel=0.5)
    assert (missed < 0.02).all()
    assert estimator.soh_error.guessing_the_mean == pytest.approx(0.177, abs=0.002)


def test_leaving_out_whole_groups_shows_that_health_was_only_memorised():
    rng = np.random.default_rng(0)
    groups = [(observe(rng.uniform(), rng.uniform(0.5, 1), rng), rng.uniform(0.5, 1)) for _ in range(5)]
    unrelated = [Example(seen, 0.85, soh, n) for n, (seen, soh) in enumerate(groups) for _ in range(4)]
    honest, flattered = calibrate(unrelated), calibrate([replace(each, group=None) for each in unrelated])
    assert flattered.soh_error.left_out < 0.3 * flattered.soh_error.guessing_the_mean
    assert honest.soh_error.left_out > 0.9 * honest.soh_error.guessing_the_mean


def test_an_observation_unlike_the_examples_is_marked():
    rng = np.random.default_rng(0)
    estimator = calibrate(examples(rng))
    assert not estimator.estimate(observe(0.5, 0.8, rng, degc=25)).extrapolated
    assert estimator.estimate(observe(0.5, 0.8, rng, degc=-10)).extrapolated
    assert estimator.estimate(replace(observe(0.5, 0.8, rng), battery_degc=None)).extrapolated


def test_a_rig_without_a_thermometer():
    rng = np.random.default_rng(0)
    blind = [
        replace(each, observation=replace(each.observation, battery_degc=None)) for each in examples(rng)
    ]
    estimate = calibrate(blind).estimate(observe(0.5, 0.8, rng, degc=25))
    assert (estimate.soc, estimate.soh) == pytest.approx((0.5, 0.8), abs=0.05)
    assert not estimate.extrapolated


def test_too_little_to_go_on_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(BadInput, match="3 groups"):
        calibrate(examples(rng)[:8])
    narrow = Observation(noisy(np.ones(9), rng, frequency_hz=BAND_HZ[:9]), 12.6)
    with pytest.raises(BadInput, match="must cover"):
        calibrate(examples(rng)).estimate(narrow)


def published(row, rng, size=1.0, rated_ah=65.0):
    """A row of the aging table, in a battery of the same design and `size` times the capacity."""
    spectrum = noisy(true_impedance(row, BAND_HZ) / size, rng)
    return Observation(spectrum, 12.6, rated_ah=rated_ah)


def aging_examples(rng):
    return [
        Example(published(row, rng), 0.85, row["Cb"] / AGING[0]["Cb"], number)
        for number, row in enumerate(AGING[:12])
    ]


def test_a_smaller_battery_is_said_to_be_unlike_the_examples():
    rng = np.random.default_rng(0)
    estimator = calibrate(aging_examples(rng))
    own = [estimator.estimate(published(row, rng)) for row in AGING[:12]]
    assert not any(each.extrapolated for each in own)
    smaller = estimator.estimate(published(AGING[0], rng, 38 / 65, rated_ah=38))
    assert smaller.extrapolated
    assert "38 Ah" in smaller.reason
    assert smaller.soh == pytest.approx(own[0].soh, abs=0.02)
    assert estimator.estimate(published(AGING[0], rng, 38 / 65)).extrapolated  # even if it claims 65 Ah


def test_with_several_batteries_the_error_is_that_of_a_battery_left_out():
    rng = np.random.default_rng(0)
    first = examples(rng)
    second = [replace(each, soh=each.soh - 0.1, battery="b") for each in examples(rng)]
    one, both = calibrate(first), calibrate(first + second)
    assert (one.batteries, both.batteries) == (1, 2)
    assert one.soh_error.left_out < 0.02
    assert both.soh_error.left_out == pytest.approx(0.1, abs=0.01)
