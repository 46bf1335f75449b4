import math

import numpy as np
import pytest

from orchestrator.analysis.onset import Onset, onset
from tests.analysis.batteries import AGING
from tests.analysis.test_fit import fitted


def test_the_published_table_fails_at_group_nine_and_later_rows_do_not_change_that():
    reason = "Cs fell to 44% of its recent level"
    verdicts = [onset(AGING[:count]) for count in range(21)]
    assert verdicts == [None] * 9 + [Onset(8, reason, confirmed) for confirmed in [False] + [True] * 11]


@pytest.mark.parametrize("seed", range(3))
def test_the_same_from_fits_of_noisy_spectra(seed):
    groups = [fitted(row, "inner-branch", 20 * seed + n).determined for n, row in enumerate(AGING)]
    assert onset(groups).index == 8


def test_without_cs_it_is_raised_within_two_groups():
    found = onset([{name: value for name, value in row.items() if name != "Cs"} for row in AGING])
    assert found.index in (9, 10)


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_a_battery_that_ages_steadily_raises_nothing(noise):
    rng = np.random.default_rng(0)
    for _ in range(50):
        groups = [
            {
                k: v * (1.02 if k[0] == "R" else 0.98) ** n * rng.lognormal(0, noise)
                for k, v in AGING[0].items()
            }
            for n in range(30)
        ]
        assert onset(groups) is None


def test_an_erratic_parameter_needs_a_larger_change():
    erratic = [{"R1": value} for value in (1, 1.4, 0.8, 1.3, 0.9, 1.7)]
    assert onset(erratic) is None
    assert onset([{"R1": 1}] * 5 + erratic[-1:]) == Onset(
        5, "R1 rose to 170% of its recent level", confirmed=False
    )


def test_improvement_and_missing_values_raise_nothing():
    steady = [{"Ri": 1, "Cs": 1, "Rd": 1}] * 4
    assert onset([*steady, {}, {"Ri": math.nan, "Cs": 0}, {"Ri": 0.3, "Cs": 3, "Rd": 9}]) is None


def series(name, values):
    return [{name: value} for value in values]


@pytest.mark.parametrize("loose", [1, 2, 3])
def test_a_loose_terminal_is_withdrawn_and_hides_no_later_failure(loose):
    ohms = 0.005 * 1.01 ** np.arange(16)
    ohms[5 : 5 + loose] = 0.0085
    assert not onset(series("Ri", ohms[:6])).confirmed
    assert onset(series("Ri", ohms)) is None
    ohms[14:] *= 1.7
    assert onset(series("Ri", ohms)).index == 14


@pytest.mark.parametrize("every", [1, 10, 40])
@pytest.mark.parametrize("name", ["ohmic_ohm", "polarization_ohm"])
def test_a_bend_is_found_however_often_the_battery_is_measured(name, every):
    cycles = np.arange(0, 500, every)
    noise = np.random.default_rng(0).lognormal(0, 0.005, len(cycles))
    ohms = (1 + 2e-4 * cycles + 3e-3 * (cycles - 320).clip(0)) * noise
    found = onset(series(name, ohms), cycles)
    assert found.confirmed
    assert 320 < cycles[found.index] <= 360


@pytest.mark.parametrize("noise", [0.003, 0.02])
@pytest.mark.parametrize("shape", [np.sqrt, lambda x: x, np.expm1, lambda x: np.exp(-20 * x) + x / 5])
def test_growth_that_does_not_speed_up_is_no_bend(shape, noise):
    rng, life = np.random.default_rng(0), np.linspace(0, 1, 40)
    for _ in range(5):
        found = onset(series("polarization_ohm", (1 + shape(life)) * rng.lognormal(0, noise, 40)))
        assert found is None


def test_a_terminal_that_is_clamped_again_is_no_bend():
    ohms = [1.0] * 10 + [1.3] * 10
    assert onset(series("ohmic_ohm", ohms)) is None
    assert onset(series("polarization_ohm", ohms)).index == 10
