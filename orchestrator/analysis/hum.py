"""Mains hum in a recording: found, named and removed.

Hum near a harmonic of the sequence is nearly alike in every period, so comparing periods does not show it.
But a battery's impedance is smooth from one harmonic to the next, and hum is not. So the voltage is fitted
as a chain of RC pairs driven by the measured current, plus drift, plus sines at multiples of the mains.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orchestrator.analysis.kramers_kronig import rc_chain
from orchestrator.analysis.spectrum import Complexes, Spectrum
from orchestrator.model.excitation import Floats

MAINS_HZ = (50.0, 60.0)
WANDER_HZ = 0.5
ALIASED_WANDER_HZ = 0.05  # a wider search would take anything in a slow clock's band for hum
MULTIPLES = np.arange(1, 16)
ALIASED_MULTIPLES = 3
WATCHED = 0.6  # of the clock: the band ends at a third, and hum just above it still leaks in
FEWEST_HARMONICS = 8
FEWEST_TONES = 7
SIGNIFICANT = 6.0  # standard errors
STANDS_OUT = 3.5  # times the median bin, which is about four standard errors
HARMFUL = 0.003  # of the battery's answer at the nearest harmonic
SPOILING = 0.01
INSEPARABLE = 0.25  # cycles by which hum and a harmonic drift apart in the whole record


@dataclass(frozen=True, eq=False)
class Hum:
    mains_hz: float  # 50 or 60
    frequency_hz: Floats  # of each sine, as the samples show it
    phasor_v: Complexes
    spoiled: NDArray[np.intp]  # the harmonics that lie on a sine, and so were not really measured

    @property
    def peak_v(self) -> float:
        return float(abs(self.phasor_v).max())

    def voltage(self, time_s: Floats) -> Floats:
        sines = zip(self.frequency_hz, self.phasor_v, strict=True)
        return np.asarray(sum((phasor * np.exp(2j * np.pi * hz * time_s)).real for hz, phasor in sines))


def find_hum(signals: Floats, step_s: float, sample_s: float, periods: int, bits: int) -> Hum | None:
    """`signals` is the voltage and current of whole periods of `bits` bits, a column every `step_s` from 0.

    `sample_s` is the spacing of the samples that they were drawn from. None if no hum does any harm.
    """
    harmonics = int(WATCHED * bits)
    top_hz = harmonics * periods / (signals.shape[1] * step_s)
    candidates = [(mains, _multiples(mains, sample_s, top_hz)) for mains in MAINS_HZ]
    candidates = [(mains, multiples[: harmonics // 3]) for mains, multiples in candidates if len(multiples)]
    if harmonics < FEWEST_HARMONICS or not candidates:
        return None
    record = _Record(signals, step_s, sample_s, periods, harmonics)
    if record.is_clean():
        return None
    found = [each for mains, multiples in candidates if (each := record.hum(mains, multiples))]
    return min(found, key=lambda each: record.fit(each.frequency_hz)[2], default=None)


def near_mains(frequency_hz: Floats) -> NDArray[np.bool_]:
    """Which frequencies lie on 50 or 60 Hz, or on one of their first multiples."""
    ratio = frequency_hz[:, None] / np.outer(MAINS_HZ, MULTIPLES[:5]).ravel()
    return np.asarray((abs(ratio - 1) < 0.02).any(axis=1))


def tones_on_hum(spectrum: Spectrum) -> NDArray[np.bool_]:
    """Which tones lie on the mains and off the curve through the others. Few tones give no curve."""
    hz, spoiled = spectrum.frequency_hz, np.zeros(len(spectrum.frequency_hz), dtype=bool)
    while len(suspects := np.flatnonzero(near_mains(hz) & ~spoiled)) and np.sum(~spoiled) >= FEWEST_TONES:
        misses = {at: _misses(spectrum, ~spoiled & (np.arange(len(hz)) != at)) for at in suspects}
        worst = min(misses, key=lambda at: misses[at][1])  # the others agree best without it
        miss, usual = misses[worst]
        if miss[worst] < max(1.5 * SPOILING, SIGNIFICANT * usual):
            break
        spoiled[worst] = True
    return spoiled


def _misses(spectrum: Spectrum, used: NDArray[np.bool_]) -> tuple[Floats, float]:
    """How far each point lies from a smooth curve through the `used` ones, and the rms of that for those."""
    hz, count = spectrum.frequency_hz, int(used.sum())
    chain = rc_chain(hz, hz.min(), hz.max(), most=count) / spectrum.impedance_ohm[:, None]
    chain /= np.linalg.norm(chain, axis=0)
    weights = np.linalg.lstsq(_real(chain[used]), np.repeat([1.0, 0.0], count), rcond=1e-6)[0]
    miss = abs(chain @ weights - 1)
    return miss, float(np.sqrt(np.mean(miss[used] ** 2)))


def _aliased(true_hz: ArrayLike, sample_s: float) -> Floats:
    frequency_hz = np.asarray(true_hz)
    return np.asarray(abs(frequency_hz - np.round(frequency_hz * sample_s) / sample_s))


def _multiples(mains_hz: float, sample_s: float, top_hz: float) -> NDArray[np.int64]:
    """Those multiples of the mains that appear below `top_hz`."""
    hz = mains_hz * MULTIPLES
    appears_hz = _aliased(hz, sample_s)
    unlike_drift = appears_hz > 2 * ALIASED_WANDER_HZ * MULTIPLES
    counted = (hz * sample_s < 0.5) | ((MULTIPLES <= ALIASED_MULTIPLES) & unlike_drift)
    return MULTIPLES[counted & (appears_hz < top_hz)]


class _Record:
    """The low frequencies of a record, less what drift and a smooth impedance explain."""

    def __init__(self, signals: Floats, step_s: float, sample_s: float, periods: int, harmonics: int) -> None:
        self.count, self.sample_s, self.periods = signals.shape[1], sample_s, periods
        self.span_s = self.count * step_s
        self.bins = np.arange(1, harmonics * periods + 1)
        self.on_harmonic = self.bins % periods == 0
        self.voltage, current = np.fft.rfft(signals)[:, self.bins] * 2 / self.count
        hz = self.bins / self.span_s
        battery = rc_chain(hz, hz[periods - 1], hz[-1], most=harmonics // 2) * current[:, None]
        drift = (1j / self.bins[:, None]) ** np.arange(1, 4)  # what a cubic puts in each bin
        explained = _real(np.hstack([battery, drift]))
        self.basis = np.linalg.qr(explained / np.linalg.norm(explained, axis=0))[0]
        self.left = self._unexplained(self.voltage[:, None])[:, 0]

    def is_clean(self) -> bool:
        """Whether no bin stands out from the noise. Then the search for hum, which is slow, is skipped."""
        left = np.hypot(*self.left.reshape(2, -1))
        return bool(left.max() < STANDS_OUT * np.median(left))

    def _unexplained(self, columns: Complexes) -> Floats:
        stacked = _real(columns)
        return np.asarray(stacked - self.basis @ (self.basis.T @ stacked))

    def _leakage(self, cycles: Floats) -> Complexes:
        """What a complex tone of this many cycles in the record puts in each bin."""
        apart = cycles - self.bins[:, None]
        turn = np.exp(1j * np.pi * apart * (1 - 1 / self.count))
        return np.asarray(turn * np.sinc(apart) / np.sinc(apart / self.count))

    def fit(self, frequency_hz: Floats) -> tuple[Complexes, Floats, float]:
        """The phasor of each sine, its standard error, and the sum of the squares that are left."""
        up, down = self._leakage(frequency_hz * self.span_s), self._leakage(-frequency_hz * self.span_s)
        design = self._unexplained(np.hstack([up + down, 1j * (up - down)]))
        inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1]))
        parts = inverse @ (design.T @ self.left)
        squares = (self.left - design @ parts) ** 2
        # A battery that is not linear scatters at the harmonics alone, so the noise is judged from those.
        at_harmonics = squares[np.tile(self.on_harmonic, 2)]
        freedom = max(len(at_harmonics) - self.basis.shape[1] - len(parts), 2)
        variance = at_harmonics.sum() / freedom * inverse.diagonal().reshape(2, -1).mean(axis=0)
        real, imaginary = parts.reshape(2, -1)
        return real + 1j * imaginary, np.sqrt(variance), float(squares.sum())

    def hum(self, mains_hz: float, multiples: NDArray[np.int64]) -> Hum | None:
        frequency = _aliased(self._exact_hz(mains_hz, multiples) * multiples, self.sample_s)
        phasor, error, left = self.fit(frequency)
        position = frequency * self.span_s / self.periods  # in harmonics
        answers = abs(self.voltage[self.on_harmonic])
        nearest = np.round(position).clip(1, len(answers)).astype(np.intp)
        share = abs(phasor) / answers[nearest - 1]
        real = (abs(phasor) > SIGNIFICANT * error) & (share > HARMFUL)
        if (
            left > self.left @ self.left / 2
        ):  # an alias can fall anywhere, so it must explain most of the misfit
            real &= mains_hz * multiples * self.sample_s < 0.5
        if not real.any():
            return None
        spoils = real & (share > SPOILING) & (abs(position - nearest) * self.periods < INSEPARABLE)
        return Hum(mains_hz, frequency[real], self.fit(frequency[real])[0], nearest[spoils])

    def _exact_hz(self, mains_hz: float, multiples: NDArray[np.int64]) -> float:
        """The frequency of the mains: roughly from the strongest bins, then by least squares."""
        from scipy.optimize import minimize_scalar  # it takes 30 MB, and a recording without hum needs none

        wander = WANDER_HZ if mains_hz * self.sample_s < 0.5 else ALIASED_WANDER_HZ
        width = min(1 / self.span_s / multiples[-1], wander)
        tried = mains_hz + np.linspace(-wander, wander, min(int(8 * wander / width) | 1, 20_001))
        power = (self.left.reshape(2, -1) ** 2).sum(axis=0)
        cycles = _aliased(np.outer(tried, multiples), self.sample_s) * self.span_s
        rough = tried[np.argmax(np.interp(cycles, self.bins, power, 0, 0).sum(axis=1))]

        def left(hz: float) -> float:
            return self.fit(_aliased(hz * multiples, self.sample_s))[2]

        reach = 1 / self.span_s / multiples[0]
        near = np.unique((rough + reach * np.linspace(-1, 1, 9)).clip(mains_hz - wander, mains_hz + wander))
        best = min(near, key=left)
        bounds = max(best - reach / 4, mains_hz - wander), min(best + reach / 4, mains_hz + wander)
        return float(minimize_scalar(left, bounds=bounds, method="bounded", options={"xatol": width / 300}).x)


def _real(columns: Complexes) -> Floats:
    return np.vstack([columns.real, columns.imag])
