"""One battery's measurements through its life: which circuit to follow, and the onset of failure."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from orchestrator.analysis.circuits import PUBLISHED
from orchestrator.analysis.fit import Fit, fit
from orchestrator.analysis.onset import FEWEST_BEFORE_JUMP, RECENT, Onset, onset
from orchestrator.analysis.quantities import MODEL_FREE, TrendQuantity, describe, model_free, worsens
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.errors import BadInput

CONSTANT_PHASE = "R0-CPE0"
# For batteries that the published circuits do not describe: leads, one or two depressed arcs, and diffusion.
GENERAL_CIRCUITS = (
    "L0-R0-p(R1,CPE1)",
    "L0-R0-p(R1,CPE1)-W1",
    "L0-R0-p(R1,CPE1)-p(R2,CPE2)",
    "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1",
)
CHOSEN_ON = 3  # the first spectra, so that later ones do not change the choice
GOOD_FIT = 0.01  # rms; so is any fit within twice the best one's residual
USELESS_FIT = 0.1
LARGEST_STDERR = 0.1  # of a parameter that is followed
VISIBLE_CHANGE = 0.05  # of the impedance, over a tenth of the band


@dataclass(frozen=True, eq=False)
class Checkup:
    """One measurement of the battery."""

    age: float  # in cycles or groups
    spectrum: Spectrum | None
    fits: Mapping[str, Fit]  # by circuit
    values: Mapping[str, float] = field(default_factory=dict)  # quantities known by other means


@dataclass(frozen=True)
class Aging:
    circuit: str | None  # None if no circuit fits
    band_hz: tuple[float, float] | None
    values: list[dict[str, float]]  # for each checkup, by the quantity's name
    stderr: list[dict[str, float]]  # of the fitted ones among them
    onset: Onset | None


def follow(checkups: Sequence[Checkup], circuit: str | None = None) -> Aging:
    """The checkups must be in order of rising age. Without a circuit, one is chosen from their fits."""
    circuit = circuit or choose_circuit([each.fits for each in checkups])
    band = _usual_band([each.spectrum for each in checkups if each.spectrum])
    values, stderr = [], []
    for each in checkups:
        fitted = each.fits.get(circuit or "")
        known = fitted.within(LARGEST_STDERR) if fitted and fitted.residual < USELESS_FIT else {}
        read_off = model_free(each.spectrum, *band) if each.spectrum and band else {}
        values.append({**read_off, **each.values, **{name: p.value for name, p in known.items()}})
        stderr.append({name: p.stderr for name, p in known.items() if p.stderr})

    def believed(index: int, name: str) -> bool:
        """A fit can jump to another solution although the battery is as it was."""
        return name not in stderr[index] or _changed(checkups[: index + 1][-RECENT - 1 :])

    return Aging(circuit, band, values, stderr, onset(values, [each.age for each in checkups], believed))


def follow_spectra(spectra: Mapping[float, Spectrum], circuit: str | None = None) -> Aging:
    """For spectra that have not been fitted, by rising age."""
    if circuit is None:
        candidates = (*PUBLISHED, CONSTANT_PHASE, *GENERAL_CIRCUITS)
        circuit = choose_circuit([fit_each(each, candidates) for each in list(spectra.values())[:CHOSEN_ON]])
    chosen = [circuit] if circuit else []
    return follow([Checkup(age, each, fit_each(each, chosen)) for age, each in spectra.items()], circuit)


def fit_each(spectrum: Spectrum, circuits: Sequence[str], fixed: Mapping[str, float] = {}) -> dict[str, Fit]:
    """By circuit. One that has too many parameters for the spectrum is left out."""
    fitted = {}
    for circuit in dict.fromkeys(circuits):
        with suppress(BadInput):
            fitted[circuit] = fit(spectrum, circuit, fixed)
    return fitted


def choose_circuit(fits: Sequence[Mapping[str, Fit]]) -> str | None:
    """Of the circuits that fit well, the one with the most resistances and capacitances known to 10 %.

    Each parameter that is not known counts against it. Published circuits win a tie, `inner-branch` first.
    """
    first = [each for each in fits if each][:CHOSEN_ON]
    by_circuit = {name: [each[name] for each in first if name in each] for some in first for name in some}
    residuals = {name: median(each.residual for each in found) for name, found in by_circuit.items()}
    allowed = min(max(GOOD_FIT, 2 * min(residuals.values(), default=0)), USELESS_FIT)

    def rank(name: str) -> tuple[float, bool, bool, float]:
        merit = median(map(_merit, by_circuit[name]))
        return merit, name == "inner-branch", name in PUBLISHED, -residuals[name]

    return max((name for name in by_circuit if residuals[name] <= allowed), key=rank, default=None)


def _merit(fitted: Fit) -> int:
    """Rd and Cb do not count, since they lie below most bands in any case."""
    free = {name for name, each in fitted.parameters.items() if each.stderr} - {"Rd", "Cb"}
    known = free & fitted.within(LARGEST_STDERR).keys()
    return sum(1 for name in known if worsens(name)) - len(free - known)


def _usual_band(spectra: Sequence[Spectrum]) -> tuple[float, float] | None:
    bands = [frequency for each in spectra if len(frequency := each.usable()[0])]
    if not bands:
        return None
    return float(median(each[0] for each in bands)), float(median(each[-1] for each in bands))


def _changed(checkups: Sequence[Checkup]) -> bool:
    """Whether the last spectrum differs visibly from the median of the others."""
    spectra = [each.spectrum.usable() for each in checkups if each.spectrum]
    if len(spectra := [each for each in spectra if len(each[0])]) < 2:
        return True
    *earlier, (frequency, impedance) = spectra
    before = np.array([np.interp(np.log(frequency), np.log(hz), ohm) for hz, ohm in earlier])
    usual = np.median(before.real, axis=0) + 1j * np.median(before.imag, axis=0)
    return bool(np.quantile(abs(impedance / usual - 1), 0.9) > VISIBLE_CHANGE)


def columns(values: Sequence[Mapping[str, float]]) -> tuple[TrendQuantity, ...]:
    """The quantities that have a value: first the model-free ones, then the circuit's, resistances first."""
    names = {name for each in values for name in each}
    parameters = sorted(names - {*MODEL_FREE, "Rd", "Cb"}, key=lambda name: (name[0] != "R", name))
    return tuple(describe(name) for name in (*MODEL_FREE, *parameters) if name in names)


def no_onset(values: Sequence[Mapping[str, float]]) -> str:
    """The verdict when there is no onset, which says what could be watched."""
    watched = [
        each.caption if each.name in MODEL_FREE else each.name
        for each in columns(values)
        if worsens(each.name) and sum(each.name in some for some in values) > FEWEST_BEFORE_JUMP
    ]
    if not watched:
        needed = FEWEST_BEFORE_JUMP + 1
        return (
            f"It is too early to look for an onset of failure: that takes {needed} comparable measurements."
        )
    return f"No onset of failure has been seen. Watched: {', '.join(watched)}."
