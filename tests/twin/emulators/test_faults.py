"""Faults of sensors and batteries, as a bare client sees them."""

import pytest
from pytest import approx

from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab
from tests.twin.emulators.clients import BATTERY, Wire
from tests.twin.emulators.own_rig import DECIKELVIN, MILLIVOLTS


def voltmeters(rig):
    return rig.load.number("MEAS:VOLT?"), rig.charger.read(MILLIVOLTS)[0] / 1000


def thermometers(rig):
    return rig.charger.read(DECIKELVIN)[0] / 10, rig.meter.read(1, function=4)[0] / 10


@pytest.mark.parametrize(
    ("fault", "shares"),
    [
        ("battery_reversed", (-1, -1)),
        ("battery_absent", (0, 0)),
        ("sense_lead_loose", (0, 1)),
        ("voltage_jump", (1.4, 1.4)),
    ],
)
def test_what_the_first_and_second_voltmeter_read(own_rig, fault, shares):
    rig = own_rig()
    rested_v = rig.cell.voltage_v
    rig.lab.inject(fault)
    assert voltmeters(rig) == approx([share * rested_v for share in shares], abs=0.002)
    rig.lab.clear(fault)
    assert voltmeters(rig) == approx([rested_v] * 2, abs=0.002)


def test_no_current_flows_with_no_battery(own_rig):
    rig = own_rig()
    rig.lab.inject("battery_absent")
    rig.charge(5, 14.4)
    assert (rig.lab.live(), rig.cell.current_a) == (set(), 0)


def test_a_load_with_a_frozen_voltmeter_passes_its_cut_off(own_rig):
    rig = own_rig()
    rig.discharge(65, 60, cutoff_v=10.5)
    before_v, _ = voltmeters(rig)
    rig.lab.inject("voltmeter_frozen")
    rig.lab.advance(3600)
    first_v, second_v = voltmeters(rig)
    assert (first_v, rig.lab.live()) == (before_v, {"load"})
    assert second_v < 9


@pytest.mark.parametrize(
    ("fault", "readings"),
    [("thermometer_frozen", (20, 30)), ("second_thermometer_hot", (30, 90)), ("temperature_jump", (90, 90))],
)
def test_what_the_first_and_second_thermometer_read(own_rig, fault, readings):
    rig = own_rig()
    assert thermometers(rig) == (20, 20)
    rig.cell.degc = 30
    rig.lab.inject(fault)
    rig.lab.advance(5)
    assert thermometers(rig) == approx(readings, abs=0.11)


def test_two_instruments_of_one_model_have_different_serial_numbers():
    text = """
        station: s
        devices:
          one: {profile: keithley-2460, visa: "TCPIP::one.invalid::INSTR"}
          two: {profile: keithley-2460, visa: "TCPIP::two.invalid::INSTR"}
        channels: [{name: a, devices: [one]}, {name: b, devices: [two]}]
    """
    with Lab(BATTERY, parse_rig(text, "rig.yaml")) as lab:
        serials = [Wire(lab, name).ask("*IDN?").split(",")[2] for name in ("one", "two")]
    assert serials == ["EMULATOR", "EMULATOR-2"]
