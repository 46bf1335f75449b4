import numpy as np
import pytest

from orchestrator.analysis.aging import Checkup, choose_circuit, follow, follow_spectra
from orchestrator.analysis.fit import Fit, Parameter
from orchestrator.analysis.quantities import model_free
from orchestrator.analysis.spectrum import Spectrum
from tests.analysis.batteries import AGING, BAND_HZ, noisy, true_impedance
from tests.analysis.test_fit import real_spectrum


def fitted(residual=0.005, stderr=0.01, **values):
    return Fit({name: Parameter(value, stderr * value, False) for name, value in values.items()}, residual)


@pytest.mark.parametrize(("cycle", "crossing", "modulus"), [("001", 0.3968, 1.30), ("200", 0.4245, 1.60)])
def test_what_is_read_off_a_real_spectrum(shared, cycle, crossing, modulus):
    found = model_free(real_spectrum(shared, f"coin-25C01-cycle{cycle}.csv"), 0.02, 20_000)
    assert found["ohmic_ohm"] == pytest.approx(crossing, abs=1e-4)
    assert found["low_band_ohm"] == pytest.approx(modulus, abs=0.005)


def test_a_spectrum_that_stops_short_gives_only_what_it_reaches():
    slow = noisy(true_impedance(AGING[0], BAND_HZ[:20]), np.random.default_rng(0), frequency_hz=BAND_HZ[:20])
    assert set(model_free(slow, BAND_HZ[0], BAND_HZ[-1])) == {"low_band_ohm"}


def test_the_circuit_must_fit_and_be_determined():
    loose, small = fitted(stderr=0.5, R0=1, R1=1, C1=1), fitted(R0=1, R1=1)
    assert (
        choose_circuit([{"loose": loose, "small": small, "wrong": fitted(0.08, R0=1, R1=1, C1=1)}]) == "small"
    )
    assert choose_circuit([{"wrong": fitted(0.3, R0=1)}]) is None


@pytest.mark.parametrize(("later", "index"), [(AGING[0], None), (AGING[0] | {"Cs": 2.25}, 5)])
def test_a_fit_that_jumps_counts_only_if_the_spectrum_moved(later, index):
    rng = np.random.default_rng(0)
    rows = [(AGING[0], 4.5)] * 5 + [(later, 2.25)] * 2
    checkups = [
        Checkup(age, noisy(true_impedance(row, BAND_HZ), rng), {"randles": fitted(Cs=farads)})
        for age, (row, farads) in enumerate(rows)
    ]
    found = follow(checkups).onset
    assert (found and found.index) == index


@pytest.mark.filterwarnings("error")
def test_nonsense_has_no_circuit_and_no_onset():
    rng = np.random.default_rng(0)
    kinds = (-np.ones(48), np.full(48, 1e20), rng.normal(size=48) + 1j * rng.normal(size=48))
    found = follow_spectra({age: Spectrum(BAND_HZ, kinds[age % 3], np.ones(48)) for age in range(9)})
    assert (found.circuit, found.onset) == (None, None)
