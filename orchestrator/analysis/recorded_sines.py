"""Sines in a recording from elsewhere, one after another or summed, found from the current alone.

A record is three rows: time, voltage and current.
"""

from itertools import pairwise

import numpy as np

from orchestrator.analysis.spectrum import Spectrum
from orchestrator.analysis.waveform import Sines, coherence, crossings, fit_sines, tone_errors
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats

FEWEST_SAMPLES = 12
MAX_TONES = 64
MAX_WORK = 20_000_000  # samples times tones
NO_EXCITATION = (
    "the current holds no sine, sum of sines or repeated PRBS that can be recognised; "
    "record two periods or more, or name the frequencies"
)


def of_sweep(record: Floats, wanted: Floats) -> Spectrum | None:
    """Sines one after another: runs of cycles of one length, each of which a single sine explains."""
    time, _, current = record
    edges, rises = crossings(current)
    starts = edges[rises]
    cycles = np.diff(time[starts])
    slack = 0.04 * cycles + 1.5 * (time[starts] - time[starts - 1])[1:]
    breaks = [0, *(1 + np.flatnonzero(abs(np.diff(cycles)) > slack[1:])), len(cycles)]
    tones: dict[float, Floats] = {}
    for first, last in pairwise(breaks):
        first += last - first > 2  # the opening transient
        if last - first >= 2 and (part := record[:, starts[first] : starts[last]]).shape[1] >= FEWEST_SAMPLES:
            frequency = _refined(part, np.array([1 / cycles[first:last].mean()]))
            if _fitted(part, frequency).residual[1].var() < 0.02 * part[2].var():
                tones[float(frequency[0])] = part
    found = np.array(sorted(tones))
    if len(found) < 2 or found[-1] < 1.05 * found[0]:
        return None
    chosen = wanted if len(wanted) else found
    nearest = found[abs(np.log(found / chosen[:, None])).argmin(axis=1)]
    if len(absent := chosen[abs(nearest / chosen - 1) > 0.03]):
        listed = ", ".join(f"{each:.3g}" for each in found)
        raise BadInput(f"the sweep has no tone at {absent[0]:g} Hz; it has {listed} Hz")
    points = [of_sum(tones[tone], np.array([tone])) for tone in nearest]
    impedance = np.concatenate([point.impedance_ohm for point in points])
    return Spectrum(chosen, impedance, np.concatenate([point.coherence for point in points]))


def active(record: Floats) -> Floats:
    """Without any steady current before and after the excitation."""
    current = record[2]
    first, last = (
        np.argmax(abs(each - each[0]) > 0.1 * np.ptp(current)) for each in (current, current[::-1])
    )
    long = len(current) // 10  # a shorter lull may be part of a sine
    return record[:, first if first > long else 0 : len(current) - (last if last > long else 0)]


def of_sum(record: Floats, wanted: Floats) -> Spectrum:
    time, _, current = record
    if len(time) < FEWEST_SAMPLES:
        raise BadInput(NO_EXCITATION)
    span, excited = np.ptp(time), _excited(record)
    slowest, fastest = 0.95 / span, 0.5 / np.median(np.diff(time))
    if len(outside := wanted[(wanted < slowest) | (wanted >= fastest)]):
        raise BadInput(
            f"this recording can show {slowest:.3g} to {fastest:.3g} Hz, and not {outside[0]:g} Hz"
        )
    if len(close := wanted[1:][np.diff(wanted) * span < 0.5]):
        raise BadInput(f"the recording is too short to tell {close[0]:g} Hz from the frequency below it")
    # Tones that were not asked for are fitted too, or they would leak into those that were.
    others = excited[(abs(excited[:, None] - wanted) * span > 0.75).all(axis=1)]
    frequency = np.append(wanted, others)
    if not 0 < 2 * len(frequency) < len(time) - 4:
        raise BadInput(NO_EXCITATION)
    fitted = _fitted(record, frequency)
    if not len(wanted) and fitted.residual[1].var() > 0.2 * np.var(current - fitted.baseline[1]):
        raise BadInput(NO_EXCITATION)
    voltage, amplitude = fitted.phasors[:, : len(wanted) or None]
    floor = max(8 * fitted.residual[1].std() / np.sqrt(len(time)), 0.005 * current.std())
    if len(wanted) and len(absent := wanted[abs(amplitude) < floor]):
        raise BadInput(
            f"the current has no tone at {absent[0]:g} Hz; leave the frequencies out to have them found"
        )
    quality = coherence(tone_errors(time, fitted, frequency, _taper(time))[: len(voltage)])
    return Spectrum(frequency[: len(voltage)], voltage / amplitude, quality)


def _fitted(record: Floats, frequency_hz: Floats) -> Sines:
    time = record[0]
    if len(time) * len(frequency_hz) > MAX_WORK:
        raise BadInput(f"samples times tones may be {MAX_WORK:,} at most; thin or shorten the recording")
    return fit_sines(time, record[1:], frequency_hz, _taper(time))


def _taper(time: Floats) -> Floats:
    """Weights that keep the opening transient out, and even out the sampling."""
    gap = np.gradient(time)
    return np.asarray(
        np.sin(np.pi * (time - time[0]) / np.ptp(time)) ** 2 * np.minimum(gap, 5 * np.median(gap))
    )


def _excited(record: Floats) -> Floats:
    """The tones in the current: the strongest peaks first, then those that they were hiding."""
    time, _, current = record
    span, count = np.ptp(time), len(time)
    axis = np.fft.rfftfreq(8 * count, span / (count - 1))
    found, left = np.empty(0), current - np.polynomial.Polynomial.fit(time, current, 1)(time)
    for _ in range(4):
        even = np.interp(np.linspace(time[0], time[-1], count), time, left)
        amplitude = 4 / count * abs(np.fft.rfft(even * np.hanning(count), 8 * count))
        floor = max(0.2 * amplitude.max(), 0.02 * current.std(), 6 * np.median(amplitude))
        peaks = axis[1:-1][(amplitude[1:-1] > np.maximum(amplitude[:-2], amplitude[2:]).clip(floor))]
        peaks = peaks[(peaks * span > 1.5) & (abs(peaks[:, None] - found) * span > 0.75).all(axis=1)]
        if not len(peaks) or len(found) + len(peaks) > min(MAX_TONES, count // 4):
            break
        found = _refined(record, np.sort(np.append(found, peaks)))
        left = _fitted(record, found).residual[1]
    return np.asarray(found[found * span > 1.4])


def _refined(record: Floats, frequency_hz: Floats) -> Floats:
    """Move each frequency by the rate at which its phase slips in the current."""
    time = record[0]
    span, middle = np.ptp(time), (time[0] + time[-1]) / 2
    for _ in range(4):
        fitted = _fitted(record, frequency_hz)
        turning = 2j * np.pi * fitted.phasors[1][:, None] * np.exp(2j * np.pi * np.outer(frequency_hz, time))
        slopes = turning.real * (time - middle)
        slip = np.linalg.lstsq(slopes @ slopes.T, slopes @ fitted.residual[1], rcond=1e-10)[0]
        frequency_hz = frequency_hz + np.clip(slip, -0.2 / span, 0.2 / span)
    return np.sort(frequency_hz)
