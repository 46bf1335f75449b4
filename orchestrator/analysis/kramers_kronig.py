"""Whether a spectrum could have come from a linear battery that stayed the same while it was measured.

This is the linear test of B. A. Boukamp (J. Electrochem. Soc. 142, 1995): a chain of RC pairs obeys the
Kramers-Kronig relations, and can follow any spectrum that does. With complex resistances the same chain
can follow any smooth curve at all. What only that second fit explains is distortion; the rest is noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from orchestrator.analysis.spectrum import Complexes, Spectrum
from orchestrator.model.excitation import Floats

PAIRS_PER_DECADE = 4
FEWEST_POINTS = 12
TOLERATED = 0.003  # distortion
CHANCE = 1e-4  # that noise alone looks like distortion
TOO_NOISY = 0.05  # noise beyond this hides the distortion that a drifting battery causes


@dataclass(frozen=True)
class Consistency:
    """Each figure is an rms error relative to the modulus."""

    residual: float
    noise: float
    distortion: float
    passed: bool
    verdict: str  # "passed", "failed" or "too_noisy"


def rc_chain(frequency_hz: Floats, low_hz: float, high_hz: float, most: int) -> Complexes:
    """A column for the impedance of each of R, L, C and up to `most` RC pairs that span the band."""
    corners = low_hz / 2, high_hz * 2
    pairs = min(math.ceil(PAIRS_PER_DECADE * math.log10(corners[1] / corners[0])), most)
    s = 1j * frequency_hz[:, None]
    return np.hstack([s**0, s, 1 / s, 1 / (1 + s / np.geomspace(*corners, pairs))])


def kramers_kronig(spectrum: Spectrum) -> Consistency | None:
    """None if there are too few points to tell."""
    frequency, impedance = spectrum.usable()
    points, distinct = len(frequency), len(np.unique(frequency))
    if distinct < FEWEST_POINTS:
        return None
    chain = rc_chain(frequency, frequency[0], frequency[-1], distinct * 4 // 5 - 3) / impedance[:, None]
    chain /= np.linalg.norm(chain, axis=0)

    stacked, target = np.vstack([chain.real, chain.imag]), np.repeat([1.0, 0.0], points)
    resistances, _, rank, _ = np.linalg.lstsq(stacked, target, rcond=1e-10)
    bound = float(np.sum((stacked @ resistances - target) ** 2))
    anything = np.linalg.lstsq(chain, np.ones(points, dtype=np.complex128), rcond=1e-10)[0]
    unbound = float(np.sum(abs(chain @ anything - 1) ** 2))

    freedom = 2 * (points - int(rank))
    variance, gained = max(unbound / freedom, 1e-30), max(bound - unbound, 0.0)
    distortion = math.sqrt(max(gained - rank * variance, 0.0) / points)
    spacing = math.log(4 * frequency[-1] / frequency[0]) / (chain.shape[1] - 4)  # of the pairs
    coarseness = math.exp(-(math.pi**2) / (2 * spacing))
    tolerated = TOLERATED + coarseness  # a sparse chain has an error of its own
    residual, noise = math.sqrt(bound / points), math.sqrt(2 * variance)
    if distortion > tolerated and fdtrc(rank, freedom, gained / rank / variance) < CHANCE:
        verdict = "failed"
    else:
        verdict = "too_noisy" if max(noise, residual) > TOO_NOISY else "passed"
    return Consistency(residual, noise, distortion, verdict == "passed", verdict)
