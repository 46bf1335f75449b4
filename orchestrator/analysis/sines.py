"""The spectrum from sine currents played by the loop's polls, one at a time or summed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.spectrum import Measurement, Spectrum
from orchestrator.analysis.waveform import coherence, fit_sines, settled, tone_errors
from orchestrator.model.excitation import Capture, Floats, Tones

DISTURBED_K = 4.0
DISTURBED_V = 0.150
CPE_REFERENCE_HZ = 50e-6


@dataclass(frozen=True)
class Tone:
    """The impedance is `smooth + R * stepped`, where R is the part of it that settles between two polls."""

    frequency_hz: float
    smooth: complex
    stepped: complex
    hold_s: float
    coherence: float


def measure_sines(captures: Sequence[Capture]) -> Measurement:
    flags, tones, baselines = set[str](), list[Tone](), []
    for capture in captures:
        if isinstance(capture.shape, Tones) and (found := _tones(capture, capture.shape, flags)):
            tones += found[0]
            baselines.append(found[1])
    if not tones:
        return Measurement("sine", flags=(*flags, "no_signal"))

    degc = np.concatenate([[], *(each.battery_degc for each in captures if each.battery_degc is not None)])
    degc, baseline = degc[np.isfinite(degc)], np.concatenate(baselines, axis=1)
    if np.ptp(baseline[1]) > DISTURBED_V or (len(degc) and np.ptp(degc) > DISTURBED_K):
        flags.add("disturbed")
    time, voltage = max(baselines, key=lambda each: np.ptp(each[0]))
    values = {"mean_voltage_v": voltage.mean(), "drift_v_per_s": (voltage[-1] - voltage[0]) / np.ptp(time)}
    spectrum = _spectrum(tones)
    return Measurement("sine", spectrum, values | constant_phase(spectrum), tuple(flags))


def constant_phase(spectrum: Spectrum) -> dict[str, float]:
    """α and CF of Z = 1/(CF·(jω)^α) at the low end; nothing if the low end is not capacitive.

    Both come from the imaginary part, which a series resistance does not bend as it does the modulus.
    """
    frequency, reactance = spectrum.frequency_hz[:3], -spectrum.impedance_ohm.imag[:3]
    if len(frequency) < 3 or (reactance <= 0).any():
        return {}
    alpha = -np.polyfit(np.log(frequency), np.log(reactance), 1)[0]
    if not 0 < alpha < 1.2:
        return {}
    at = np.argmin(abs(np.log(frequency / CPE_REFERENCE_HZ)))
    cf = np.sin(alpha * np.pi / 2) / (reactance[at] * (2 * np.pi * frequency[at]) ** alpha)
    return {"cpe_alpha": float(alpha), "cpe_cf": float(cf)}


def _tones(capture: Capture, shape: Tones, flags: set[str]) -> tuple[list[Tone], Floats] | None:
    """The tones, and rows of time and mean voltage. Adds to `flags` whatever is wrong with the capture."""
    time = capture.time_s
    frequency, asked = np.array(shape.frequencies_hz), -1j * np.array(shape.amplitudes_a)
    span = np.ptp(time) if len(time) else 0.0
    resolved = (frequency * span > 0.9) & (2 * frequency * span < len(time))
    if not resolved.all():
        flags.add("cut_short")
    frequency, asked = frequency[resolved], asked[resolved]
    first = max(1, settled(time, frequency.min())) if len(frequency) else len(time)
    if len(time) - first < 2 * len(frequency) + 5:
        flags.add("cut_short")
        return None
    gap, time = np.diff(time)[first - 1 :], time[first:]
    signals = np.array([capture.voltage_v[first:], capture.current_a[first:]])
    fitted = fit_sines(time, signals, frequency)
    voltage, current = fitted.phasors
    flowed = (abs(current) > 0.01 * abs(asked)) & (np.ptp(signals[0]) > 0)
    flowed &= abs(current) > 8 * fitted.residual[1].std() / np.sqrt(len(time))
    if not flowed.all():
        flags.add("no_signal")
    if not flowed.any():
        return None
    if (abs(current) < 0.95 * abs(asked))[flowed].any():
        flags.add("clipped")

    # A sample shows the level written a poll before, so its lag behind the shape says how long levels held.
    omega = 2 * np.pi * frequency
    lag_s = -np.average(
        np.angle(current / asked)[flowed] / omega[flowed], weights=abs(omega * current)[flowed] ** 2
    )
    hold = gap * np.clip(lag_s / gap.mean(), 0, 1)
    rounding = np.sinc(frequency * hold.mean())
    staircase = rounding * fit_sines(time - hold / 2, signals[1:], frequency, gap).phasors[0]
    smooth, stepped = rounding**2 * voltage / staircase, 1 - rounding**2 * current / staircase
    quality = coherence(tone_errors(time, fitted, frequency, np.ones(len(time))))
    tones = [
        Tone(frequency[k], smooth[k], stepped[k], hold.mean(), quality[k]) for k in np.flatnonzero(flowed)
    ]
    return tones, np.array([time, fitted.baseline[0]])


def _spectrum(tones: list[Tone]) -> Spectrum:
    """R is taken as the real part at half the polling rate, or as near to that as the sweep reaches."""
    tones = sorted({tone.frequency_hz: tone for tone in tones}.values(), key=lambda tone: tone.frequency_hz)
    frequency = np.array([tone.frequency_hz for tone in tones])
    smooth, stepped = np.array([(tone.smooth, tone.stepped) for tone in tones]).T
    real = smooth.real / (1 - stepped.real)
    half_rate = np.array([0.5 / max(tone.hold_s, 1e-9) for tone in tones])
    resistance = np.interp(np.log(half_rate), np.log(frequency), real)
    return Spectrum(frequency, smooth + resistance * stepped, np.array([tone.coherence for tone in tones]))
