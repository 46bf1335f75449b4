"""The distribution of relaxation times (DRT): a spectrum as a sum of RC pairs, with no circuit assumed.

    Z(ω) = R + jωL + 1/(jωC) + ∫ γ(τ) / (1 + jωτ) d ln τ

Many distributions fit one noisy spectrum. The one given is nowhere negative, and is the smoothest that
fits nearly as well as the best (Tikhonov regularisation, with its strength set by the discrepancy principle).
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from orchestrator.analysis.spectrum import Spectrum
from orchestrator.model.excitation import Floats

FEWEST_POINTS = 8
TIMES_PER_DECADE = 10
MOST_TIMES = 150
BEYOND_BAND = 10.0  # slower pairs stand in for diffusion, which would otherwise distort the peaks
SMOOTHINGS = np.geomspace(1, 1e-5, 16)
ALLOWED_MISFIT = 1.1  # times that of the best fit
LEAST_MISFIT = 1e-4  # no measurement is better than this
SMALLEST_PEAK = 0.02  # of the resistance within the band


@dataclass(frozen=True)
class Peak:
    """One process. Its resistance is the area between the valleys on either side."""

    tau_s: float
    resistance_ohm: float


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The distribution over the time constants that the spectrum covers, fastest first."""

    tau_s: Floats
    gamma_ohm: Floats  # resistance per unit of ln τ
    series_ohm: float  # with whatever is faster than the band
    polarization_ohm: float  # the area under the distribution
    peaks: tuple[Peak, ...]
    residual: float  # rms of |fitted − measured| / |measured|


def relaxation_times(spectrum: Spectrum) -> Relaxation | None:
    """None if the spectrum has under 8 frequencies, or spans less than a decade."""
    frequency, impedance = spectrum.usable()
    if len(np.unique(frequency)) < FEWEST_POINTS or frequency[-1] < 10 * frequency[0]:
        return None
    omega = 2 * np.pi * frequency
    fastest, slowest = 1 / omega[-1], 1 / omega[0]
    shortest, longest = fastest / 3, slowest * BEYOND_BAND
    count = min(math.ceil(TIMES_PER_DECADE * math.log10(longest / shortest)) + 1, MOST_TIMES)
    tau = np.geomspace(shortest, longest, count)
    width = math.log(tau[1] / tau[0])

    # Every unknown is in units of the modulus at its own frequency, so smoothing acts alike along the band.
    size = np.interp(-np.log(tau), np.log(omega), abs(impedance))
    s = 1j * omega[:, None]
    series = np.hstack([size[0] * s**0, size[0] * s * fastest, size[-1] / (s * slowest)])
    columns = np.hstack([series, width * size / (1 + s * tau)]) / impedance[:, None]
    weights, residual = _smoothest(np.vstack([columns.real, columns.imag]), width)

    gamma = weights[3:] * size
    inside = (tau >= fastest) & (tau <= slowest)
    return Relaxation(
        tau_s=tau[inside],
        gamma_ohm=gamma[inside],
        series_ohm=float(weights[0] * size[0] + width * gamma[tau < fastest].sum()),
        polarization_ohm=float(width * gamma[inside].sum()),
        peaks=_peaks(tau[inside], gamma[inside], width),
        residual=residual,
    )


def _smoothest(design: Floats, width: float) -> tuple[Floats, float]:
    """The weights of the columns, and the rms misfit. The first three columns are not smoothed."""
    points = len(design) // 2
    design, target = design / math.sqrt(points), np.repeat([1.0, 0.0], points) / math.sqrt(points)
    slopes = np.diff(np.eye(design.shape[1])[3:], axis=0, prepend=0) / math.sqrt(width)
    orthogonal, triangle = np.linalg.qr(design)  # so that a long spectrum costs no more than a short one
    wanted = np.append(orthogonal.T @ target, np.zeros(len(slopes)))

    def solve(smoothing: float) -> tuple[Floats, float]:
        weights = nnls(np.vstack([triangle, smoothing * slopes]), wanted, maxiter=50 * len(slopes))[0]
        return weights, float(np.linalg.norm(design @ weights - target))

    allowed = max(ALLOWED_MISFIT * solve(SMOOTHINGS[-1])[1], LEAST_MISFIT)
    return next(found for found in map(solve, SMOOTHINGS) if found[1] <= allowed)


def _peaks(tau_s: Floats, gamma_ohm: Floats, width: float) -> tuple[Peak, ...]:
    """A rise towards either end of the band is not a peak, because its top was not measured."""
    middle = gamma_ohm[1:-1]
    valleys = 1 + np.flatnonzero((middle < gamma_ohm[:-2]) & (middle <= gamma_ohm[2:]))
    peaks = []
    for start, end in pairwise([0, *valleys, len(tau_s)]):
        top = start + int(np.argmax(gamma_ohm[start:end]))
        area = gamma_ohm[start:end].sum()
        if 0 < top < len(tau_s) - 1 and area > SMALLEST_PEAK * gamma_ohm.sum():
            before, at, after = gamma_ohm[top - 1 : top + 2]
            shift = (after - before) / (2 * (2 * at - before - after))  # to the top of a parabola
            peaks.append(Peak(float(tau_s[top] * math.exp(shift * width)), float(area * width)))
    return tuple(peaks)
