"""The spectrum from PRBS captures: a band for each clock, and the bands joined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.spectrum import Complexes, Measurement, Spectrum
from orchestrator.model.excitation import Capture, Floats, Prbs

POINTS_PER_DECADE = 10
GRID_PER_BIT = 16  # at least
MISSING = 1 / 8  # of a period: what a recording may lack at either end
CLIPPED = 0.05  # of the step between the two levels
SCATTERED = 0.01  # rms, of the modulus
BEYOND_NOISE = 3.0


@dataclass(frozen=True, eq=False)
class Band:
    """What one clock gave, at its harmonics from f/N to f/3."""

    frequency_hz: Floats
    impedance_ohm: Complexes
    variance: Floats  # of the impedance, from noise
    coherence: Floats
    sample_s: float
    mean_voltage_v: float
    drift_v_per_s: float


def measure_prbs(captures: Sequence[Capture]) -> Measurement:
    mode, flags, bands = "bipolar", set[str](), []
    for capture in captures:
        if isinstance(shape := capture.shape, Prbs):
            mode, levels, polled = shape.mode, np.array(shape.levels()), _polled(capture, shape)
            if band := band_of(capture, levels, shape.clock_hz, shape.periods, polled, flags):
                bands.append(band)
    if not bands:
        return Measurement(mode, flags=(*flags, "no_signal"))
    bands.sort(key=lambda band: -band.frequency_hz[-1])
    slowest = bands[-1]  # it takes most of the step's time
    values = {"mean_voltage_v": slowest.mean_voltage_v, "drift_v_per_s": slowest.drift_v_per_s}
    spectrum = joined(bands)
    if _nonlinear(spectrum):
        flags.add("nonlinear")
    return Measurement(mode, spectrum, values, tuple(flags))


def _nonlinear(spectrum: Spectrum) -> bool:
    """Whether the points scatter far more than the periods differ.

    A battery that is not linear mixes the harmonics, and does so alike in every period. So coherence stays
    high, and the Kramers-Kronig check, which looks for a smooth distortion, takes the scatter for noise.
    """
    if (consistency := kramers_kronig(spectrum)) is None:
        return False
    between_periods = np.sqrt(np.mean(1 / spectrum.coherence - 1))
    return bool(consistency.noise > max(SCATTERED, BEYOND_NOISE * between_periods))


def _polled(capture: Capture, shape: Prbs) -> bool:
    """Only a DAQ has skew, and it samples evenly, many times a bit, with no thermometer."""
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

    start = _start(signals[1], np.repeat(levels, per_bit), per_bit)
    middles = signals[1, start + period + per_bit // 2 :: per_bit][: (periods - 1) * length]
    followed = _followed(middles, np.resize(levels, len(middles)))
    if not followed or np.ptp(signals[0]) == 0:
        flags.add("no_signal")
        return None
    whole = int(followed / length + MISSING)  # after the opening period
    if whole < max(periods - 1, 1):
        flags.add("cut_short")
    end = start + period + (followed - 1) * per_bit  # clear of the sequence's last edge
    first = end - whole * period
    if not whole or first < period // 4:
        return None
    strays = abs(middles[:followed] - np.resize(levels, followed)) > CLIPPED * np.ptp(levels)
    if strays.mean() > 0.03:
        flags.add("clipped")

    # A lone period is compared with the end of the opening one, or it would show no drift and no noise.
    lead = period // 4 if whole == 1 else 0
    kept = signals[:, first - lead : end]
    drift = _drift(kept, period, degree=min(2 * whole - 1, 15))
    starts = [0, lead] if lead else range(0, end - first, period)
    steady = kept - drift
    harmonics = np.arange(1, length // 3 + 1)
    spectra = np.fft.rfft([steady[:, at : at + period] for at in starts])[:, :, harmonics]
    voltage, current = spectra[:, 0], spectra[:, 1]
    if polled:  # the voltage across the resistance was a staircase too, not the line drawn between polls
        voltage = voltage + _held_resistance(voltage, current, spectra[:, 2]) * (current - spectra[:, 2])

    power = (abs(current) ** 2).sum(axis=0)
    impedance = (voltage * current.conj()).sum(axis=0) / power
    unexplained = (abs(voltage - impedance * current) ** 2).sum(axis=0)
    coherence = 1 - unexplained / (abs(voltage) ** 2).sum(axis=0)
    if not np.isfinite(impedance * coherence).all():
        flags.add("no_signal")
        return None
    noise = (unexplained + unexplained.mean()) / 2  # a few periods say little about one harmonic alone
    variance = noise / (len(starts) - 1) / power + (1e-4 * abs(impedance)) ** 2
    slope = (drift[0, -1] - drift[0, 0]) / (kept.shape[1] * step_s)
    frequency = harmonics * clock_hz / length
    return Band(frequency, impedance, variance, coherence, sample_s, kept[0, lead:].mean(), slope)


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


def _retimed(band: Band, faster: Band, resistance_ohm: float) -> Band:
    """Remove the error that comes of not knowing where the edges fall between samples.

    It grows with frequency, acts only on the part of the impedance that lags the current, and is much
    smaller in a faster clock's band. So the overlap with that band measures it.
    """
    frequency, lagging = band.frequency_hz, band.impedance_ohm - resistance_ohm
    shared = faster.frequency_hz <= frequency[-1] * 1.001
    if not shared.any():
        return band
    turn = 1j * np.pi * frequency * band.sample_s  # half a sample's delay
    errors = np.array([turn * lagging, turn * abs(lagging).mean()])
    at = faster.frequency_hz[shared]
    scale = np.sqrt(faster.variance[shared] + np.interp(at, frequency, band.variance))
    design = np.array([np.interp(at, frequency, error) for error in errors]) / scale
    excess = (np.interp(at, frequency, band.impedance_ohm) - faster.impedance_ohm[shared]) / scale
    shares = np.linalg.solve((design.conj() @ design.T).real + np.eye(2), (design.conj() @ excess).real)
    return replace(band, impedance_ohm=band.impedance_ohm - np.clip(shares, -1.5, 1.5) @ errors)


def joined(bands: list[Band]) -> Spectrum:
    """Average the harmonics of all the bands, fastest first, in bins of log frequency."""
    resistance = float(bands[0].impedance_ohm[-3:].real.mean())
    for index in range(1, len(bands)):
        bands[index] = _retimed(bands[index], bands[index - 1], resistance)
    frequency = np.concatenate([band.frequency_hz for band in bands])
    impedance = np.concatenate([band.impedance_ohm for band in bands])
    turn = np.concatenate([np.pi * band.frequency_hz * band.sample_s for band in bands])
    timing = 0.25 * turn * abs(impedance - resistance)  # what retiming may have left
    weight = 1 / (np.concatenate([band.variance for band in bands]) + timing**2)

    position = np.log10(frequency)
    _, bins = np.unique(np.ceil((position - position.max()) * POINTS_PER_DECADE - 1e-6), return_inverse=True)

    def mean(values: Floats) -> Floats:
        return np.bincount(bins, weight * values) / np.bincount(bins, weight)

    sign = np.copysign(1, resistance)  # keeps reversed leads clear of the logarithm's cut
    logarithm = np.log(sign * impedance)  # nearly straight within a bin, as the impedance is not
    averaged = mean(logarithm.real) + 1j * mean(logarithm.imag)
    # Weights vary with the noise. Frequencies must not, or two spectra could not be compared row by row.
    centre = np.bincount(bins, position) / np.bincount(bins)
    if len(centre) > 1:
        averaged += np.gradient(averaged, mean(position)) * (centre - mean(position))
    coherence = mean(np.concatenate([band.coherence for band in bands]))
    return Spectrum(10**centre, sign * np.exp(averaged), np.clip(coherence, 0, 1))
