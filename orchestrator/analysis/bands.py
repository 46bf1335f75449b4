"""Joins the bands that the clocks of a PRBS measured into one spectrum."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.hum import Hum
from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.spectrum import Complexes, Measurement, Spectrum
from orchestrator.model.excitation import Floats

POINTS_PER_DECADE = 10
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
    hum: Hum | None  # that was removed

    @property
    def measured(self) -> NDArray[np.bool_]:
        """False for a harmonic that lies on the mains, whose value only follows its neighbours."""
        return ~np.isin(1 + np.arange(len(self.frequency_hz)), self.hum.spoiled if self.hum else [])


def measurement_of(mode: str, bands: Sequence[Band], flags: Collection[str]) -> Measurement:
    """`flags` says what was wrong with the captures."""
    if not bands:
        return Measurement(mode, flags=(*flags, "no_signal"))
    bands = sorted(bands, key=lambda band: -band.frequency_hz[-1])
    slowest = bands[-1]  # it takes most of the step's time
    values = {"mean_voltage_v": slowest.mean_voltage_v, "drift_v_per_s": slowest.drift_v_per_s}
    if hum := max((band.hum for band in bands if band.hum), key=lambda each: each.peak_v, default=None):
        values |= {"mains_hz": hum.mains_hz, "hum_v": hum.peak_v}
    spectrum, complete = _joined(bands)
    found = {"nonlinear": _nonlinear(spectrum), "hum": not complete}
    return Measurement(mode, spectrum, values, (*flags, *(flag for flag in found if found[flag])))


def _nonlinear(spectrum: Spectrum) -> bool:
    """Whether the points scatter far more than the periods differ.

    A battery that is not linear mixes the harmonics, and does so alike in every period. So coherence stays
    high, and the Kramers-Kronig check, which looks for a smooth distortion, takes the scatter for noise.
    """
    if (consistency := kramers_kronig(spectrum)) is None:
        return False
    between_periods = np.sqrt(np.mean(1 / spectrum.coherence - 1))
    return bool(consistency.noise > max(SCATTERED, BEYOND_NOISE * between_periods))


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


def _joined(bands: list[Band]) -> tuple[Spectrum, bool]:
    """Average the harmonics of all the bands, fastest first, in bins of log frequency.

    A bin is left out if hum spoiled all its harmonics. The second result is whether none was.
    """
    resistance = float(bands[0].impedance_ohm[-3:].real.mean())
    for index in range(1, len(bands)):
        bands[index] = _retimed(bands[index], bands[index - 1], resistance)
    frequency = np.concatenate([band.frequency_hz for band in bands])
    impedance = np.concatenate([band.impedance_ohm for band in bands])
    turn = np.concatenate([np.pi * band.frequency_hz * band.sample_s for band in bands])
    timing = 0.25 * turn * abs(impedance - resistance)  # what retiming may have left
    weight = 1 / (np.concatenate([band.variance for band in bands]) + timing**2)
    measured = np.concatenate([band.measured for band in bands])
    weight[~measured] *= 1e-9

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
    kept = np.bincount(bins, measured) > 0
    return Spectrum(10 ** centre[kept], sign * np.exp(averaged[kept]), coherence[kept].clip(0, 1)), bool(
        kept.all()
    )
