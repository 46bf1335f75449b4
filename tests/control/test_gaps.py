"""A process that dies, is stopped or is frozen, and a wall clock that jumps."""

import json

import numpy as np
import pytest

from orchestrator.control import commit_policy as commit_policy
from orchestrator.store.captures import read_captures
from tests.support import campaign

DISCHARGE = "discharge: {current: 65 A, for: 60 s}"
ONE_POLL_AH = 65 / 3600


def gaps(run):
    return [json.loads(each.data) for each in run.events("gap")]


def die_for(run, seconds, **options):
    run.kill()
    run.lab.advance(seconds)
    return run.start(**options)


def test_after_a_kill_the_rig_is_made_safe_and_the_step_goes_on(stand):
    run = stand("chamber: 30 degC", DISCHARGE).switch_on().poll(25)
    stored = run.run.state
    assert die_for(run, 100).lab.live() == set()
    run.finish()
    (gap,), step = gaps(run), run.steps()[1]
    assert run.events("gap")[0].elapsed_s == stored["elapsed_s"]
    assert gap["seconds"] == pytest.approx(125 - stored["step"]["duration_s"])
    assert (step.duration_s, step.flags) == (pytest.approx(60), "gap")
    assert step.discharge_ah == pytest.approx(60 * ONE_POLL_AH, rel=0.002)
    assert step.discharge_ah + step.unseen_ah == pytest.approx(run.cell.discharged_ah, rel=0.002)


def test_a_stop_between_polls_drops_no_charge(stand):
    run = stand("discharge: {current: 65 A, for: 5 min}", poll_s=30).switch_on().poll(2)
    run.lab.advance(20)
    run.stop()
    assert run.lab.live() == set()
    run.lab.advance(600)
    run.start().finish()
    (step,) = run.steps()
    assert (step.discharge_ah, step.unseen_ah) == (pytest.approx(run.cell.discharged_ah, rel=0.002), 0)


@pytest.mark.parametrize("polls", range(4))
def test_a_stop_at_a_gate_switches_nothing_on(stand, polls):
    run = stand("rest: 1 s", DISCHARGE).poll(polls)
    seen = list(run.ever_live)
    run.stop()
    assert not any(run.ever_live[len(seen) :])


def test_a_skip_takes_effect_in_its_own_poll(stand):
    run = stand(DISCHARGE, "rest: 5 s").switch_on().poll(5)
    assert run.command("skip").taken
    assert run.lab.live() == set()
    run.finish()
    assert run.steps()[1].discharge_ah == 0


@pytest.mark.parametrize(
    ("step", "seconds"), [("prbs: {amplitude: 4 A, bits: 4, clocks: [2 Hz]}", 30), ("pulse: 10 A", 42)]
)
def test_an_interrupted_capture_is_taken_again(stand, step, seconds):
    run = stand(step).switch_on()
    run.until(lambda: run.run.state["step"]["phase_s"] > 1)
    die_for(run, 30).finish()
    with run.engine.connect() as connection:
        (capture,) = read_captures(connection, run.id, 1)
    assert np.ptp(capture.time_s) == pytest.approx(seconds, abs=1)
    assert np.diff(capture.time_s).max() < 0.2


def test_a_gap_is_bounded_by_the_phases_that_may_have_begun(stand):
    run = stand("two_pulse: {current: 10 A, preload: 2 A}").switch_on().poll(2)
    assert gaps(die_for(run, 360))[0]["unseen_ah"] == pytest.approx(1, abs=0.01)


def test_a_capacity_check_over_a_gap_is_flagged_and_steers_nothing(stand):
    run = stand("capacity_check: 65 A", poll_s=30).switch_on().poll(5)
    die_for(run, 300).finish()
    (step,) = run.steps()
    assert (step.flags, run.state.capacity_ah) == ("gap", None)
    half_a_poll_ah = 15.1 * ONE_POLL_AH  # the cycler cuts off at an unknown moment between two polls
    assert step.capacity_ah + step.unseen_ah == pytest.approx(run.cell.discharged_ah, abs=half_a_poll_ah)
    assert "flagged: gap" in run.events("capacity")[0].detail


def test_a_long_outage_waits_for_ack(stand):
    run = stand("float_charge: 60 s").switch_on().poll(15)
    run.kill()
    run.lab.advance(601)
    run.ever_live.clear()
    run.start(resume_within_s=600, by_hand=True).poll(10)
    assert (run.state.cause, run.ever_live) == ("outage", [set()])
    assert run.command("ack").taken
    run.finish()


@pytest.mark.parametrize(("by_hand", "cause"), [(True, ""), (False, "outage")])
def test_only_a_person_may_start_a_stopped_run_after_a_long_time(stand, by_hand, cause):
    run = stand("rest: 60 s").poll(5)
    run.stop()
    run.lab.advance(601)
    assert run.start(resume_within_s=600, by_hand=by_hand).state.cause == cause
    run.lab.advance(601)  # and then the PC sleeps
    assert run.poll().state.cause == "outage"


def test_another_battery_waits_for_ack(stand):
    run = stand(text=campaign("rest: 3 h", DISCHARGE, sample_every="1 min"), poll_s=60).poll(70)
    run.stop()
    run.cell.connect("elsewhere", -65)
    run.lab.advance(1800)
    run.cell.disconnect("elsewhere")
    run.lab.advance(600)
    assert run.start(by_hand=True).poll(3).state.cause == "battery_changed"
    assert run.command("ack").taken


# The cycler says that it cut off. The electronic load cannot, so that discharge goes on to its end voltage.
@pytest.mark.parametrize(("amps", "ended_by"), [(65, "device_cutoff"), (15, "voltage_below")])
def test_frozen_the_instrument_ends_the_discharge_and_the_gap_is_recorded(stand, amps, ended_by):
    run = stand(f"capacity_check: {amps} A", "rest: 5 s", poll_s=10)
    run.kill()
    run.start(resume_within_s=86400).switch_on().poll(3)
    run.lab.advance(5 * 3600)
    assert run.lab.live() == set()
    run.finish()
    step = run.steps()[0]
    assert (step.ended_by, step.flags) == (ended_by, "gap")
    assert gaps(run)[-1]["why"] == "the process was frozen"
    assert 25 < run.cell.discharged_ah - step.discharge_ah < step.unseen_ah


def test_a_long_wait_for_a_reply_is_not_blamed_on_the_process(stand):
    run = stand("discharge: {current: 65 A, for: 5 min}", timeout_s=0.2).switch_on().poll(3)
    run.lab.garble("cycler")
    run.poll(before=lambda: run.lab.advance(20)).switch_on()
    run.poll(before=lambda: run.lab.advance(20)).finish()
    assert [each["why"] for each in gaps(run)] == [
        "an instrument had to be asked again",
        "the process was frozen",
    ]


def test_missed_polls_are_skipped(stand):
    run = stand(DISCHARGE).switch_on()
    run.lab.advance(8.5)
    assert run.until(lambda: run.due > run.now()) <= 2
    assert run.due - run.now() == pytest.approx(1)
    run.finish()
    assert (gaps(run), run.steps()[0].discharge_ah) == ([], pytest.approx(run.cell.discharged_ah, rel=0.002))


@pytest.mark.parametrize("jump_s", [-3600, 7200])
def test_setting_the_clock_alters_no_step_and_no_gap(stand, jump_s):
    run = stand(text=campaign(DISCHARGE, "rest: 20 s", sample_every="1 s")).switch_on().poll(10)
    run.wall_s += jump_s
    run.poll(10)
    run.wall_s += jump_s
    die_for(run, 50).finish()
    assert [each.duration_s for each in run.steps()] == pytest.approx([60, 20])
    assert [each["seconds"] for each in gaps(run)] == pytest.approx([50])
    assert np.diff([each.elapsed_s for each in run.samples()]).min() >= 0
    assert run.state.elapsed_s == pytest.approx(run.now())


@pytest.mark.parametrize(("jump_s", "seconds", "cause"), [(0, 50, ""), (-3600, 0, "outage")])
def test_across_a_reboot_the_wall_clock_gives_the_gap_unless_it_is_behind(stand, jump_s, seconds, cause):
    run = stand(text=campaign(DISCHARGE, sample_every="1 s")).switch_on().poll(10)
    run.boot, run.wall_s = "second", run.wall_s + jump_s
    assert die_for(run, 50).state.cause == cause
    assert gaps(run)[0]["seconds"] == pytest.approx(seconds, abs=1e-3)
    assert run.command("ack").taken == bool(cause)
    run.finish()
    assert np.diff([each.elapsed_s for each in run.samples()]).min() >= 0


@pytest.mark.parametrize("poll_s", [1, 10])
def test_a_cyclers_own_program_is_followed_across_a_kill(stand, poll_s):
    step = "firmware: {program: capacity_test, current: 65 A, recharge: false}"
    run = stand(step, poll_s=poll_s).switch_on().poll(15)
    run.ever_live.clear()
    die_for(run, 30).poll(10)
    assert (run.state.cause, run.ever_live, run.state.steps, run.loop.machine.live) == ("", [], 1, True)


def test_a_fault_in_the_program_itself_switches_off_and_latches(stand):
    run = stand("chamber: 30 degC", DISCHARGE).switch_on()
    run.loop.commands.append(lambda loop: 1 / 0)
    with pytest.raises(AssertionError, match="ZeroDivisionError"):
        run.poll()
    assert run.writer.flush(run.id, 60)
    assert (run.lab.live(), run.run.status) == (set(), "tripped")


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_what_a_cycler_floats_in_after_a_power_cut_is_within_the_bound(stand, end):
    run = stand("discharge: {current: 65 A, for: 10 min}", "rest: 1 h", poll_s=10)
    run.until(lambda: run.state.steps == 2 and run.state.step.duration_s >= 20)
    getattr(run, end)()
    run.boot = "second"
    run.lab.inject("cycler_reboot")
    run.lab.advance(720)
    run.start()
    assert 0.9 < run.cell.charged_ah <= run.steps()[1].unseen_ah * 1.005 < 1.1


def test_a_fault_in_a_driver_is_stored_as_a_trip(stand):
    run = stand(DISCHARGE).switch_on()
    run.loop.context.bench.read = lambda: 1 / 0
    with pytest.raises(AssertionError, match="ZeroDivisionError"):
        run.poll()
    assert run.writer.flush(run.id, 60)
    assert (run.lab.live(), run.run.status) == (set(), "tripped")


def test_a_large_capture_is_not_taken_for_a_database_that_is_behind(stand, monkeypatch):
    monkeypatch.setattr(commit_policy, "BUFFER_ROWS", 10)
    run = stand("prbs: {amplitude: 4 A, bits: 4, clocks: [2 Hz, 4 Hz]}")
    run.finish()
    assert (run.events("waiting"), run.steps()[0].flags) == ([], "")
