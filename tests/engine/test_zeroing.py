from random import Random

import pytest

from tests.engine.driving import Driver

CHECK = "discharge: {current: 1 A, for: 1000 s}"


def poll(run, offset_a, times=1, noise=lambda: 0.0):
    """Like the bench, this reports no current while the only ammeter is idle and within its noise."""
    for _ in range(times):
        amps = run.outputs.current_a + offset_a + noise()
        counts = run.outputs.drive is not None or abs(amps) > 0.1
        run.poll(current_a=amps * counts, ammeters={"load": amps}, ammeter="load" * counts)
    return run


@pytest.mark.parametrize("offset_a", [-0.07, 0.07, 0.0])
def test_an_offset_is_measured_stored_and_subtracted(offset_a):
    random = Random(1)
    run = poll(Driver(CHECK), offset_a, 1100, lambda: random.gauss(0, 0.005))
    step = run.steps[1]
    assert (step["discharge_ah"], step["flags"]) == (pytest.approx(1000 / 3600, rel=0.002), "")
    assert step["zero_a"] == pytest.approx(offset_a, abs=0.0015)
    assert run.kinds().count("zero") == bool(offset_a)


def test_an_offset_that_is_large_for_the_step_is_flagged_and_told_once():
    run = poll(Driver(*["discharge: {current: 0.3 A, for: 10 s}"] * 2), -0.09, 60)
    assert [(each["flags"], each["valid"]) for each in run.steps.values()] == [("large_zero", True)] * 2
    assert run.kinds().count("zero") == 1


def test_more_than_the_meters_noise_is_a_current_and_no_offset():
    run = poll(Driver(CHECK), -0.6, 10)
    assert (run.state.cause, run.steps[1]["duration_s"]) == ("current", 0)


@pytest.mark.parametrize(("noise_a", "least", "most"), [(0.0, 10, 11), (0.02, 60, 61)])
def test_a_source_waits_for_the_zero_only_as_long_as_the_noise_needs(noise_a, least, most):
    run, random, polls = Driver(CHECK), Random(1), 0
    while not run.machine.live:
        poll(run, 0.03, noise=lambda: random.gauss(0, noise_a))
        polls += 1
        assert run.machine.live or run.machine.deadline_s() <= 0.5
    assert least <= polls <= most


def test_the_zero_survives_a_restart_and_is_not_taken_while_a_meter_settles():
    run = poll(Driver(CHECK), -0.07, 20)
    run.restart()
    poll(run, -0.09, 2)
    assert (run.machine.live, run.state.zeros["load"].mean_a) == (True, pytest.approx(-0.07))
