import math

import numpy as np
import pytest

from orchestrator.analysis.onset import Onset, onset
from tests.analysis.batteries import AGING
from tests.analysis.test_fit import fitted


def test_the_published_table_fails_at_group_nine_and_later_rows_do_not_change_that():
    verdicts = [onset(AGING[:count]) for count in range(21)]
    assert verdicts == [None] * 9 + [Onset(8, "Cs fell to 44% of its recent level")] * 12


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
    assert onset([{"R1": 1}] * 5 + erratic[-1:]) == Onset(5, "R1 rose to 170% of its recent level")


def test_improvement_and_missing_values_raise_nothing():
    steady = [{"Ri": 1, "Cs": 1, "Rd": 1}] * 4
    assert onset([*steady, {}, {"Ri": math.nan, "Cs": 0}, {"Ri": 0.3, "Cs": 3, "Rd": 9}]) is None
