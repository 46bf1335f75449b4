import math
from dataclasses import replace

import numpy as np
import pytest

from orchestrator.analysis.measure import measure
from orchestrator.model.excitation import Capture, Tones
from tests.analysis.batteries import polls, worst_error

SWEEP_HZ = np.array([500, 200, 100, 80, 50, 20, 10, 8, 5, 2, 1, 0.8, 0.5, 0.2, 0.1, 0.08, 0.05, 0.02]) / 1e3
SERIES_OHM, CF = 0.06, 4000.0


def cpe_capture(shape, alpha, rng, per_period=32, jitter=0.5, periods=6):
    """A resistor and a constant-phase element, whose answer to a step of current is t^α / (CF·Γ(1+α))."""
    duration_s = periods / min(shape.frequencies_hz)
    time, levels = polls(shape, duration_s, 1 / (per_period * max(shape.frequencies_hz)), rng, jitter)
    held = np.append(0.0, levels[:-1])
    since = np.maximum(time[:, None] - time, 0)
    voltage = 3.8 + SERIES_OHM * held + since**alpha @ (levels - held) / (CF * math.gamma(1 + alpha))
    voltage += rng.normal(0, 1e-5, len(time)) - 2e-8 * time
    return Capture(shape, time, voltage, held, np.full(len(time), 23.0))


def sweep(alpha, rng, frequencies_hz=SWEEP_HZ, **how):
    shapes = [Tones((f,), (min(0.1, 0.042 * 3600 * math.pi * f),)) for f in frequencies_hz]
    return [cpe_capture(shape, alpha, rng, **how) for shape in shapes]


def error_of(found, alpha):
    truth = SERIES_OHM + 1 / (CF * (2j * np.pi * found.spectrum.frequency_hz) ** alpha)
    return max(worst_error(found.spectrum, truth))


@pytest.mark.parametrize("per_period", [20, 64])
@pytest.mark.parametrize("alpha", [0.7, 0.85, 0.98])
def test_a_sweep_with_jitter_gives_the_constant_phase_element(alpha, per_period):
    found = measure("sine_sweep", sweep(alpha, np.random.default_rng(0), per_period=per_period))
    assert found.values["cpe_alpha"] == pytest.approx(alpha, abs=0.005)
    assert found.values["cpe_cf"] == pytest.approx(CF, rel=0.05)
    assert found.values["resistance_ohm"] == pytest.approx(SERIES_OHM, rel=0.01)
    assert error_of(found, alpha) < 1
    assert (found.mode, found.flags) == ("sine", ())
    assert np.array_equal(found.spectrum.frequency_hz, SWEEP_HZ[::-1])


def test_summed_tones_are_told_apart():
    shape = Tones((2e-5, 5e-5, 8e-5, 2e-4, 5e-4), (0.01, -0.01, 0.01, -0.01, 0.01))
    capture = cpe_capture(shape, 0.9, np.random.default_rng(0), per_period=12, periods=3)
    found = measure("multitone", [capture])
    assert error_of(found, 0.9) < 1
    assert found.values["cpe_alpha"] == pytest.approx(0.9, abs=0.005)
    assert found.spectrum.coherence.min() > 0.99


def test_a_current_that_was_not_held_is_not_corrected():
    time, z = np.linspace(0, 600, 100), 0.05 - 0.03j
    phasor = -0.1j * np.exp(2j * np.pi * 0.01 * time)
    found = measure(
        "sine_sweep", [Capture(Tones((0.01,), (0.1,)), time, 3.8 + (z * phasor).real, phasor.real)]
    )
    assert found.spectrum.impedance_ohm == pytest.approx([z])
    assert "cpe_alpha" not in found.values


@pytest.mark.parametrize(
    ("volts", "kelvin", "flags"), [(0.14, 3.9, ()), (0.16, 0, ("disturbed",)), (0, 4.1, ("disturbed",))]
)
def test_a_sweep_is_disturbed_by_150_millivolts_or_4_kelvin(volts, kelvin, flags):
    *before, last = sweep(0.9, np.random.default_rng(0), SWEEP_HZ[:3])
    moved = replace(last, voltage_v=last.voltage_v + volts, battery_degc=last.battery_degc + kelvin)
    assert measure("sine_sweep", [*before, moved]).flags == flags


def test_a_tone_cut_short_is_left_out_until_it_is_taken_again():
    rng = np.random.default_rng(0)
    first, second = sweep(0.9, rng, [0.1, 0.01])
    brief = cpe_capture(second.shape, 0.9, rng, periods=0.6)
    found = measure("sine_sweep", [first, brief])
    assert (list(found.spectrum.frequency_hz), found.flags) == ([0.1], ("cut_short",))
    found = measure("sine_sweep", [first, brief, second])
    assert (list(found.spectrum.frequency_hz), found.flags) == ([0.01, 0.1], ())


def test_a_sine_with_its_top_cut_off_is_clipped():
    (capture,) = sweep(0.9, np.random.default_rng(0), [0.1])
    assert measure("sine_sweep", [replace(capture, current_a=capture.current_a.clip(max=0.06))]).flags == (
        "clipped",
    )
