import numpy as np
import pytest

from orchestrator.analysis.recording import measure_recording
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Prbs
from tests.analysis.batteries import RANDLES, response, staircase, steady_prbs, true_impedance, worst_error

pytestmark = pytest.mark.filterwarnings("error")
CELL = RANDLES | {"Cs": 500.0}


def sines(frequencies_hz, duration_s, count, amplitudes_a=1.0, jitter=0.8):
    rng = np.random.default_rng(count)
    time = (np.arange(count) + rng.uniform(0, jitter, count)) * duration_s / count
    frequency = np.array(frequencies_hz)
    phasors = -1j * np.array(amplitudes_a) * np.exp(2j * np.pi * np.outer(time, frequency))
    voltage = 12.6 + (phasors @ true_impedance(CELL, frequency)).real + 0.02 * time / duration_s
    return time, rng.normal(voltage, 2e-5), rng.normal(phasors.sum(axis=1).real, 1e-3)


def spectrum_of_waveform(*record):
    return measure_recording(*record).spectrum


def error_of(spectrum):
    return max(worst_error(spectrum, true_impedance(CELL, spectrum.frequency_hz)))


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("frequencies_hz", "duration_s", "count", "amplitudes_a"),
    [
        ([0.0137], 200, 90, 1),
        ([0.1], 600, 2000, 1),
        ([0.01, 0.02, 0.05, 0.1, 0.2, 0.5], 300, 3000, [1, -1, 1, -1, 1, -1]),
        ([0.004, 0.0313, 0.27], 1000, 4000, [2, 0.5, 0.1]),
        ([0.1, 0.11], 400, 2000, 1),
        (np.geomspace(0.002, 0.5, 16), 3000, 12000, 0.3),
    ],
)
def test_summed_sines(frequencies_hz, duration_s, count, amplitudes_a, named):
    time, voltage, current = sines(frequencies_hz, duration_s, count, amplitudes_a)
    found = spectrum_of_waveform(time + 1.7e9, voltage, current - 0.3, frequencies_hz if named else None)
    assert found.frequency_hz == pytest.approx(frequencies_hz, rel=0.003)
    assert error_of(found) < 0.5


def test_one_tone_can_be_picked_out_of_several():
    found = spectrum_of_waveform(*sines([0.01, 0.02, 0.05], 230, 1000), [0.02])
    assert list(found.frequency_hz) == [0.02]
    assert error_of(found) < 0.5


@pytest.mark.parametrize("named", [None, [0.001, 0.1]])
def test_sines_one_after_another(named):
    frequencies, parts, start = [0.5, 0.1, 0.08, 0.01, 0.001], [], 0.0
    for frequency in frequencies:
        time, voltage, current = sines([frequency], 6 / frequency, 240, min(1, 300 * frequency))
        parts.append([start + time, voltage, current])
        start += 6 / frequency
    found = spectrum_of_waveform(*np.hstack(parts), named)
    assert found.frequency_hz == pytest.approx(named or frequencies[::-1], rel=0.003)
    assert error_of(found) < 0.5


@pytest.mark.parametrize(("bits", "per_bit", "low_a"), [(6, 16, -4), (5, 10.37, 0), (8, 8, -4)])
def test_a_prbs_is_recognised_whatever_its_taps(bits, per_bit, low_a):
    levels = np.append(np.tile(Prbs(bits, 2, low_a, 4, 4).levels()[::-1], 4), 0)
    edges = 5 + np.arange(len(levels)) / 2
    time = np.arange(0.25 / per_bit, edges[-1] + 5, 0.5 / per_bit)
    record = time, 12.6 + response(CELL, edges, levels, time) + 3e-4 * time, staircase(edges, levels, time)
    found = spectrum_of_waveform(*record)
    assert found.frequency_hz[0] == pytest.approx(2 / (2**bits - 1), rel=0.002)
    assert found.frequency_hz[-1] > 0.5
    assert error_of(found) < 1
    assert error_of(spectrum_of_waveform(*record, [0.2, 0.5])) < 1
    with pytest.raises(BadInput, match="this PRBS measures from"):
        spectrum_of_waveform(*record, [5])


def test_rows_out_of_order_repeated_or_unreadable_are_dropped():
    time, voltage, current = (np.append(each, each[:50])[::-1].copy() for each in sines([0.1], 60, 600))
    voltage[100], current[200], time[300] = np.nan, 9.91e37, np.nan
    assert error_of(spectrum_of_waveform(time, voltage, current)) < 0.5


@pytest.mark.parametrize(
    ("frequencies_hz", "message"),
    [
        ([0.23], "no tone at 0.23"),
        ([50], "can show"),
        ([1e-4], "can show"),
        ([0], "positive"),
        ([np.nan], "positive"),
    ],
)
def test_frequencies_that_were_not_measured_are_refused(frequencies_hz, message):
    with pytest.raises(BadInput, match=message):
        spectrum_of_waveform(*sines([0.1], 60, 600), frequencies_hz)


def test_records_with_no_excitation_are_refused():
    rng, time = np.random.default_rng(0), np.arange(500.0)
    voltage = rng.normal(12.6, 1e-3, 500)
    pulse, spike = (abs(time - 250) < 100) * 3.0, (time == 9) * 1.0
    for current in (0 * time, rng.normal(3, 0.01, 500), time / 100, (time > 250) * 3.0, pulse, spike):
        with pytest.raises(BadInput):
            spectrum_of_waveform(time, voltage, current)
    with pytest.raises(BadInput, match="there are 0"):
        spectrum_of_waveform([], [], [])


def test_random_damage_gives_a_spectrum_or_a_message():
    rng, outcomes = np.random.default_rng(0), set()
    square = np.repeat(np.tile(Prbs(4, 1, -1, 1, 4).levels(), 4), 4)
    records = np.array(sines([0.1, 0.3], 60, 240)), np.array([np.arange(240), 12 + square / 100, square])
    for trial in range(200):
        record, at = records[trial % 2][:, : rng.choice([14, 60, 240, 240])].copy(), rng.integers(14)
        record[rng.integers(3), at * 9 : at * 9 + rng.choice([1, 10, 500])] = rng.choice([0, np.nan, 1e8, -3])
        try:
            assert np.isfinite(spectrum_of_waveform(*record).impedance_ohm).all()
            outcomes.add("spectrum")
        except BadInput:
            outcomes.add("message")
    assert outcomes == {"spectrum", "message"}


ARC = RANDLES | {"Rt": 0.01, "Cs": 4.5, "Cb": 1e9}


def columns(capture):
    return capture.time_s, capture.voltage_v, capture.current_a


def errors(spectrum):
    return abs(spectrum.impedance_ohm / true_impedance(ARC, spectrum.frequency_hz) - 1)


def assert_right_or_marked(spectrum):
    assert ((errors(spectrum) < 0.02) | (spectrum.coherence < 0.9)).all()


@pytest.mark.parametrize("volts", [0.001, 0.01])
@pytest.mark.parametrize(
    ("clock_hz", "hum_hz"),
    [(1250, 60), (1250, 50), (1050, 50), (500, 49.9), (250, 60.05), (125, 50), (1250, 180)],
)
def test_hum_is_named_and_removed_or_its_point_left_out(clock_hz, hum_hz, volts):
    clean = measure_recording(*columns(steady_prbs(clock_hz, ARC)))
    assert (clean.flags, "mains_hz" in clean.values) == ((), False)
    found = measure_recording(*columns(steady_prbs(clock_hz, ARC, hum=(hum_hz, volts))))
    assert errors(found.spectrum).max() < 0.01
    assert np.sum(found.spectrum.coherence > 0.9) >= len(clean.spectrum.coherence) - len(found.flags)
    assert set(found.flags) <= {"hum"}
    assert found.values["mains_hz"] == (50 if hum_hz < 55 else 60)
    assert found.values["hum_v"] == pytest.approx(volts, rel=0.1)


@pytest.mark.parametrize("bend", [lambda v: v.clip(max=12.64), lambda v: v + (v - 12.6).clip(0)])
def test_a_voltage_that_is_not_linear_is_flagged_as_in_a_run(bend):
    time, voltage, current = columns(steady_prbs(8, ARC, bits=7))
    found = measure_recording(time, bend(voltage), current)
    assert "nonlinear" in found.flags
    assert_right_or_marked(found.spectrum)


@pytest.mark.parametrize("rest_s", [0, 3.3])
@pytest.mark.parametrize("clocks_hz", [(2, 8, 32), (32, 2, 12.5), (8, 10)])
def test_a_record_of_several_clocks_is_split_and_joined(clocks_hz, rest_s):
    bits = np.tile(Prbs(6, 1, -4, 4, 4).levels(), 4)
    levels = np.concatenate([np.append(bits, 0) for _ in clocks_hz])
    lasting = np.concatenate([np.append(np.full(len(bits), 1 / hz), rest_s + 1e-9) for hz in clocks_hz])
    edges = 1e-4 + np.append(0, np.cumsum(lasting[:-1]))
    time = np.arange(0, edges[-1], 1 / 1024)
    record = time, 12.6 + response(ARC, edges, levels, time), staircase(edges, levels, time)
    found = measure_recording(*record)
    assert found.flags == ()
    assert found.spectrum.frequency_hz[0] == pytest.approx(min(clocks_hz) / 63, rel=0.01)
    assert found.spectrum.frequency_hz[-1] > max(clocks_hz) / 4
    assert errors(found.spectrum).max() < 0.02
    assert errors(spectrum_of_waveform(*record, [0.15, 3])).max() < 0.02


def summed(tones_hz, time):
    phasors = 0.5 * np.exp(2j * np.pi * np.outer(time, tones_hz))
    voltage = 12.6 + (phasors @ true_impedance(ARC, np.array(tones_hz))).imag
    return np.random.default_rng(0).normal(voltage, 1e-4), phasors.sum(axis=1).imag


@pytest.mark.parametrize("at_s", [12.3, 31, 44.6])
def test_a_step_in_the_voltage_is_blamed_on_the_slow_tones(at_s):
    time = np.arange(12_000) / 200
    voltage, current = summed([0.1, 0.3, 1, 3, 10], time)
    assert spectrum_of_waveform(time, voltage, current).coherence.min() > 0.99
    found = spectrum_of_waveform(time, voltage + 0.02 * (time > at_s), current)
    assert_right_or_marked(found)
    assert found.coherence[0] < 0.9 < found.coherence[-1]


@pytest.mark.parametrize("volts", [0, 0.001])
def test_a_tone_on_the_mains_is_marked_if_hum_moves_it_off_the_curve(volts):
    tones, time = [1, 2, 5, 10, 20, 50, 100, 200, 400], np.arange(20_000) / 4000
    voltage, current = summed(tones, time)
    found = measure_recording(time, voltage + volts * np.sin(2 * np.pi * 50 * time + 1), current)
    assert list(found.spectrum.coherence < 0.9) == [hz == 50 and volts > 0 for hz in tones]
    assert found.flags == ("hum",) * bool(volts)
