import numpy as np
import pytest

from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.measure import measure
from tests.analysis.batteries import AGING, BAND_HZ, RANDLES, THREE_MODES, daq_step, noisy, true_impedance
from tests.analysis.test_fit import REAL, real_spectrum
from tests.analysis.test_sines import SWEEP_HZ

HEALTHY = true_impedance(AGING[0], BAND_HZ)
ELAPSED = np.cumsum(1 / BAND_HZ[::-1])[::-1] / np.sum(1 / BAND_HZ)  # in a sweep from the top down
DISTORTED = {
    "Rt grew by a third meanwhile": np.array(
        [
            true_impedance(AGING[0] | {"Rt": 0.01 * (1 + t / 3)}, f)
            for t, f in zip(ELAPSED, BAND_HZ, strict=True)
        ]
    ),
    "one clock's gain is off": HEALTHY * np.where(BAND_HZ < 0.1, 1.1, 1),
    "drift was left in": HEALTHY + 1e-5 / BAND_HZ,
    "the imaginary part is negated": HEALTHY.conj(),
}


@pytest.mark.parametrize("noise", [0, 0.003, 0.01])
@pytest.mark.parametrize("frequency", [BAND_HZ, SWEEP_HZ], ids=["prbs", "sweep"])
def test_noise_alone_passes(frequency, noise):
    rng = np.random.default_rng(0)
    circuits = [*AGING, *THREE_MODES, RANDLES]
    checks = [kramers_kronig(noisy(true_impedance(p, frequency), rng, noise, frequency)) for p in circuits]
    assert all(check.passed for check in checks)
    assert np.mean([check.noise for check in checks]) == pytest.approx(noise * 2**0.5, rel=0.1, abs=0.001)


@pytest.mark.parametrize("fault", DISTORTED)
def test_distortion_fails_though_it_is_smaller_than_noise_that_passes(fault):
    check = kramers_kronig(noisy(DISTORTED[fault], np.random.default_rng(0)))
    assert (check.passed, check.verdict) == (False, "failed")
    assert check.residual < 0.05 or "negated" in fault


def test_a_measured_spectrum_passes():
    for circuit in (AGING[0], THREE_MODES[2]):
        spectrum = measure("prbs", daq_step(circuit, "charge", np.random.default_rng(0))).spectrum
        assert kramers_kronig(spectrum).passed


@pytest.mark.parametrize("name", sorted({case[0] for case in REAL}))
def test_real_spectra_pass(shared, name):
    check = kramers_kronig(real_spectrum(shared, name))
    assert check.passed
    assert check.residual < 0.005


@pytest.mark.parametrize("noise", [0.07, 0.2, 1])
@pytest.mark.parametrize("frequency", [BAND_HZ, SWEEP_HZ], ids=["prbs", "sweep"])
def test_noise_that_could_hide_distortion_neither_passes_nor_fails(frequency, noise):
    rng = np.random.default_rng(0)
    for circuit in AGING:
        check = kramers_kronig(noisy(true_impedance(circuit, frequency), rng, noise, frequency))
        assert (check.passed, check.verdict) == (False, "too_noisy")


def test_too_few_points_give_no_verdict():
    assert kramers_kronig(noisy(HEALTHY[:11], np.random.default_rng(0), frequency_hz=BAND_HZ[:11])) is None
