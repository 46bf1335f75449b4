import pytest

from tests.control.crash import crash, judge


@pytest.mark.slow
def test_a_few_kills(tmp_path):
    judge(crash(tmp_path, kills=4))
