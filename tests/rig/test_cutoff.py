import math

import pytest

from orchestrator.rig.cutoff import CutOffJudge

PLATEAU = [12.31, 12.3, 12.305, 12.3]


def after(volts, cutoff_v=10.5):
    judge = CutOffJudge()
    judge.switched_on()
    judge.set_to(5, cutoff_v)
    for each in volts:
        judge.saw(each)
    return judge


@pytest.mark.parametrize(
    ("volts", "reached"),
    [
        ([], True),
        ([10.95], True),
        ([12.6, *[11.4] * 4], True),  # it has come most of the way
        ([11.5, *[11.4] * 4], False),  # a heavy load, which has only begun
        ([12.5, 12.4, 12.2, 11.9], True),
        (PLATEAU, False),
        ([*PLATEAU, 0.0], False),
        ([*PLATEAU, 65.5], False),
        ([10.9, 10.8, 65.5], True),
        ([10.9, 10.8, math.nan], True),
    ],
)
def test_the_last_voltages_decide(volts, reached):
    assert after(volts).explains_stop() is reached


def test_a_load_that_keeps_going_off_on_the_plateau_never_cuts_off():
    judge = after(PLATEAU)
    for _ in range(3):
        assert not judge.explains_stop()
        judge.switched_on()
        judge.set_to(5, 10.5)


def test_a_doubtful_stop_is_a_cut_off_when_it_comes_again():
    judge = after([11.4] * 4)
    assert not judge.explains_stop()
    judge.switched_on()
    assert judge.explains_stop()


def test_a_new_discharge_or_a_much_heavier_load_starts_afresh():
    judge = after(PLATEAU)
    judge.switched_on()
    assert judge.explains_stop()
    judge = after(PLATEAU)
    judge.set_to(50, 10.5)
    assert judge.explains_stop()
