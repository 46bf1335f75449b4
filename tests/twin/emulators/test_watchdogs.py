"""Each watchdog from a bare client: off until armed, fed as documented, and no current after expiry."""

import time

import pytest
from pytest import approx

from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab
from tests.twin.emulators.clients import BATTERY, Modbus, Wire, one_device

PERMIT_RIG = """
station: s
devices:
  cycler:
    profile: oracle-200e
    modbus: {url: "tcp://c.invalid"}
    external_load: {current: 36 A}
    thermostat: 40 degC
  io: {profile: %s, modbus: {url: "tcp://io.invalid"}}
channels: [{name: a, devices: [cycler], permit: {device: io, relay: relay1, feedback: input1}}]
"""
ON = {"cycler external load", "heater"}


@pytest.fixture
def permit(request):
    """A client of the module, while the cycler tries to discharge and to heat."""
    with Lab(BATTERY, parse_rig(PERMIT_RIG % request.param, "rig.yaml")) as lab:
        Modbus(lab, "cycler").write(7, 0, 1, 0, 1)
        yield Modbus(lab, "io")


def module(profile):
    return pytest.mark.parametrize("permit", [profile], indirect=True)


def bit(client, address, function=1):
    reply = client.request(bytes((function, *address.to_bytes(2), 0, 1)))
    return -reply[1] if reply[0] & 0x80 else reply[2]


@pytest.mark.parametrize("permit", ["icpdas-et7060", "wago-750"], indirect=True)
def test_the_permit_is_in_series_with_the_sources_and_the_heater_and_holds_if_never_armed(permit):
    lab = permit.lab
    assert (lab.live(), bit(permit, 0, function=2)) == (set(), 0)
    permit.coil(0, True)
    lab.inject("relay_welded")
    lab.advance(1000)
    assert (lab.live(), bit(permit, 0, function=2)) == (ON, 1)
    permit.coil(0, False)
    assert (lab.live(), lab.cells["a"].current_a) == (set(), 0)


@module("icpdas-et7060")
def test_an_et7060_is_fed_by_any_request_counts_expiries_and_does_not_latch(permit):
    lab, cell = permit.lab, permit.lab.cells["a"]
    permit.write(257, 4)  # under 5 s is off
    permit.coil(0, True)
    lab.advance(100)
    permit.write(257, 10)
    lab.advance(9)
    assert permit.read(260) == [0x7060]
    lab.advance(100)
    assert (lab.live(), cell.current_a, cell.discharged_ah) == (set(), 0, approx(36 * 119 / 3600))
    assert (permit.read(258), bit(permit, 0)) == ([1], 0)
    permit.coil(0, True)
    assert lab.live() == ON
    lab.power_cycle("io")
    assert (permit.read(256, 3), lab.live()) == ([2, 10, 0], set())


@module("icpdas-et7060")
def test_a_safe_value_of_one_keeps_the_relay_closed(permit):
    permit.coil(267, True)
    permit.write(257, 5)
    permit.lab.advance(6)
    assert permit.lab.live() == ON


@module("icpdas-et7060")
def test_a_leap_feeds_only_a_watchdog_that_can_be_reached(permit):
    permit.write(257, 10)
    permit.coil(0, True)
    permit.lab.leap(120)
    assert permit.lab.live() == ON
    permit.lab.unplug("io")
    permit.lab.leap(11)
    assert permit.lab.live() == set()


@module("wago-750")
def test_a_wago_reads_its_outputs_back_at_512(permit):
    permit.coil(1, True)
    assert (bit(permit, 1), bit(permit, 513)) == (0, 1)


@module("wago-750")
def test_a_wagos_standard_watchdog_is_fed_by_chosen_functions_or_a_new_trigger_and_latches(permit):
    lab = permit.lab
    assert [permit.write(*each) for each in ((0x1000, 100), (0x1001, 0x10), (0x1003, 1))] == [0, 0, 0]
    assert (permit.write(0x1000, 50), permit.write(0x1000, 100, 0x10)) == (3, 2)
    for feed in (lambda: permit.coil(0, True), lambda: permit.write(0x1003, 2)):
        lab.advance(9)
        feed()
    lab.advance(9)
    assert (permit.read(0x1006), permit.write(0x1003, 2), lab.live()) == ([1], 0, ON)
    lab.advance(1)
    assert (lab.live(), permit.read(0x1006), bit(permit, 512)) == (set(), [2], -4)
    permit.write(0x1008, 0xAA55)
    assert (permit.read(0x1006), bit(permit, 512)) == ([0], 0)


@module("wago-750")
def test_a_wagos_alternative_watchdog_outlasts_a_power_cycle_and_does_not_latch(permit):
    lab = permit.lab
    permit.write(0x1000, 100)
    permit.write(0x100A, 1)
    lab.power_cycle("io")
    permit.coil(0, True)
    lab.advance(10)
    assert lab.live() == set()
    permit.coil(0, True)
    assert lab.live() == ON


@module("wago-750")
def test_on_a_real_clock_a_watchdog_counts_real_seconds_at_any_speed(permit):
    lab, now = permit.lab, [0.0]
    lab.follow(lambda: now[0])
    permit.write(0x1000, 6000)
    permit.write(0x1003, 1)
    permit.coil(0, True)
    now[0] = 700
    assert (permit.read(0x1006), lab.live()) == ([1], ON)
    for address, word in ((0x1008, 0xAA55), (0x1000, 1), (0x1003, 2)):
        permit.write(address, word)
    time.sleep(0.11)  # the watchdog's own time
    assert (permit.read(0x1006), lab.live()) == ([2], set())


def sinking_psb(lab, after_remote):
    psb = Wire(lab)
    psb.send("SYST:LOCK ON", "SINK:POW MAX", "VOLT 10", "SINK:CURR 20", "OUTP ON")
    lab.advance(4)
    psb.send(f"POW:STAG:AFT:REM {after_remote}", "SYST:COMM:MON:TIM 3", "SYST:COMM:MON:ACT ON")
    assert (psb.error(), psb.ask("OUTP?"), psb.ask("MEAS:CURR?")) == (0, "ON", "-20.00A")
    return psb


@pytest.mark.parametrize(("after_remote", "amps"), [("OFF", 0), ("AUTO", -20)])
def test_an_eas_watchdog_only_ends_remote_mode(after_remote, amps):
    with one_device("ea-psb") as lab:
        psb = sinking_psb(lab, after_remote)
        lab.advance(3)
        assert lab.cells["a"].current_a == approx(amps, abs=0.01)
        assert (int(psb.ask("STAT:OPER:COND?")) & 128, psb.ask("SYST:LOCK:OWN?")) == (128, "NONE")
        psb.send("OUTP OFF")
        assert psb.error() == -221
        lab.power_cycle("it")
        assert (psb.ask("SYST:COMM:MON:ACT?"), psb.ask("SYST:COMM:MON:TIM?")) == ("ON", "3")


def test_an_ea_closes_an_idle_socket_and_carries_on():
    with one_device("ea-psb") as lab:
        psb = sinking_psb(lab, "AUTO")
        lab.advance(5)
        with pytest.raises(ConnectionError):
            psb.ask("OUTP?")
        assert lab.live() == {"it"}


def test_an_rp7900_latches_off_unseen_by_outp_and_clearing_switches_it_back_on():
    with one_device("keysight-rp7900") as lab:
        source = Wire(lab)
        source.send("OUTP:PROT:WDOG ON", "FUNC CURR", "CURR -20", "OUTP ON")
        lab.advance(100)
        assert (source.ask("OUTP:PROT:WDOG?"), lab.live()) == ("0", {"it"})
        source.send("OUTP:PROT:WDOG:DEL 10", "OUTP:PROT:WDOG ON")
        lab.advance(9)
        assert source.ask("OUTP:PROT:WDOG:DEL?") == "+10"
        lab.advance(60)
        assert (lab.live(), lab.cells["a"].discharged_ah) == (set(), approx(20 * 119 / 3600))
        assert (source.ask("OUTP?"), source.ask("STAT:QUES:COND?")) == ("1", "+2048")
        source.send("OUTP:PROT:CLE")
        assert lab.live() == {"it"}
