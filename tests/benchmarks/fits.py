"""Circuit fits of real spectra, beside impedance.py starting from a hand-picked guess."""

import os
import warnings
from pathlib import Path

import numpy as np
from impedance.models.circuits import CustomCircuit

from orchestrator.analysis.fit import fit
from tests.analysis.test_fit import REAL, real_spectrum
from tests.benchmarks.measuring import Row, best_of


def compare(spectrum, circuit, guess):
    frequency, measured = spectrum.frequency_hz, spectrum.impedance_ohm

    def theirs():
        return CustomCircuit(circuit, initial_guess=guess).fit(frequency, measured, weight_by_modulus=True)

    residual = np.sqrt(np.mean(abs(theirs().predict(frequency) / measured - 1) ** 2))
    no_worse = fit(spectrum, circuit).residual <= residual * (1 + 1e-5)
    return *best_of(3, lambda: fit(spectrum, circuit), theirs), no_worse


def measure(_):
    if not (shared := os.environ.get("ORCHESTRATOR_SHARED")):
        yield Row(
            "circuit fit", "not run", "ORCHESTRATOR_SHARED does not name the real spectra", "", "30×", False
        )
        return
    warnings.simplefilter("ignore")
    ours, theirs, no_worse = np.array(
        [compare(real_spectrum(Path(shared), name), *rest) for name, *rest in REAL]
    ).T
    ratio, each = theirs.sum() / ours.sum(), theirs / ours
    result = f"{ratio:.0f}× ({each.min():.0f} to {each.max():.0f})"
    result += f"; residual no worse in {no_worse.sum():.0f} of {len(REAL)}"
    figures = f"{ours.mean() * 1e3:.1f} ms", f"impedance.py, {theirs.mean() * 1e3:.0f} ms", result
    yield Row("circuit fit", *figures, "30×", ratio >= 30 and no_worse.all())
