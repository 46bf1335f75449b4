"""The quantities that are followed as a battery ages: their names, units, and which way is worse."""

import re
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.spectrum import Complexes, Spectrum
from orchestrator.model.excitation import Floats

POLARIZATION = "polarization_ohm"
REACHES = 1.3  # a spectrum that ends within this factor of a frequency counts as reaching it


@dataclass(frozen=True)
class TrendQuantity:
    name: str
    caption: str
    unit: str  # SI, with no prefix; empty if it has none


MODEL_FREE = {
    each.name: each
    for each in (
        TrendQuantity("ohmic_ohm", "ohmic resistance", "Ω"),
        TrendQuantity("mid_band_ohm", "mid-band resistance", "Ω"),
        TrendQuantity(POLARIZATION, "polarization resistance", "Ω"),
        TrendQuantity("low_band_ohm", "impedance at the lowest frequency", "Ω"),
        TrendQuantity("dc_ohm", "DC resistance", "Ω"),
        TrendQuantity("mean_voltage_v", "mean voltage", "V"),
    )
}
_ROLES = {
    "Ri": "series resistance",
    "Rt": "charge transfer",
    "Cs": "surface capacitance",
    "Rx1": "inner branch",
    "Cx1": "inner branch",
    "Rx": "parallel branch",
    "Cx": "parallel branch",
}
_UNITS = {
    r"CPE.*_0": "S·s^α",
    r"CPE.*_1": "",
    r"W[os].*_1": "s",
    r"R.*|W[os].*": "Ω",
    r"W.*": "Ω/√s",
    r"C.*": "F",
    r"L.*": "H",
}


def describe(name: str) -> TrendQuantity:
    """A model-free quantity, or a circuit's parameter."""
    if name in MODEL_FREE:
        return MODEL_FREE[name]
    unit = next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, name)), "")
    return TrendQuantity(name, f"{name}: {_ROLES[name]}" if name in _ROLES else name, unit)


def worsens(name: str) -> int:
    """1 if failure raises it, -1 if failure lowers it, and 0 if it is not watched for failure."""
    if name == "Rd":  # the leak is assumed, not measured
        return 0
    return {"Ω": 1, "F": -1, "S·s^α": -1}.get(describe(name).unit, 0)


def model_free(spectrum: Spectrum, low_hz: float, high_hz: float) -> dict[str, float]:
    """What can be read off a spectrum within this band. A quantity that it does not reach is absent."""
    frequency, impedance = spectrum.usable()
    inside = (frequency > low_hz / REACHES) & (frequency < high_hz * REACHES)
    frequency, impedance = frequency[inside], impedance[inside]
    if not len(frequency):
        return {}

    def at(hz: Floats) -> Complexes:
        return np.asarray(np.interp(np.log(hz), np.log(frequency), impedance))

    lowest, middle, highest = at(np.geomspace(low_hz, high_hz, 3))
    reaches_low, reaches_high = frequency[0] < low_hz * REACHES, frequency[-1] > high_hz / REACHES
    found = {}
    if reaches_high:
        found["ohmic_ohm"] = _ohmic(impedance, highest)
    if reaches_low and reaches_high and high_hz >= 10 * low_hz:
        found["mid_band_ohm"] = middle.real
        # A mean over the lowest fifth of the band, because the slowest points are the noisiest.
        slow = at(np.geomspace(low_hz, high_hz, 41)[:9]).real.mean()
        if slow > 1.2 * found["ohmic_ohm"]:  # a smaller difference is mostly the error of its two terms
            found[POLARIZATION] = slow - found["ohmic_ohm"]
    if reaches_low:
        found["low_band_ohm"] = abs(lowest)
    return {name: float(value) for name, value in found.items()}


def _ohmic(impedance: Complexes, highest: complex) -> float:
    """The real part where the spectrum turns inductive for good, or else at the top of the band."""
    capacitive = np.flatnonzero(impedance.imag < 0)
    if not len(capacitive) or capacitive[-1] == len(impedance) - 1:
        return highest.real
    pair = impedance[capacitive[-1] :][:2]
    return float(np.interp(0, pair.imag, pair.real))
