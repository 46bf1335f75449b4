"""The impedance at the harmonics of a pseudo-random binary sequence (PRBS), for each of its clocks."""

from collections.abc import Sequence

import numpy as np

from orchestrator.analysis.bands import Band, measurement_of
from orchestrator.analysis.hum import find_hum
from orchestrator.analysis.spectrum import Complexes, Measurement
from orchestrator.model.excitation import Capture, Floats, Prbs

GRID_PER_BIT = 16  # at least
MISSING = 1 / 8  # of a period: what a recording may lack at either end
CLIPPED = 0.05  # of the step between the two levels


def measure_prbs(captures: Sequence[Capture]) -> Measurement:
    mode, flags, bands = "bipolar", set[str](), []
    for capture in captures:
        if isinstance(shape := capture.shape, Prbs):
            mode, levels, polled = shape.mode, np.array(shape.levels()), _polled(capture, shape)
            if band := band_of(capture, levels, shape.clock_hz, shape.periods, polled, flags):
                bands.append(band)
    return measurement_of(mode, bands, flags)


def _polled(capture: Capture, shape: Prbs) -> bool:
    """Whether the loop's polls made the capture. A DAQ samples evenly and often, and reads no thermometer."""
    gaps = np.diff(capture.time_s)
    if capture.skew_s or not len(gaps):
        return False
    sparse = gaps.mean() * shape.clock_hz > 0.13
    return bool(capture.battery_degc is not None or sparse or np.ptp(gaps) > 0.01 * gaps.mean())


def band_of(
    capture: Capture, levels: Floats, clock_hz: float, periods: int, polled: bool, flags: set[str]
) -> Band | None:
    """`levels` is the current of each bit of a period. Adds to `flags` what is wrong with the capture."""
    time, length = capture.time_s, len(levels)
    bits_recorded = (time[-1] - time[0]) * clock_hz if len(time) else 0.0
    if bits_recorded < 1.5 * length or len(time) < 0.75 * bits_recorded:
        flags.add("cut_short")
        return None
    sample_s = float(np.median(np.diff(time)))
    per_bit = max(GRID_PER_BIT, round(len(time) / bits_recorded))
    period, step_s = length * per_bit, 1 / (clock_hz * per_bit)
    signals = _on_grid(capture, time[0] + step_s * np.arange(int(bits_recorded * per_bit) + 1), polled)

    if (usable := _whole_periods(signals, levels, per_bit, periods, flags)) is None:
        return None
    first, end = usable
    whole = (end - first) // period

    # A lone period is compared with the end of the opening one, or it would show no drift and no noise.
    lead = period // 4 if whole == 1 else 0
    kept = signals[:, first - lead : end]
    hum = None if polled or capture.hum_free else find_hum(kept[:, lead:], step_s, sample_s, whole, length)
    if hum:
        kept[0] -= hum.voltage(step_s * np.arange(-lead, end - first, dtype=np.float64))
    drift = _drift(kept, period, degree=min(2 * whole - 1, 15))
    starts = [0, lead] if lead else range(0, end - first, period)
    steady = kept - drift
    harmonics = np.arange(1, length // 3 + 1)
    spectra = np.fft.rfft([steady[:, at : at + period] for at in starts])[:, :, harmonics]
    voltage, current = spectra[:, 0], spectra[:, 1]
    if polled:  # the voltage across the resistance was a staircase too, not the line drawn between polls
        voltage = voltage + _held_resistance(voltage, current, spectra[:, 2]) * (current - spectra[:, 2])

    impedance, variance, coherence = _averaged(voltage, current)
    if not np.isfinite(impedance * coherence).all():
        flags.add("no_signal")
        return None
    slope = (drift[0, -1] - drift[0, 0]) / (kept.shape[1] * step_s)
    frequency = harmonics * clock_hz / length
    return Band(frequency, impedance, variance, coherence, sample_s, kept[0, lead:].mean(), slope, hum)


def _whole_periods(
    signals: Floats, levels: Floats, per_bit: int, periods: int, flags: set[str]
) -> tuple[int, int] | None:
    """Where the whole periods after the opening one begin and end. Adds to `flags` what is wrong."""
    length, period = len(levels), len(levels) * per_bit
    start = _start(signals[1], np.repeat(levels, per_bit), per_bit)
    middles = signals[1, start + period + per_bit // 2 :: per_bit][: (periods - 1) * length]
    followed = _followed(middles, np.resize(levels, len(middles)))
    if not followed or np.ptp(signals[0]) == 0:
        flags.add("no_signal")
        return None
    whole = int(followed / length + MISSING)
    if whole < max(periods - 1, 1):
        flags.add("cut_short")
    end = start + period + (followed - 1) * per_bit  # clear of the sequence's last edge
    first = end - whole * period
    if not whole or first < period // 4:
        return None
    strays = abs(middles[:followed] - np.resize(levels, followed)) > CLIPPED * np.ptp(levels)
    if strays.mean() > 0.03:
        flags.add("clipped")
    return first, end


def _averaged(voltage: Complexes, current: Complexes) -> tuple[Complexes, Floats, Floats]:
    """The impedance, its variance and the coherence, from a row of harmonics for each period."""
    power = (abs(current) ** 2).sum(axis=0)
    impedance = (voltage * current.conj()).sum(axis=0) / power
    unexplained = (abs(voltage - impedance * current) ** 2).sum(axis=0)
    noise = (unexplained + unexplained.mean()) / 2  # a few periods say little about one harmonic alone
    variance = noise / (len(voltage) - 1) / power + (1e-4 * abs(impedance)) ** 2
    return impedance, variance, 1 - unexplained / (abs(voltage) ** 2).sum(axis=0)


def _on_grid(capture: Capture, grid: Floats, polled: bool) -> Floats:
    """Rows of voltage and current; for polls, also the current interpolated as the voltage is."""
    time, voltage, current = capture.time_s, capture.voltage_v, capture.current_a
    if not polled:
        return np.array([np.interp(grid, time, voltage), np.interp(grid, time, _deskewed(capture))])
    charge = np.cumsum(current * np.diff(time, prepend=time[0]))  # each level held since the poll before
    step_s = grid[1] - grid[0]
    staircase = np.diff(np.interp(np.append(grid, grid[-1] + step_s) - step_s / 2, time, charge)) / step_s
    return np.array([np.interp(grid, time, voltage), staircase, np.interp(grid, time, current)])


def _deskewed(capture: Capture) -> Floats:
    """The current at the instants when the voltage was sampled."""
    time, voltage, current = capture.time_s, capture.voltage_v, capture.current_a
    if capture.skew_s == 0:
        return current
    aligned: Floats = np.interp(time, time + capture.skew_s, current)
    # An edge between two samples cannot be interpolated, but the voltage shows which side it was on.
    edges = 4 + np.flatnonzero(abs(np.diff(current[3:-1])) > 0.9 * np.ptp(current))
    if len(edges) and capture.skew_s > 0:
        before = voltage[edges - 1]
        slope = (before - voltage[edges - 4]) / 3
        seen = (voltage[edges] - before - slope) / (voltage[edges + 1] - before - 2 * slope)
        share = np.clip(np.nan_to_num(seen), 0, 1)
        aligned[edges] = current[edges - 1] + share * (current[edges] - current[edges - 1])
    return aligned


def _start(current: Floats, pattern: Floats, per_bit: int) -> int:
    """Where one period of the pattern first matches the current; negative if the recording began late."""
    margin = int(MISSING * len(pattern))
    padded = np.pad(current - current.mean(), margin)
    size = 1 << len(padded).bit_length()
    match = np.fft.irfft(np.fft.rfft(padded, size) * np.fft.rfft(pattern - pattern.mean(), size).conj())
    match = match[: len(padded) - len(pattern) + 1]
    rise = int(np.argmax(match >= 0.7 * match.max()))
    return rise + int(np.argmax(match[rise : rise + per_bit])) - margin


def _followed(measured: Floats, asked: Floats) -> int:
    """For how many bits the current follows the sequence. Edges are compared, as a ceiling bends levels."""
    edges = np.flatnonzero(np.diff(asked))
    if not len(edges):
        return 0
    steps = np.diff(measured)[edges] / np.diff(asked)[edges]
    seen = steps > max(0.1 * np.quantile(steps, 0.9), 1e-3)
    last = int(np.argmax(np.cumsum(np.where(seen, 1, -3))))
    if last < 2:
        return 0
    if steps[last] < 0.75 * steps[last - 1]:  # a fall to zero, as the sequence stopped
        last -= 1
    run = measured[edges[last] + 1 : np.append(edges + 1, len(asked))[last + 1]]
    held = abs(run - run[0]) < 0.25 * abs(run[0] - measured[edges[last]])
    return int(edges[last] + 1 + np.cumprod(held).sum())


def _drift(signals: Floats, period: int, degree: int) -> Floats:
    """The polynomial in each row that best explains how one period differs from the one before."""
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, signals.shape[1]), degree).T[1:]
    change = basis[:, period:] - basis[:, :-period]
    weights = np.linalg.solve(change @ change.T, change @ (signals[:, period:] - signals[:, :-period]).T)
    return np.asarray(weights.T @ basis)


def _held_resistance(voltage: Complexes, staircase: Complexes, drawn: Complexes) -> float:
    """The part of the impedance that steps with the current.

    Polls cannot see it settle, so it is taken as the real part at the top of the band.
    """
    top = np.s_[:, -max(1, voltage.shape[1] // 4) :]
    reference = staircase[top].conj()
    return float((voltage[top] * reference).sum().real / (drawn[top] * reference).sum().real)
