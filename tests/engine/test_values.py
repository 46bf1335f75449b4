"""Currents and charges that are shares of what the run has measured."""

import pytest

from orchestrator.engine import operate
from orchestrator.engine.machine import Machine
from tests.engine.driving import Driver
from tests.support import campaign, compiled

DRAW = "discharge: {current: 36 A, for: 100 s, save: {removed: discharge_ah, amps: current_a}}"  # 1 Ah


def next_step(run):
    """Poll until the step after the one in hand is live, or the run stops."""
    number = run.state.steps
    for _ in range(200):
        if run.poll().state.status != "running" or (run.state.steps > number and run.machine.live):
            return run
    raise AssertionError(f"the step has not ended: {run.state}")


def check(run, hours):
    """Ends the capacity check in hand after this long."""
    run.poll(5).poll(20, dt=hours * 180 - 0.25).fall_to(10.4).start()


@pytest.mark.parametrize(
    ("current", "amps"),
    [("2C of removed", 2), ("C/2 of last_discharge", 0.5), ("25% of AMPS", 9), ("last_a", 36)],
)
def test_a_current_follows_from_a_value_and_survives_a_restart(current, amps):
    run = Driver(DRAW.replace("amps:", "last_a: current_a, amps:"), f"discharge: {current}")
    next_step(run.start()).restart()
    assert run.start().outputs.current_a == pytest.approx(-amps, rel=1e-6)


def test_a_charge_returns_a_share_of_the_last_discharge_and_a_pulse_is_no_discharge():
    run = Driver(DRAW, "pulse: 10 A", "charge: {current: 18 A, until: {charge: 108 % of last_discharge}}")
    assert run.poll(400).state.status == "finished"
    assert run.steps[3]["charge_ah"] == pytest.approx(1.08, abs=0.006)


def test_only_a_valid_check_moves_the_capacity_and_the_rated_one_stands_in_before():
    step = "capacity_check: C/10 of last_capacity"
    run = Driver(
        f"repeat: {{times: 9, until: {{capacity_below: 80 % of first_capacity}}, steps: [{step}, wait]}}"
    )
    currents = []
    for hours in (None, 8, None, 9, 8):
        currents.append(-run.start().outputs.current_a)
        if hours:
            check(run, hours)
        else:
            operate.skip(run.poll(5).machine)
            run.start()
        operate.resume(run.machine)
    assert currents == pytest.approx([6.5, 6.5, 5.2, 5.2, 4.68], rel=1e-3)
    assert run.poll(5).state.status == "finished"
    assert run.kinds().count("assumed") == 2


def test_a_step_with_no_valid_value_trips_with_nothing_on_and_can_be_skipped():
    run = Driver(DRAW, "discharge: 1C of removed", "rest: 1 h").start().poll(20)
    operate.skip(run.machine)
    assert (run.poll(10).state.cause, run.outputs.drive) == ("value", None)
    assert "no step has given a valid `removed`" in run.state.detail
    operate.skip(run.machine)
    operate.acknowledge(run.machine)
    assert run.start().state.step.kind == "rest"


def test_a_current_over_the_limit_trips_when_it_becomes_known_and_can_be_amended():
    run = next_step(Driver(DRAW, "discharge: 100C of removed").start())
    assert (run.state.cause, run.outputs.drive) == ("value", None)
    assert "with `removed` = 1, 100 A is over the `discharge_current` limit of 80 A" in run.state.detail
    operate.amend(run.machine, compiled(campaign(DRAW, "discharge: 10C of removed")))
    operate.acknowledge(run.machine)
    assert run.start().outputs.current_a == pytest.approx(-10)


def test_a_current_that_the_rig_cannot_deliver_trips_before_it_is_claimed():
    run = Driver(DRAW, "discharge: 50C of removed")
    run.machine = Machine(
        run.machine.program, run.state, run.machine.capabilities, lambda drive: "40 A at most"
    )
    next_step(run.start())
    assert (run.state.cause, run.machine.wanted.drive) == ("value", None)
    assert "the rig refuses it: 40 A at most" in run.state.detail
