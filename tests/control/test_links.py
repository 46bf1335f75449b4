"""Cables that come and go, replies that are late or wrong, and devices that will not do as they are told."""

import os
import threading
from pathlib import Path

import pytest

from orchestrator.control.gaps import SETBACKS
from orchestrator.twin.emulators.modbus import ILLEGAL_VALUE, ExceptionReply
from tests.support import campaign, eventually

DISCHARGE = "discharge: {current: 65 A, for: 30 s}"


def assert_whole(run, amps):
    """The step ran for its time, no reading is nonsense, and all the charge is accounted for."""
    step = run.steps()[-1]
    assert (step.ended_by, step.duration_s) == ("time", pytest.approx(30))
    assert step.discharge_ah == pytest.approx(amps * 30 / 3600, rel=0.005)
    assert run.cell.discharged_ah <= (step.discharge_ah + step.unseen_ah) * 1.005
    for sample in run.samples():
        assert (
            11 < sample.voltage_v < 13.5 and 19 < sample.battery_degc < 22 and 19 < sample.chamber_degc < 31
        )
        assert min(abs(sample.current_a), abs(sample.current_a + amps)) < 0.2


def test_a_serial_port_gone_and_back(stand):
    run = stand("chamber: 30 degC", DISCHARGE, serial=True).switch_on().poll(5)
    run.lab.unplug("cycler")
    assert run.poll(20).lab.live() == {"cycler external load"}
    assert (run.run.view["state"], run.run.view["reading"]) == ("waiting", None)
    assert "cycler may still be live" in run.run.view["still_live"]
    links = [os.path.realpath(each) for each in Path("/proc/self/fd").glob("*")]
    assert not [each for each in links if "pts" in each and "deleted" in each], "the old port is still open"
    run.lab.replug("cycler")
    run.finish()
    assert_whole(run, 65)
    assert [len(run.events(kind)) for kind in ("link_lost", "gap", "still_live", "off")] == [1, 1, 1, 1]


@pytest.mark.parametrize("verb", ["skip", "abort"])
def test_a_step_ended_behind_a_cut_cable_keeps_its_gap(stand, verb):
    run = stand(DISCHARGE, "rest: 5 s").switch_on().poll(5)
    run.lab.unplug("cycler")
    run.poll(20).command(verb)
    step = run.steps()[0]
    assert step.ended_by == verb and "gap" in step.flags
    assert step.discharge_ah + step.unseen_ah == pytest.approx(run.cell.discharged_ah, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("device", ["cycler", "chamber", "load"])
def test_a_garbled_or_late_reply_is_asked_for_again_and_switches_nothing(stand, device, serial):
    text = campaign("discharge: {current: 5 A, for: 30 s}", sample_every="1 s")
    run = stand(text=text, serial=serial, timeout_s=0.2).switch_on().poll(5)
    run.lab.garble(device)
    run.poll(8)
    run.lab.delay(device, 0.3)
    run.finish()
    assert_whole(run, 5)
    assert (run.events("link_lost"), run.events("gap"), run.steps()[0].flags) == ([], [], "")
    assert run.run.view["retries"][device] >= 1


def test_a_mute_chamber_does_not_keep_the_load_on(stand):
    run = stand("chamber: 30 degC", DISCHARGE, timeout_s=1).switch_on()
    run.lab.mute("chamber")
    (poll := threading.Thread(target=run.poll)).start()
    eventually(lambda: run.lab.live() == {"heater"})
    assert poll.is_alive(), "it should still be waiting for the chamber"
    poll.join()
    assert run.state.still_live.startswith("chamber may still be live")


def test_a_load_that_is_switched_off_and_on_is_set_up_again(stand):
    run = stand("discharge: {current: 5 A, for: 30 s}").switch_on().poll(5)
    run.lab.power_cycle("load")
    run.finish()
    assert_whole(run, 5)
    assert len(run.events("drift")) == 1


def meddle(run, register, reaction):
    """The cycler does this, and not what it is told, whenever that register is to be other than 0."""
    cycler = run.lab.devices["cycler"]
    write = cycler.write

    def meddling(*arguments):
        before = dict(cycler.state)
        write(*arguments)
        if cycler.state[register]:
            cycler.state = before
            reaction()

    cycler.write = meddling


def refuse():
    raise ExceptionReply(ILLEGAL_VALUE)


@pytest.mark.parametrize("reaction", [refuse, lambda: None], ids=["refused", "ignored"])
def test_a_setting_that_never_takes_trips(stand, reaction, monkeypatch):
    monkeypatch.setattr("orchestrator.rig.readback.READ_BACK_S", 0.02)
    run = stand("rest: 2 s", DISCHARGE)
    meddle(run, "load_relay", reaction)
    run.until(lambda: run.state.status == "tripped", most=70)
    assert (run.state.cause, run.lab.live()) == ("communication", set())
    assert "cycler" in run.state.detail
    assert len(run.events("gap")) <= SETBACKS


def test_a_setting_that_never_lasts_trips(stand):
    run = stand(DISCHARGE)
    for _ in range(4 * SETBACKS):
        run.poll(before=lambda: run.lab.devices["cycler"].state.update(load_relay=0))
    assert (run.state.cause, run.lab.live()) == ("communication", set())
    assert "load_relay" in run.state.detail


def test_a_capture_that_always_fails_on_the_way_trips(stand):
    run = stand("prbs: {amplitude: 4 A, bits: 4, clocks: [2 Hz]}")
    for _ in range(SETBACKS):
        run.switch_on().poll(5).lab.unplug("chamber")
        run.poll().lab.replug("chamber")
        run.poll()
    assert (run.state.cause, run.lab.live()) == ("communication", set())


def test_a_link_that_drops_now_and_then_never_trips(stand):
    run = stand("rest: 10 h", poll_s=60)
    for _ in range(SETBACKS + 2):
        run.poll(8).lab.unplug("chamber")
        run.poll().lab.replug("chamber")
    assert (run.poll(2).state.status, len(run.events("gap"))) == ("running", SETBACKS + 2)


def test_nor_does_it_while_the_channel_waits_for_its_turn(stand):
    run = stand("rest: 10 h", poll_s=30)
    run.loop.context.bench.claim = lambda _: "chamber, which channel b wants at 60 °C"
    for _ in range(SETBACKS + 2):
        run.poll(8).lab.unplug("chamber")
        run.poll().lab.replug("chamber")
    assert (run.poll(2).state.status, len(run.events("link_lost"))) == ("running", SETBACKS + 2)


def test_what_a_cycler_floats_in_behind_a_cut_cable_is_within_the_bound(stand):
    run = stand("discharge: {current: 65 A, for: 10 min}", "rest: 1 h", poll_s=2)
    run.until(lambda: run.state.steps == 2 and run.state.step.duration_s >= 20)
    run.lab.unplug("cycler")
    run.lab.inject("cycler_reboot")
    run.poll(21).lab.replug("cycler")
    run.until(lambda: run.events("gap"))
    assert 0.05 < run.cell.charged_ah <= run.steps()[1].unseen_ah * 1.005


def test_the_source_that_is_on_is_read_after_the_other_devices(stand):
    run, order = stand("discharge: {current: 5 A, for: 30 s}").switch_on(), []
    for each in run.loop.context.bench._wiring.fixed:
        each.read = lambda read=each.read, name=each.name: order.append(name) or read()
    assert run.poll() and order == ["cycler", "daq", "chamber", "load"]
