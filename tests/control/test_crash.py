import pytest

from tests.control.crash import crash, judge
from tests.control.dead_pc import DEATHS, IN_FLIGHT_S, WATCHDOG_S, seconds_to_zero


@pytest.mark.slow
def test_a_few_kills(tmp_path):
    judge(crash(tmp_path, kills=4))


@pytest.mark.slow
@pytest.mark.parametrize("death", DEATHS)
def test_the_permit_relay_opens_when_the_pc_goes_silent(tmp_path, death):
    assert seconds_to_zero(tmp_path, death) <= WATCHDOG_S + IN_FLIGHT_S
