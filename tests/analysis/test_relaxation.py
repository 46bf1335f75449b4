import numpy as np
import pytest

from orchestrator.analysis.relaxation import relaxation_times
from tests.analysis.batteries import noisy
from tests.analysis.test_fit import real_spectrum

HZ = np.geomspace(1e-3, 1e5, 81)
S = 2j * np.pi * HZ


def arc(ohm, tau_s, alpha):
    return ohm / (1 + (S * tau_s) ** alpha)


def cole_cole(ohm, tau_s, alpha, at_s):
    """The closed form of the distribution of a resistor beside a constant-phase element."""
    shape = np.cosh(alpha * np.log(at_s / tau_s)) + np.cos(alpha * np.pi)
    return ohm / (2 * np.pi) * np.sin(alpha * np.pi) / shape


def distribution(impedance, noise=0.0):
    return relaxation_times(noisy(impedance, np.random.default_rng(0), noise, HZ))


@pytest.mark.parametrize(("noise", "allowed"), [(0, 0.06), (0.003, 0.15)])
@pytest.mark.parametrize("alpha", [0.6, 0.8])
def test_a_depressed_arc_gives_its_closed_form(alpha, noise, allowed):
    found = distribution(0.01 + arc(0.05, 0.01, alpha), noise)
    exact = cole_cole(0.05, 0.01, alpha, found.tau_s)
    assert abs(found.gamma_ohm - exact).max() < allowed * exact.max()
    assert (found.series_ohm, found.polarization_ohm) == pytest.approx((0.01, 0.05), rel=0.02)
    [peak] = found.peaks
    assert peak.tau_s == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("scale", [1e-2, 1e6])
def test_two_processes_are_found_behind_leads_and_a_store_of_charge(scale):
    impedance = 0.01 + 1e-7 * S + arc(0.02, 1e-3, 1) + arc(0.03, 0.5, 1) + 1 / (9000 * S)
    found = distribution(scale * impedance, 0.003)
    assert [peak.tau_s for peak in found.peaks] == pytest.approx([1e-3, 0.5], rel=0.05)
    assert [peak.resistance_ohm / scale for peak in found.peaks] == pytest.approx([0.02, 0.03], rel=0.03)


def test_a_real_cell_is_followed_closely_and_its_main_peak_is_the_fitted_arc(shared):
    found = relaxation_times(real_spectrum(shared, "coin-25C01-cycle200.csv"))
    assert found.residual < 0.01
    largest = max(found.peaks, key=lambda peak: peak.resistance_ohm)
    fitted_s = (0.385 * 0.0350) ** (1 / 0.978)  # by impedance.py, with a circuit that misses by 1.7 %
    assert abs(np.log(largest.tau_s / fitted_s)) < 1.5 * np.log(found.tau_s[1] / found.tau_s[0])


def test_too_few_points_give_nothing_and_nonsense_a_large_residual():
    rng = np.random.default_rng(0)
    assert relaxation_times(noisy(np.ones(7), rng, frequency_hz=HZ[::12])) is None
    assert relaxation_times(noisy(np.ones(9), rng, frequency_hz=HZ[:9])) is None
    assert distribution(-np.ones(81)).residual > 0.5
    assert distribution(rng.normal(size=81) + 1j * rng.normal(size=81)).residual > 0.5
