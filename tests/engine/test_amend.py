"""`relocate`: the step marked with 2 A is the one in hand."""

import random

import pytest

from orchestrator.engine import operate
from orchestrator.engine.amend import relocate
from orchestrator.engine.state import State
from orchestrator.errors import BadInput
from tests.engine.driving import Driver
from tests.support import campaign, compiled

NOW = "{discharge: {current: 2 A, for: 1 h}}"
REST, CHARGE = "{rest: 1 h}", "{float_charge: 1 h}"


def loop(*steps, name="cycle", times=3):
    return f"{{repeat: {{times: {times}, as: {name}, steps: [{', '.join(steps)}]}}}}"


def at_step(number, *steps):
    driver = Driver(*steps).start()
    for _ in range(number - 1):
        operate.skip(driver.machine)
        driver.start()
    return driver.poll(5)


def moved(driver, *steps, **head):
    return relocate(driver.machine.program, compiled(campaign(*steps, **head)), driver.state)


@pytest.mark.parametrize(
    ("steps", "position"),
    [
        ([REST, NOW, CHARGE], 1),
        ([CHARGE, REST, REST, NOW, CHARGE], 3),
        ([NOW], 0),
        ([REST, NOW.replace("2 A", "3 A"), CHARGE], 1),
        ([REST, NOW.replace("2 A", "3 A"), NOW, CHARGE], 2),
        ([REST, NOW.replace("for", "label: extra, for"), NOW, CHARGE], 2),
        ([REST, NOW, CHARGE, loop(REST, CHARGE)], 1),
    ],
)
def test_the_step_is_found_among_edits_and_nothing_else_changes(steps, position):
    driver = at_step(2, REST, NOW, CHARGE)
    before = repr(driver.state)
    assert repr(moved(driver, *steps)) == before.replace("position=1", f"position={position}")
    assert repr(driver.state) == before


@pytest.mark.parametrize(
    ("steps", "why"),
    [
        ([REST, CHARGE], "cannot tell which step is the discharge now running"),
        ([REST, NOW, NOW, CHARGE], "cannot tell"),
        ([REST, NOW.replace("2 A", "3 A"), NOW.replace("2 A", "4 A"), CHARGE], "cannot tell"),
        ([REST, CHARGE, NOW], "cannot tell"),
        ([REST, loop(NOW), CHARGE], "the loops around"),
    ],
)
def test_an_edit_that_leaves_the_place_in_doubt_is_refused(steps, why):
    with pytest.raises(BadInput, match=why):
        moved(at_step(2, REST, NOW, CHARGE), *steps)


def test_a_deleted_step_is_not_mistaken_for_its_neighbour():
    other = NOW.replace("2 A", "3 A")
    with pytest.raises(BadInput, match="cannot tell"):
        moved(at_step(1, NOW, other), other)


def test_counters_follow_their_loops_which_must_keep_their_names():
    driver = at_step(9, loop(loop(NOW, REST), name="group"))
    state = moved(driver, CHARGE, loop(REST, loop(NOW, REST, times=9), name="group"))
    assert (state.position, [(each.start, each.count) for each in state.loops]) == (4, [(1, 2), (3, 2)])
    for steps in (loop(loop(NOW, REST), name="block"), loop(NOW, REST)):
        with pytest.raises(BadInput, match="the loops around"):
            moved(driver, steps)


def test_a_loop_shortened_to_less_than_it_has_done_ends_after_this_pass():
    driver = at_step(3, loop(NOW, times=9), CHARGE)
    operate.amend(driver.machine, compiled(campaign(loop(NOW, times=2), CHARGE)))
    assert driver.poll().state.step.counters == {"cycle": 3}
    operate.skip(driver.machine)
    assert driver.state.step.kind == "float_charge"


def test_it_must_be_the_same_campaign_and_battery():
    driver = at_step(1, NOW)
    for text in (campaign(NOW, name="other"), campaign(NOW).replace("65 Ah", "60 Ah")):
        with pytest.raises(BadInput, match="keeps the campaign's name"):
            relocate(driver.machine.program, compiled(text), driver.state)


def test_a_half_done_step_keeps_its_number_of_parts():
    driver = at_step(1, "prbs: {mode: discharge, amplitude: 1 A, clocks: [1 Hz, 10 Hz]}")
    with pytest.raises(BadInput, match="half done"):
        moved(driver, "prbs: {mode: discharge, amplitude: 1 A, clocks: [1 Hz]}")


def test_a_run_that_has_not_begun_takes_any_steps():
    assert relocate(compiled(campaign(NOW)), compiled(campaign(REST, REST)), State()).position == -1


def test_adding_and_removing_other_steps_never_loses_or_moves_the_place():
    chance = random.Random(1)
    for _ in range(25):
        steps = [f"{{rest: {minutes} min}}" for minutes in range(1, 9)]
        number = chance.randint(1, len(steps))
        driver, mine = at_step(number, *steps), steps[number - 1]
        edited = [each for each in steps if each == mine or chance.random() < 0.7]
        for _ in range(chance.randint(0, 3)):
            edited.insert(chance.randint(0, len(edited)), chance.choice([CHARGE, NOW, REST]))
        assert moved(driver, *edited).position == edited.index(mine)


def test_a_lower_overvoltage_limit_holds_down_the_charge_in_hand():
    run = Driver("bulk_charge: 1 h").start(battery_degc=-20.0)
    operate.amend(run.machine, compiled(campaign("bulk_charge: 1 h").replace("15.6 V", "15 V")))
    assert run.poll(battery_degc=-20.0).outputs.ceiling_v < 15
