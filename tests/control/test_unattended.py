"""What a run must notice while nobody is there, judged by what the emulators say is really on."""

import gc
import json

import pytest

from orchestrator.rig.protocols import DeviceError
from tests.support import ROOT, campaign

HOT = "chamber: 30 degC"
DISCHARGE = "discharge: {current: 65 A, for: 60 s}"
LOAD = "cycler external load"


def ready_rig(name):
    return (ROOT / "deploy" / "rigs" / f"{name}.yaml").read_text()


def test_a_worse_fault_on_a_tripped_run_is_recorded_and_shared_with_the_chamber(stand):
    run = stand(DISCHARGE).switch_on()
    run.lab.inject("estop")
    run.poll().lab.clear("estop")
    run.lab.inject("temperature_jump")
    run.poll(8)
    assert run.state.cause == "estop" and "battery_temperature" in run.run.view["faults"]
    assert [each.detail.split(":")[0] for each in run.events("fault")] == list(run.state.faults)
    assert "over the limit" in run.loop.chamber_fault[0]


def test_one_absent_device_does_not_blind_the_others(stand):
    run = stand(HOT, "rest: 1 h").poll(5)
    run.lab.unplug("load")
    run.poll(3).lab.inject("temperature_jump")
    assert run.until(lambda: run.state.status == "tripped") == 3
    assert run.state.cause == "battery_temperature"
    assert run.loop.chamber_fault[1] > run.now()


def test_another_instrument_after_a_restart_waits_for_ack(stand):
    run = stand("discharge: {current: 5 A, for: 20 s}").switch_on().poll(3)
    run.stop()
    del run.rig, run.loop, run.inbox  # a VISA link remembers its instrument for as long as it lives
    gc.collect()
    run.lab.devices["load"].serial = "EMULATOR-2"
    run.ever_live.clear()
    run.start().poll(9)
    assert (run.state.cause, any(run.ever_live)) == ("instrument_changed", False)
    assert "EMULATOR-2" in run.state.detail and run.command("ack").taken
    run.stop()
    run.start().finish()


@pytest.mark.parametrize(("hours", "cause"), [(0.1, ""), (9, "outage")])
def test_a_clock_that_is_corrected_after_a_reboot_corrects_the_gap(stand, hours, cause):
    run = stand(DISCHARGE).switch_on().poll(10)
    run.kill()
    run.boot = "second"
    run.start().switch_on()
    run.wall_s += hours * 3600
    run.poll(2)
    assert (run.state.cause, len(run.events("clock_step"))) == (cause, 1)
    assert json.loads(run.events("gap")[-1].data)["seconds"] == pytest.approx(hours * 3600)


def test_a_clock_that_is_set_with_no_reboot_is_only_an_event(stand):
    run = stand(DISCHARGE).switch_on()
    run.wall_s += 9 * 3600
    run.finish()
    assert (len(run.events("clock_step")), run.events("gap")) == (1, [])


def test_a_cycler_that_restarts_in_a_long_rest_is_no_other_battery(stand):
    run = stand(text=campaign("rest: 3 h", sample_every="1 min"), poll_s=45).poll(90)
    assert run.state.rested_s > 3600
    run.lab.unplug("cycler")
    run.lab.power_cycle("cycler")
    run.poll().lab.replug("cycler")
    run.poll(9)
    assert (run.state.status, run.lab.live(), len(run.events("gap"))) == ("running", set(), 1)


def test_a_battery_may_be_changed_in_a_wait(stand):
    run = stand("wait: Connect battery 2", DISCHARGE).poll(5)
    run.lab.inject("battery_absent")
    assert not run.poll(20).command("resume").taken
    run.lab.clear("battery_absent")
    assert run.command("resume").taken
    run.finish()
    assert run.events("trip") == []


def test_a_switch_off_that_fails_is_reported_and_tried_again(stand):
    run = stand(DISCHARGE).switch_on()
    bench, tries = run.loop.context.bench, []
    safe = bench.safe
    bench.safe = lambda: tries.append(safe()) or ["load may still be live"] * (len(tries) < 4)
    run.command("pause")
    assert run.run.view["still_live"] == "load may still be live"
    assert (run.poll(9).state.still_live, len(tries), len(run.events("off"))) == ("", 4, 1)


def test_a_switch_off_that_fails_as_the_process_ends_is_not_called_a_clean_stop(stand):
    run = stand("rest: 1 h").poll(5)
    run.loop.context.bench.safe = lambda: ["heater may still be live"]
    run.stop()
    assert (run.run.view["still_live"], run.run.state["stopped"]) == ("heater may still be live", False)


def test_a_current_in_a_pause_is_switched_off_again_and_reported_after_3_s(stand):
    run = stand(DISCHARGE).switch_on()
    run.command("pause")
    run.poll(9).cell.connect("elsewhere", -20)
    bench, tries = run.loop.context.bench, []
    bench.safe = lambda: tries.append(None) or []
    assert run.until(lambda: run.state.still_live) == 3 and tries
    run.cell.disconnect("elsewhere")
    assert run.until(lambda: not run.state.still_live) <= 3


def test_the_watchdog_is_fed_only_after_a_whole_reading_has_been_checked(stand):
    run = stand(DISCHARGE).switch_on()
    bench, checked_at = run.loop.context.bench, []
    bench.feed_watchdogs = lambda: checked_at.append(run.now() - run.loop.gaps.read_at)
    run.poll(2).lab.unplug("chamber")
    assert run.poll(3) and checked_at == [0, 0]


def test_a_watchdog_that_cannot_be_fed_switches_everything_off(stand):
    def refuse():
        raise DeviceError("permit: no reply")

    run = stand(DISCHARGE).switch_on()
    run.loop.context.bench.feed_watchdogs = refuse
    assert (run.poll().lab.live(), run.run.view["state"]) == (set(), "waiting")


def test_an_expired_watchdog_is_recorded_and_the_run_returns_through_the_gate(stand):
    run = stand(DISCHARGE, like=ready_rig("oracle-permit"), timeout_s=1).switch_on().poll(5)
    drawn_ah = run.cell.discharged_ah
    run.lab.advance(12)  # too short to count as a frozen process
    assert run.cell.current_a == 0 and run.cell.discharged_ah - drawn_ah <= 65 * 10.01 / 3600
    assert (run.poll().cell.current_a, len(run.events("watchdog_expired"))) == (0, 1)
    run.finish()
    step = run.steps()[0]
    assert (step.flags, step.duration_s) == ("gap", pytest.approx(60))
