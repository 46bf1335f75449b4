"""Loops, branches and chamber ramps, with readings given by hand."""

import json

import pytest

from orchestrator.engine import operate
from orchestrator.engine.remaining_time import remaining_s
from orchestrator.engine.state import State
from orchestrator.errors import BadInput
from tests.engine.driving import Driver
from tests.support import campaign, compiled


def rest(label, time="10 s"):
    return f"{{rest: {{for: {time}, label: {label}}}}}"


def repeat(keys, *steps):
    return f"{{repeat: {{as: n, {keys}, steps: [{', '.join(steps)}]}}}}"


def when(condition, then, otherwise=None):
    other = f", else: [{otherwise}]" if otherwise else ""
    return f"{{if: {{when: {{{condition}}}, steps: [{then}]{other}}}}}"


PULSE = "{discharge: {current: 36 A, for: 10 s, label: p}}"  # 0.1 Ah


def finish(run, restarts=False, **given):
    """The labels of the steps, as one string."""
    for _ in range(2000):
        if run.state.status != "running":
            break
        if restarts and not run.machine.live:
            run.restart()
            run.start(**given) if run.state.step else run.poll(5, **given)
        run.poll(**given)
    assert run.state.status == "finished"
    return "".join(row["label"] for row in run.steps.values())


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("steps", "labels"),
    [
        ([repeat("for: 3 min", rest("a", "50 s"))], "aaaa"),
        ([rest("x", "5 min"), repeat("until: {elapsed: 3 min}", rest("a", "50 s"))], "xaaaa"),
        ([PULSE, repeat("until: {throughput: 0.25 Ah}", PULSE)], "pppp"),
        ([repeat("until: {charge: 0.15 Ah}", PULSE, rest("a"))], "papa"),
        ([PULSE, repeat("until: {throughput: 250 % of last_discharge}", PULSE)], "pppp"),
        ([repeat("times: 2, until: {current_below: 1 A}", PULSE, rest("a"))], "papa"),
        ([repeat("times: 7", when("every: 3 passes", rest("R")), rest("a"))], "RaaaRaaaRa"),
        ([repeat("times: 5", when("every: 4 min", rest("R")), rest("a", "100 s"))], "RaaaRaa"),
        ([repeat("times: 4", when("every: 2", rest("R"), rest("e")))], "ReRe"),
        ([repeat("times: 45", when("every: 20", rest("R")))], "RRR"),
        ([repeat("times: 3", when("elapsed: 90 s", rest("L"), rest("e")), rest("a", "50 s"))], "eaeaLa"),
        ([when("voltage_below: 12 V", rest("L"), when("voltage_above: 12 V", rest("H"))), rest("a")], "Ha"),
        ([PULSE, when("charge: 0.05 Ah", rest("y")), when("charge: 0.05 Ah", rest("n"))], "py"),
        ([rest("a"), when("voltage_above: 12 V, held: 30 s", rest("n")), rest("b")], "ab"),
        ([rest("a", "40 s"), when("dv_dt_below: 1 V/min", rest("y"))], "ay"),
        (
            [f"for_each: {{as: k, in: ['', '', ''], steps: [{when('every: 2', rest('R'), rest('e'))}]}}"],
            "ReR",
        ),
    ],
)
def test_which_steps_run(steps, labels, restarts):
    assert finish(Driver(*steps), restarts) == labels


def test_a_loop_ends_after_a_pass_in_which_any_reading_met_its_condition():
    run = Driver(repeat("until: {voltage_below: 12 V}", PULSE, rest("a")), rest("z")).start().poll(25)
    assert run.state.step.counters == {"n": 2}
    run.jump(voltage_v=11.9).restart()
    assert finish(run) == "papaz"
    assert "after pass 2: voltage_below" in run.events[run.kinds().index("loop_ended")].detail


def test_a_loop_ends_when_the_load_stops_at_its_own_cut_off():
    run = Driver(repeat("until: {voltage_below: 10.5 V}", PULSE, rest("a"))).start().poll(5)
    assert finish(run.poll(cut_off=True)) == "pa"


def test_loops_that_never_reach_a_step_are_left():
    never = when("voltage_below: 10 V", rest("a"))
    for _ in range(8):
        never = f"{{repeat: {{for: 1 d, steps: [{never}]}}}}"
    assert finish(Driver(never, rest("z"))) == "z"


def test_the_chamber_ramps_while_the_steps_go_on():
    run = Driver("chamber: {setpoint: 23 degC, ramp: 1 K/min}", "discharge: {current: 1 A, for: 1 h}").start()
    run.poll(60)
    assert (run.outputs.chamber_degc, run.outputs.current_a) == (pytest.approx(21, abs=0.11), -1)
    operate.pause(run.machine, after_step=False)
    assert run.poll(600).outputs.chamber_degc is None
    operate.resume(run.machine)
    run.restart()
    assert run.start().poll(30).outputs.chamber_degc == pytest.approx(20.5, abs=0.11)
    assert run.poll(200).outputs.chamber_degc == 23


def test_a_ramp_starts_from_the_set_point_before_it_and_hides_no_welded_relay():
    run = Driver("chamber: 24 degC", "chamber: {setpoint: 0 degC, ramp: 6 K/min, for: 1 h}").start().poll(10)
    assert run.outputs.chamber_degc == pytest.approx(23, abs=0.11)
    assert run.poll(10, current_a=5).state.cause == "current"


def test_the_time_left_allows_for_timed_loops_and_branches():
    run = Driver(
        repeat("for: 1 d", rest("a", "1 h")), repeat("times: 10", when("every: 5", rest("R", "1 h")))
    )
    assert remaining_s(run.machine.program, run.state) == 26 * 3600
    assert remaining_s(run.machine.program, run.start().poll(10, dt=600).state) == pytest.approx(87600, abs=9)


def amend(run, *steps):
    operate.amend(run.machine, compiled(campaign(*steps)))
    return run


def test_an_amendment_keeps_the_count_of_every():
    loop = repeat("times: 4", when("every: 3", rest("R")), rest("a"))
    run = Driver(loop).start().poll(15)
    assert finish(amend(run, rest("x"), rest("y"), loop)) == "RaaaRa"


@pytest.mark.parametrize(
    ("steps", "labels"),
    [
        ([repeat("times: 2", rest("a")), rest("z"), rest("z")], "aazz"),
        ([rest("x"), repeat("times: 2", rest("a")), rest("z"), rest("b")], "aazb"),
        ([repeat("times: 4", rest("a")), rest("z")], "aazaaz"),
    ],
)
def test_a_finished_run_goes_on_with_what_an_amendment_adds(steps, labels):
    run = Driver(repeat("times: 2", rest("a")), rest("z"))
    finish(run)
    run.restart()
    with pytest.raises(BadInput, match="no step left"):
        amend(run, repeat("times: 1", rest("a")), rest("z"))
    assert finish(amend(run, *steps)) == labels
    counts = [row["counters"]["n"] for row in run.steps.values() if row["label"] == "a"]
    assert counts == list(range(1, labels.count("a") + 1))


def test_a_state_with_no_flow_memory_goes_on_in_its_loop():
    run = Driver(repeat("times: 3", rest("a"))).start().poll(15)
    stored = json.loads(json.dumps(run.state.to_json()))
    del stored["flow"]
    run.machine = type(run.machine)(run.machine.program, State.from_json(stored), run.machine.capabilities)
    assert finish(run) == "aaa"
