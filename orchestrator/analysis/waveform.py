"""Sines at known frequencies in unevenly sampled, drifting records."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.spectrum import Complexes
from orchestrator.model.excitation import Floats

BLOCK = 10_000  # samples fitted at a time: days of summed tones must not fill the memory
NOT_A_NUMBER = 1e9  # beyond any real volt or ampere; SCPI instruments say 9.91e37
BESIDE = np.array([-4, -3, -2, 2, 3, 4])  # cycles in the record: where the noise at a tone is judged
HALF_COHERENT = 0.045  # the error at which a tone's coherence is 0.5; so it is 0.9 at an error of 1.5 %


@dataclass(frozen=True, eq=False)
class Sines:
    """A least-squares fit of several signals, one to a row."""

    phasors: Complexes  # a column for each frequency
    baseline: Floats  # the drift, at each sample
    residual: Floats


def readable(time_s: Floats, voltage_v: Floats, current_a: Floats) -> NDArray[np.intp]:
    """Indices of the samples that are numbers, in order of time and one for each instant."""
    count = min(len(time_s), len(voltage_v), len(current_a))
    numbers = (abs(voltage_v[:count]) < NOT_A_NUMBER) & (abs(current_a[:count]) < NOT_A_NUMBER)
    keep = np.flatnonzero(numbers & (abs(time_s[:count]) < 1e15))
    return keep[np.unique(time_s[keep], return_index=True)[1]]


def crossings(current: Floats) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where the current passes from its lower part to its upper part or back, and which are rises."""
    low, high = np.quantile(current, [0.01, 0.99])
    clear = np.flatnonzero(abs(current - (low + high) / 2) > 0.1 * (high - low))
    above = current[clear] > (low + high) / 2
    changes = 1 + np.flatnonzero(above[1:] != above[:-1])
    return clear[changes], above[changes]


def fit_sines(time_s: Floats, signals: Floats, frequency_hz: Floats, weight: Floats | None = None) -> Sines:
    """Drift is a polynomial fitted with the sines, of a degree too low to mimic the slowest of them."""
    span = time_s[-1] - time_s[0]
    degree = int(np.clip(span * frequency_hz.min() + 0.1, 1, 3))
    blocks = [np.s_[at : at + BLOCK] for at in range(0, len(time_s), BLOCK)]

    def basis(block: slice) -> Floats:
        drift = np.polynomial.legendre.legvander(2 * (time_s[block] - time_s[0]) / span - 1, degree).T
        angle = 2 * np.pi * np.outer(frequency_hz, time_s[block])
        return np.concatenate([drift, np.cos(angle), np.sin(angle)])

    terms = degree + 1 + 2 * len(frequency_hz)
    normal, projected = np.zeros((terms, terms)), np.zeros((terms, len(signals)))
    for block in blocks:
        rows = basis(block)
        weighted = rows if weight is None else rows * weight[block]
        normal += weighted @ rows.T
        projected += weighted @ signals[:, block].T
    fitted = np.linalg.lstsq(normal, projected, rcond=1e-10)[0].T
    baseline, residual = np.empty_like(signals), np.empty_like(signals)
    for block in blocks:
        rows = basis(block)
        baseline[:, block] = fitted[:, : degree + 1] @ rows[: degree + 1]
        residual[:, block] = signals[:, block] - fitted @ rows
    cosine, sine = np.split(fitted[:, degree + 1 :], 2, axis=1)
    return Sines(cosine - 1j * sine, baseline, residual)


def coherence(error: Floats) -> Floats:
    """A likely relative error, on the scale of a coherence."""
    return np.asarray(np.nan_to_num(1 / (1 + (error / HALF_COHERENT) ** 2)))


def tone_errors(time_s: Floats, fitted: Sines, frequency_hz: Floats, weight: Floats) -> Floats:
    """The likely relative error of each tone's impedance, from a fit of voltage and current.

    It is judged from what the fit left at the frequencies beside the tone. A step or a drift in the voltage
    disturbs the slow tones far more than the fast ones, so one figure for all would blame the wrong tone.
    """
    span = time_s[-1] - time_s[0]
    left = np.zeros((2, len(frequency_hz), len(BESIDE)), dtype=np.complex128)
    for block in (np.s_[at : at + BLOCK] for at in range(0, len(time_s), BLOCK)):
        tones = np.exp(-2j * np.pi * np.outer(frequency_hz, time_s[block]))
        offsets = np.exp(-2j * np.pi * np.outer(time_s[block], BESIDE / span))
        left += tones @ ((fitted.residual[:, block] * weight[block])[:, :, None] * offsets)
    voltage, current = 2 * left / weight.sum() / fitted.phasors[:, :, None]
    counted = frequency_hz[:, None] * span + BESIDE > 1.5  # anything slower was fitted as drift
    return np.asarray(np.sqrt((abs(voltage - current) ** 2 * counted).sum(axis=1) / counted.sum(axis=1)))


def settled(time_s: Floats, slowest_hz: float) -> int:
    """The first sample after the opening transient: one period, if that leaves two."""
    enough = (time_s[-1] - time_s[0]) * slowest_hz > 2.9
    return int(np.searchsorted(time_s, time_s[0] + 1 / slowest_hz)) if enough else 0
