import math
from random import Random

import pytest

from orchestrator.rig.readback import Resolution


@pytest.mark.parametrize("rounding", [round, math.floor])
def test_any_level_on_a_coarse_converter_reads_back(rounding):
    random, steps = Random(1), Resolution()
    for _ in range(500):
        volts, amps = random.uniform(0.8, 60), 0.025 * 1000 ** random.random()
        assert abs(rounding(volts / 0.05) * 0.05 - volts) <= steps.tolerance_v(volts)
        assert abs(rounding(amps / 0.025) * 0.025 - amps) <= steps.tolerance_a(amps, 30)


@pytest.mark.parametrize("amps", [1e-5, 0.01, 0.1, 1, 100])
def test_no_current_and_twice_the_current_are_never_rounding(amps):
    assert Resolution().tolerance_a(amps, 1000) < amps


def test_the_rig_file_overrides_only_the_step_that_it_states():
    steps = Resolution(voltage="10 mV", current="1 mA").overridden_by(Resolution(current="200 mA"))
    assert (steps.tolerance_v(12), steps.tolerance_a(1, 30)) == pytest.approx((0.0099, 0.198))
