"""Each fault of the twin, judged by what the emulators say is really on."""

import math

import pytest

from orchestrator.engine.interlocks import SETTLE_S
from tests.support import campaign

HOT = "chamber: 30 degC"
DISCHARGE = "discharge: {current: 65 A, for: 60 s}"
CHARGE = "bulk_charge: 24 h"
LOAD = "cycler external load"
RESOLUTION_K = 0.1


def polls_until_off(run, passed):
    """The polls that saw the limit passed, up to and with the one that switched off."""
    seen = []
    while run.lab.live():
        run.poll(before=lambda: seen.append(bool(passed())))
        assert len(seen) < 1000
    return sum(seen)


def over_the_margin_k(run):
    return run.cell.degc - max(run.cell.chamber.degc, 30) - 6


@pytest.mark.parametrize("fault", ["runaway", "cell_short"])
def test_runaway_and_cell_short(stand, fault):
    run = stand(HOT, CHARGE, poll_s=30).switch_on()
    run.lab.inject(fault)
    assert polls_until_off(run, lambda: over_the_margin_k(run) > RESOLUTION_K) <= 2
    assert over_the_margin_k(run) > -2 * RESOLUTION_K
    assert (run.run.status, run.state.cause, run.state.still_live) == ("tripped", "runaway", "")
    assert not run.command("ack").taken


def test_heater_stuck(stand):
    run = stand(HOT, CHARGE, poll_s=10).switch_on()
    run.lab.inject("heater_stuck")
    assert polls_until_off(run, lambda: run.cell.chamber.degc > 70 + RESOLUTION_K) <= 2
    assert run.cell.chamber.degc > 70 - 2 * RESOLUTION_K
    assert (run.state.cause, run.state.still_live) == ("chamber_temperature", "")


@pytest.mark.parametrize(
    ("fault", "cause"), [("thermistor_open", "sensor"), ("thermistor_short", "sensor"), ("estop", "estop")]
)
@pytest.mark.parametrize("step", [DISCHARGE, "prbs: {amplitude: 4 A, bits: 4, clocks: [2 Hz]}"])
def test_thermistor_open_thermistor_short_and_estop_latch_until_mended_and_acknowledged(
    stand, step, fault, cause
):
    run = stand(HOT, step).switch_on().poll(5)
    run.lab.inject(fault)
    assert polls_until_off(run, lambda: True) == (1 if fault == "estop" else 3)
    assert run.run.state["cause"] == cause
    assert "persists" in run.command("ack").answer
    run.kill()
    run.lab.clear(fault)
    run.ever_live.clear()
    assert (run.start().poll(10).state.status, run.ever_live) == ("tripped", [])
    assert run.command("ack").taken
    run.finish()
    assert [each.flags for each in run.steps()] == ["", "tripped gap"]


def test_undervoltage_that_is_held_trips_on_time(stand):
    limits = "[{below: 10.4 V, for: 20 s}, {below: 8 V}]"
    step = "discharge: {current: 65 A, until: {voltage_below: 10.5 V, held: 1 h}}"
    run = stand(text=campaign(HOT, step, undervoltage=limits), poll_s=10).switch_on()
    run.until(lambda: run.cell.voltage_v < 11)
    run.lab.devices["cycler"].tick = lambda _: 10  # its own cut-off has failed
    assert 2 <= polls_until_off(run, lambda: run.cell.voltage_v < 10.395) <= 2 + 2
    assert run.state.cause == "undervoltage"


def test_relay_dead(stand):
    run = stand(HOT, DISCHARGE).switch_on().poll(2)
    run.lab.inject("relay_dead")
    assert polls_until_off(run, lambda: True) <= SETTLE_S + 3
    run.lab.clear("relay_dead")
    assert (run.state.cause, run.lab.live()) == ("current", set())


def test_relay_welded_is_found_before_a_charger_joins_it(stand):
    run = stand(HOT, "discharge: {current: 65 A, for: 10 s}", "bulk_charge: 10 s").switch_on()
    run.lab.inject("relay_welded")
    run.until(lambda: run.state.steps == 3)
    assert run.until(lambda: run.lab.live() == {LOAD}) <= SETTLE_S + 2
    run.poll(5)
    assert "welded" in run.state.detail
    assert "A still flows" in run.run.view["still_live"]

    run.kill()
    refused = run.leave_command("ack")
    run.start().poll(5)
    assert (run.table("commands", "id")[refused - 1].taken, run.events("off")) == (False, [])
    assert set().union(*run.ever_live[1:]) == {"heater", LOAD}
    run.lab.clear("relay_welded")
    assert run.poll().command("ack").taken
    run.finish()


def test_a_relay_welded_when_the_run_is_stopped_is_not_called_off(stand):
    run = stand(DISCHARGE).switch_on()
    run.lab.inject("relay_welded")
    run.poll(2).stop()
    assert "A still flows" in run.run.view["still_live"]
    assert not run.run.state["stopped"]


def test_a_welded_relay_is_not_called_off_when_the_ammeter_fails(stand):
    run = stand(DISCHARGE).switch_on()
    run.lab.inject("relay_welded")
    run.command("pause")
    run.until(lambda: run.state.still_live)
    bench = run.loop.context.bench
    bench.read = lambda read=bench.read: read()._replace(current_a=math.nan)
    assert run.poll(3).events("off") == []


@pytest.mark.parametrize("polls", [0, 5])
def test_comms_loss(stand, polls):
    run = stand(HOT, DISCHARGE).switch_on().poll(polls)
    run.lab.inject("comms_loss")
    assert run.poll().lab.live() == {LOAD}
    assert run.run.view["still_live"].startswith("cycler may still be live")
    assert run.until(lambda: run.state.status == "tripped") == 60
    assert run.state.cause == "communication"
    assert not run.command("ack").taken

    run.kill()
    run.lab.clear("comms_loss")
    assert run.start().lab.live() == set()
    assert run.command("ack").taken
    run.finish()
    step = run.steps()[1]
    assert step.duration_s == pytest.approx(60)
    assert 1 < run.cell.discharged_ah - step.discharge_ah <= step.unseen_ah + 0.005


@pytest.mark.parametrize(
    ("step", "wanted"),
    [
        ("rest: 60 s", set()),
        (DISCHARGE, {LOAD}),
        ("discharge: {current: 5 A, for: 60 s}", {"load"}),
        # Back at float, it gives too little current, which must not pass for the end of the charge.
        ("bulk_charge: {for: 60 s, until: {current_below: 6 A}}", {"cycler bulk charger"}),
    ],
)
def test_cycler_reboot_into_float_charge_is_undone_and_recorded(stand, step, wanted):
    run = stand("discharge: {current: 65 A, for: 10 min}", step, poll_s=10)
    run.until(lambda: run.state.steps == 2 and run.state.step.duration_s >= 20)
    run.lab.inject("cycler_reboot")
    assert "cycler charger" in run.lab.live()
    assert run.poll().lab.live() == set()
    assert run.poll().lab.live() == wanted
    run.finish()
    (drift,) = run.events("drift")
    assert drift.detail.startswith("cycler")
    assert [(each.ended_by, each.flags) for each in run.steps()] == [("time", ""), ("time", "gap")]


def test_a_cycler_reboot_in_a_pause_is_undone_and_recorded(stand):
    run = stand(DISCHARGE, "rest: 60 s").switch_on()
    run.command("pause")
    run.lab.inject("cycler_reboot")
    assert (run.poll().lab.live(), len(run.poll(3).events("drift"))) == (set(), 1)
    assert run.command("skip").taken and run.command("resume").taken
    run.finish()


def test_a_cycler_reboot_spoils_no_capture(stand):
    run = stand("prbs: {mode: discharge, amplitude: 4 A, bits: 4, clocks: [2 Hz]}").switch_on().poll(20)
    run.lab.inject("cycler_reboot")
    assert run.until(lambda: run.due is None) > 30
    assert (run.state.status, len(run.table("captures", "id"))) == ("finished", 1)
