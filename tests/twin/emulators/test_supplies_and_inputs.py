"""The documented quirks of the RP7900, the Riden supplies and the ET-7019Z, from a bare client."""

import pytest
from pytest import approx

from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab
from tests.twin.emulators.clients import BATTERY, Modbus, Wire, one_device

INPUTS_RIG = """
station: s
devices:
  cycler: {profile: oracle-200e, modbus: {url: "tcp://c.invalid"}}
  it: {profile: icpdas-et7019z, modbus: {url: "tcp://it.invalid"}}
channels:
  - name: a
    devices: [cycler]
    sensors:
      cell1: {device: it, input: ai0, sensor: 5 V, measures: cell_voltage}
      cell2: {device: it, input: ai1, sensor: 5 V, measures: cell_voltage, gain: 2}
      lid: {device: it, input: ai2, sensor: K, measures: battery_temperature}
"""


def test_an_rp7900_gives_the_old_level_in_one_message_and_drops_the_rest_after_an_error():
    with one_device("keysight-rp7900") as lab:
        source = Wire(lab)
        source.send("VOLT:LIM 14")
        assert source.error() == 315
        assert (source.number("CURR 2;CURR?"), source.number("CURR?")) == (0, 2)
        source.send("NONSENSE?;:OUTP?")
        assert source.silent()


def test_an_rp7900_in_current_priority_stops_only_by_its_undervoltage_trip():
    with one_device("keysight-rp7900") as lab:
        source = Wire(lab)
        source.send("FUNC CURR", "CURR -65", "VOLT:PROT:LOW 11", "VOLT:PROT:LOW:STAT ON", "OUTP ON")
        lab.advance(3600)
        assert (lab.live(), source.ask("STAT:QUES2:COND?")) == (set(), "+64")
        source.send("VOLT:PROT:LOW:STAT OFF", "OUTP:PROT:CLE")
        lab.advance(3600)
        assert lab.cells["a"].voltage_v < 9


@pytest.mark.parametrize(("profile", "amps"), [("riden-rd6006", 0.1), ("riden-rd6018", 1.0)])
def test_one_word_gives_ten_times_the_current_on_the_larger_riden(profile, amps):
    with one_device(profile) as lab:
        supply = Modbus(lab)
        supply.write(8, 1440, 100)
        supply.write(18, 1)
        lab.advance(1)
        assert (lab.cells["a"].current_a, supply.read(11)) == (approx(amps), [100])
        supply.write(82, 1300)
        lab.advance(1)
        assert (supply.read(16), supply.read(18), lab.live()) == ([1], [0], set())


def test_a_riden_keeps_the_sign_of_its_temperature_apart():
    with one_device("riden-rd6018") as lab:
        lab.cells["a"].degc = -7
        assert Modbus(lab).read(34, 2) == [1, 7]


def test_an_et7019z_reads_by_its_range_and_format_and_refreshes_once_a_second():
    with Lab(BATTERY, parse_rig(INPUTS_RIG, "rig.yaml")) as lab:
        inputs, cell = Modbus(lab), lab.cells["a"]
        cell_v = cell.voltage_v / 6
        assert inputs.read(0, function=4) == [approx(cell_v / 10 * 32767, abs=1)]
        inputs.write(427, 0x09, 0x09, 0x0F, 0x0F)
        inputs.coil(631, True)
        cell.degc = 30
        assert inputs.read(0, 4, function=4) == approx([cell_v * 1e3, cell_v * 500, 200, 0x7FFF], abs=1)
        lab.advance(1)
        assert inputs.read(2, function=4) == [300]
