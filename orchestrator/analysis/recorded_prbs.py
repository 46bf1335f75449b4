"""A PRBS in a recording from elsewhere, at one clock or several, found from the current alone.

A record is three rows: time, voltage and current.
"""

from dataclasses import replace

import numpy as np

from orchestrator.analysis.bands import Band, measurement_of
from orchestrator.analysis.prbs import band_of
from orchestrator.analysis.spectrum import Measurement, Spectrum
from orchestrator.analysis.waveform import crossings
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Capture, Floats, Tabulated

MAX_CLOCKS = 32
FEWEST_EDGES = 8


def of_prbs(record: Floats, wanted: Floats) -> Measurement | None:
    """None if the current is no PRBS. With `wanted`, the spectrum is given at those frequencies."""
    if whole := _sequence(record):
        played = [(record, *whole)]
    else:
        played = [(part, *each) for part in _split(record) if (each := _sequence(part))]
    if not played:
        return None
    flags, bands = set[str](), []
    for part, levels, clock_hz, periods in played:
        if band := band_of(
            Capture(Tabulated((0.0,), (0.0,)), *part), levels, clock_hz, periods, False, flags
        ):
            bands.append(band)
    if not bands:
        raise BadInput("the PRBS needs two whole periods after its first edge, because the first is dropped")
    if len(bands) == len(played):  # nobody said how many periods there should be
        flags.discard("cut_short")
    found = measurement_of("prbs", bands, flags)
    return replace(found, spectrum=_at(wanted, bands)) if len(wanted) else found


def _sequence(record: Floats) -> tuple[Floats, float, int] | None:
    """One period's levels, the clock and the number of periods, if a single PRBS fills the record."""
    time, _, current = record
    edges, rises = crossings(current)
    if len(edges) < FEWEST_EDGES:
        return None
    played = current[edges[0] : edges[-1]]
    low, high = np.quantile(played, [0.2, 0.8])
    if np.mean(np.minimum(abs(played - low), abs(played - high)) < 0.1 * (high - low)) < 0.75:
        return None
    runs = np.diff(time[edges])
    bit_s = runs[runs < 1.5 * np.quantile(runs, 0.25)].mean()  # half of a sequence's runs are one bit long
    lengths = np.round(runs / bit_s)
    if not 14 <= lengths.sum() <= 1.3 * len(time):
        return None
    bits = np.repeat(rises[:-1], lengths.astype(int))
    repeats = [
        n for n in 2 ** np.arange(3, 17) - 1 if 1.5 * n < len(bits) and np.mean(bits[n:] == bits[:-n]) > 0.97
    ]
    if not repeats:
        return None
    clock_hz = np.polyfit(time[edges], np.append(0, np.cumsum(lengths)), 1)[0]
    return low + (high - low) * bits[: repeats[0]], clock_hz, len(bits) // int(repeats[0]) + 1


def _split(record: Floats) -> list[Floats]:
    """The stretches in which the times between edges repeat, as they do while one clock plays."""
    time = record[0]
    edges = crossings(record[2])[0]
    runs, unsure = np.diff(time[edges]), (time[edges] - time[edges - 1])[1:]
    parts: list[Floats] = []
    unsearched = [(0, len(runs))]
    while unsearched and len(parts) < MAX_CLOCKS:
        start, end = unsearched.pop()
        if stretch := _longest_repeat(runs[start:end], unsure[start:end]):
            first, last = start + stretch[0], start + stretch[1]
            parts.append(record[:, max(edges[first] - 2, 0) : edges[last] + 1])
            unsearched += [(start, first), (last, end)]
    return parts


def _longest_repeat(runs: Floats, unsure: Floats) -> tuple[int, int] | None:
    """A sequence from a register of n bits has 2ⁿ⁻¹ runs in a period, so only those periods are tried."""
    best, longest = None, FEWEST_EDGES - 1
    for period in (2**power for power in range(2, 16) if 2**power < len(runs)):
        shorter = np.minimum(runs[period:], runs[:-period])
        alike = abs(runs[period:] - runs[:-period]) <= 0.05 * shorter + np.minimum(
            1.5 * unsure[period:], shorter / 2
        )
        starts, ends = np.flatnonzero(np.diff(alike, prepend=False, append=False)).reshape(-1, 2).T
        if len(starts) and (length := (ends - starts).max()) > max(longest, period / 2):
            first = int(starts[np.argmax(ends - starts)])
            best, longest = (first, first + length + period), length
    return best


def _at(wanted: Floats, bands: list[Band]) -> Spectrum:
    """Each frequency from the fastest clock that reaches it, whose timing errors are the smallest there."""
    impedance, coherence = np.full(len(wanted), np.nan, dtype=np.complex128), np.zeros(len(wanted))
    for band in sorted(bands, key=lambda band: band.frequency_hz[0]):
        harmonics = band.frequency_hz
        reached = (wanted > 0.98 * harmonics[0]) & (wanted < 1.02 * harmonics[-1])
        impedance[reached] = np.interp(wanted[reached], harmonics, band.impedance_ohm)
        coherence[reached] = np.interp(wanted[reached], harmonics, band.coherence * band.measured)
    if np.isnan(impedance).any():
        ranges = sorted(band.frequency_hz[[0, -1]].tolist() for band in bands)
        raise BadInput(
            f"this PRBS measures from {', '.join(f'{a:.4g} to {b:.4g}' for a, b in ranges)} Hz only"
        )
    return Spectrum(wanted, impedance, coherence)
