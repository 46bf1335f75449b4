from dataclasses import replace

import numpy as np
import pytest

from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.measure import measure
from orchestrator.model.excitation import Capture, Prbs
from tests.analysis.batteries import (
    AGING,
    CLOCKS_HZ,
    LEVELS_A,
    RANDLES,
    THREE_MODES,
    daq_capture,
    daq_step,
    polled_capture,
    steady_prbs,
    true_impedance,
    worst_error,
)

HEALTHY = AGING[0]
SLOW = Prbs(6, 8, -4, 4, 4)
TIMINGS = {
    "edges on the samples": {},
    "edges between voltage and current": {"lead": 0.3},
    "edges after both": {"lead": 0.9},
    "long lead and tail": {"lead": 1500.6, "tail": 1200},
    "granted another rate": {"per_bit": 15.87, "lead": 33.3, "tail": 50},
    "behind a filter": {"filtered": True},
    "behind a filter at another rate": {"filtered": True, "per_bit": 16.3, "lead": 7.25},
}


def error_of(circuit, found):
    return worst_error(found.spectrum, true_impedance(circuit, found.spectrum.frequency_hz))


def part(capture, samples):
    return replace(capture, **{k: getattr(capture, k)[samples] for k in ("time_s", "voltage_v", "current_a")})


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("mode", LEVELS_A)
def test_a_known_circuit_is_measured_within_one_per_cent_and_one_degree(mode, timing):
    rng = np.random.default_rng(1)
    for circuit in (HEALTHY, AGING[9], AGING[18], RANDLES):
        found = measure("prbs", daq_step(circuit, mode, rng, **TIMINGS[timing]))
        assert max(error_of(circuit, found)) < 1
        assert (found.mode, found.flags) == (mode, ())
        assert "mains_hz" not in found.values


@pytest.mark.slow
@pytest.mark.parametrize("circuit", THREE_MODES)
def test_circuits_of_under_three_milliohms_need_more_periods(circuit):
    found = measure("prbs", daq_step(circuit, "discharge", np.random.default_rng(2), periods=12, lead=0.3))
    assert max(error_of(circuit, found)) < 1


def test_the_joined_spectrum_spans_the_clocks_at_frequencies_that_noise_does_not_move():
    first, second = (measure("prbs", daq_step(HEALTHY, "bipolar", np.random.default_rng(n))) for n in (0, 1))
    frequency = first.spectrum.frequency_hz
    assert np.array_equal(frequency, second.spectrum.frequency_hz)
    assert (len(frequency), frequency[0]) == (45, pytest.approx(0.5 / 63))
    assert 0.85 * 1250 / 3 < frequency[-1] < 1250 / 3
    assert (np.diff(frequency) > 0).all()
    assert first.spectrum.coherence.min() > 0.999
    assert first.values["resistance_ohm"] == pytest.approx(HEALTHY["Ri"], rel=0.01)
    assert first.values["drift_v_per_s"] == pytest.approx(-0.020 / 60, rel=0.01)
    assert first.values["mean_voltage_v"] == pytest.approx(12.8 - 0.020 / 60 * 315, abs=0.002)


def test_skew_that_is_not_declared_shows_as_phase():
    capture = daq_capture(HEALTHY, Prbs(6, 1250, -4, 4, 4), np.random.default_rng(0), filtered=True)
    assert error_of(HEALTHY, measure("prbs", [capture]))[1] < 0.5
    assert error_of(HEALTHY, measure("prbs", [replace(capture, skew_s=0)]))[1] > 3


@pytest.mark.parametrize(("bits", "periods"), [(3, 4), (6, 2), (6, 3), (9, 4)])
def test_other_lengths_of_sequence(bits, periods):
    capture = daq_capture(HEALTHY, Prbs(bits, 32, -4, 4, periods), np.random.default_rng(0), filtered=True)
    found = measure("prbs", [capture])
    assert max(error_of(HEALTHY, found)) < 1.5
    assert found.flags == ()


@pytest.mark.parametrize(
    ("poll_s", "jitter", "allowed"), [(0.25, 0, 1), (0.25, 0.5, 1), (1, 0, 1), (1, 0.1, 1.5)]
)
def test_a_sequence_played_by_the_polls(poll_s, jitter, allowed):
    circuit, shape = RANDLES | {"Cs": 1000.0}, Prbs(6, 1, -2, 2, 4)
    capture = polled_capture(circuit, shape, shape.duration_s, poll_s, np.random.default_rng(0), jitter)
    found = measure("prbs", [capture])
    assert max(error_of(circuit, found)) < allowed
    assert (found.flags, found.values["battery_degc"]) == ((), 21)


def test_a_recording_cut_short_is_flagged_and_its_whole_periods_are_used():
    capture = daq_capture(HEALTHY, SLOW, np.random.default_rng(0), filtered=True)
    found = measure("prbs", [part(capture, np.s_[:3500])])
    assert found.flags == ("cut_short",)
    assert max(error_of(HEALTHY, found)) < 1


@pytest.mark.parametrize("mode", LEVELS_A)
def test_a_sequence_that_stops_anywhere_does_not_spoil_the_periods_before(mode):
    rng, shape = np.random.default_rng(0), Prbs(6, 8, *LEVELS_A[mode], 4)
    for stop in range(190, 252, 2):
        found = measure("prbs", [daq_capture(HEALTHY, shape, rng, filtered=True, stop=stop)])
        assert max(error_of(HEALTHY, found)) < 1.5
        assert found.flags == ("cut_short",) or stop > 240


def test_a_charge_that_tapers_within_the_sequence_is_flagged_and_still_measured():
    shape, time = Prbs(6, 8, 0, 4, 4), np.arange(4032) / 128
    current = np.repeat(np.tile(shape.levels(), 4), 16) * (0.3 + 0.7 * np.exp(-time / 5))
    found = measure("prbs", [Capture(shape, time, 13.5 + 0.01 * current, current)])
    assert found.flags == ("clipped",)
    assert found.spectrum.impedance_ohm == pytest.approx(0.01)


def test_a_charge_held_back_by_the_ceiling_is_flagged_and_measured_from_what_flowed():
    capture = daq_capture(HEALTHY, Prbs(6, 8, 0, 2.5, 4), np.random.default_rng(0), filtered=True)
    found = measure("prbs", [replace(capture, shape=Prbs(6, 8, 0, 4, 4))])
    assert found.flags == ("clipped",)
    assert max(error_of(HEALTHY, found)) < 1.5


def test_the_last_capture_of_a_clock_counts():
    rng = np.random.default_rng(0)
    spoiled = replace(daq_capture(AGING[15], SLOW, rng), overrange=True)
    again = daq_capture(HEALTHY, replace(SLOW, low_a=-2, high_a=2), rng, filtered=True)
    found = measure("prbs", [spoiled, again])
    assert found.flags == ()
    assert max(error_of(HEALTHY, found)) < 1
    assert measure("prbs", [again, spoiled]).flags == ("overrange",)


@pytest.mark.parametrize(
    ("bend_ohm", "noise_v", "flags"), [(0.005, 0, ("nonlinear",)), (0, 0, ()), (0, 0.04, ())]
)
def test_scatter_that_repeats_in_every_period_is_flagged_and_noise_is_not(bend_ohm, noise_v, flags):
    rng, captures = np.random.default_rng(0), []
    for each in daq_step(HEALTHY, "bipolar", rng, filtered=True):
        recent_a = np.convolve(each.current_a, np.ones(48) / 48)[: len(each.time_s)]
        added_v = rng.normal(bend_ohm * recent_a.clip(0), noise_v)  # it resists only a lasting charge
        captures.append(replace(each, voltage_v=each.voltage_v + added_v))
    found = measure("prbs", captures)
    assert found.flags == flags
    assert (kramers_kronig(found.spectrum).noise > 0.01) == bool(bend_ohm or noise_v)


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_hum_and_its_harmonics_are_removed_from_a_run(mains_hz):
    captures = [steady_prbs(clock_hz, hum=(mains_hz, 0.001), seed=1) for clock_hz in CLOCKS_HZ]
    for each in captures:
        each.voltage_v[:] += 5e-4 * np.sin(2 * np.pi * 3 * mains_hz * each.time_s)
    found = measure("prbs", captures)
    assert max(error_of(HEALTHY, found)) < 1
    assert (len(found.spectrum.frequency_hz), found.flags) == (45, ())
    assert (found.values["mains_hz"], found.values["hum_v"]) == (mains_hz, pytest.approx(0.001, rel=0.1))


def test_hum_above_half_the_sample_rate_is_removed_and_a_relaxing_battery_is_not_taken_for_it():
    found = measure("prbs", [steady_prbs(3.7, hum=(60.02, 0.002))])  # it appears at 0.82 Hz
    assert found.values["mains_hz"] == 60
    assert max(error_of(HEALTHY, found)) < 0.5
    slow = steady_prbs(0.5)  # at 8 samples a second, 120 Hz would appear at 0 Hz
    slow.voltage_v[:] += 0.3 * np.exp(-slow.time_s / 100)
    assert "mains_hz" not in measure("prbs", [slow]).values


def test_a_voltage_that_is_only_noise_has_low_coherence():
    rng = np.random.default_rng(0)
    capture = daq_capture(HEALTHY, SLOW, rng)
    found = measure("prbs", [replace(capture, voltage_v=rng.normal(12.8, 1e-3, len(capture.time_s)))])
    assert found.flags == ("noisy",)
    assert found.spectrum.coherence.mean() < 0.6


def test_a_current_that_is_only_noise_gives_no_spectrum():
    rng = np.random.default_rng(0)
    capture = daq_capture(HEALTHY, SLOW, rng)
    found = measure("prbs", [replace(capture, current_a=rng.normal(0, 1e-3, len(capture.time_s)))])
    assert (found.spectrum, found.flags) == (None, ("no_signal",))
