import csv
import json
import os
import re
import threading
from pathlib import Path

import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.rig.file import PROFILES, load_rig, parse_rig
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.faults import Fault
from tests.twin.emulators.clients import BATTERY, Modbus, Wire, address, one_device

RIGS = Path(__file__).parents[3] / "deploy" / "rigs"
AC, LOAD, BULK = 7, 8, 9


@pytest.fixture
def lab():
    with Lab(BATTERY) as lab:
        yield lab


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize("path", sorted(RIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_the_rig_text_differs_only_in_its_addresses(path, serial):
    given = load_rig(path)
    with Lab(BATTERY, given, serial=serial) as lab:
        text = lab.rig_text(speed=60)
        assert "speed" not in lab.rig_text()
    written = parse_rig(text, "written")
    assert text.startswith("# Simulated")
    assert not re.search(r"/dev/|GPIB|USB|192\.0\.2", text)
    assert (written.station, written.channels, written.speed) == (given.station, given.channels, 60)
    for name, options in given.devices.items():
        assert written.devices[name].model_dump(exclude={"visa", "modbus"}) == options.model_dump(
            exclude={"visa", "modbus"}
        )


def test_the_rig_text_keeps_odd_spellings_and_finds_own_profiles_from_anywhere(tmp_path):
    (tmp_path / "own.yaml").write_text("registers: {voltage: {address: 0}}")
    (tmp_path / "rig.yaml").write_text(
        """
        Station: 1.10
        Speed: 5
        Devices:
          007: {Profile: own.yaml, MODBUS: {URL: "tcp://192.0.2.1", Unit: 4, timeout: 2 s}}
          Load: {profile: Rigol-DL3021, Visa: "GPIB0::1::INSTR", Backend: "@ivi"}
        Channels: [{name: 010, devices: [007, Load]}]
        """
    )
    with Lab(BATTERY, given := load_rig(tmp_path / "rig.yaml")) as lab:
        text = lab.rig_text()
    written = parse_rig(text, "elsewhere")
    assert (written.station, written.speed, written.channels) == (given.station, 1, given.channels)
    assert (written.devices["007"].modbus.unit, written.devices["Load"].backend) == (4, "@py")
    assert not re.search("192.0.2|GPIB", text)


def test_a_users_own_visa_profile_is_refused_and_nothing_is_left_running(tmp_path):
    (tmp_path / "own.yaml").write_text((PROFILES / "rigol-dp832.yaml").read_text())
    text = "station: s\ndevices:\n  psu: {profile: own.yaml, visa: x}\nchannels: [{name: a, devices: [psu]}]"
    threads = set(threading.enumerate())
    with pytest.raises(BadInput, match=r"rig\.yaml:3: `psu` has no emulator"):
        Lab(BATTERY, parse_rig(text, "rig.yaml", tmp_path))
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("serial", [False, True])
def test_a_command_already_sent_takes_effect_before_time_moves(serial):
    with one_device("hameg-hm8143", serial=serial) as lab:
        wire = None if serial else Wire(lab)
        port = os.open(address(lab), os.O_RDWR | os.O_NOCTTY) if serial else os.dup(wire.socket.fileno())
        for _ in range(200):
            for commands in ((b"SU1:10.00\r", b"SI1:1.000\r", b"OP1\r"), (b"OP0\r",)):
                for each in commands:
                    os.write(port, each)
                lab.advance(1)
        os.close(port)
        assert lab.cells["a"].discharged_ah * 3600 == approx(200)


def test_a_welded_relay_holds_the_next_source_until_it_is_mended(lab):
    cycler = Modbus(lab, "cycler")
    cycler.write(AC, 0)
    lab.inject("relay_welded")
    cycler.write(LOAD, 1)
    cycler.write(LOAD, 0)
    lab.advance(3600)  # past the disconnect voltage too
    assert (cycler.read(LOAD), lab.live()) == ([0], {"cycler external load"})
    lab.clear("relay_welded")
    assert lab.live() == set()


def test_a_dead_relay_passes_nothing(lab):
    cycler = Modbus(lab, "cycler")
    cycler.write(LOAD, 1)
    lab.inject("relay_dead")
    assert (cycler.read(LOAD), lab.live(), lab.cells["a"].current_a) == ([1], set(), 0)


@pytest.mark.parametrize(
    ("kind", "register", "value"), [("thermistor_open", 2, 0), ("thermistor_short", 2, 4095), ("estop", 4, 1)]
)
def test_faults_in_the_cyclers_inputs(lab, kind, register, value):
    cycler = Modbus(lab, "cycler")
    lab.inject(kind)
    assert cycler.read(register) == [value]
    lab.clear(kind)
    assert cycler.read(register) != [value]


def test_a_cycler_that_reboots_comes_back_charging():
    with Lab(BATTERY, faults=[Fault("cycler_reboot", 36)]) as lab:
        Modbus(lab, "cycler").write(AC, 0, 1)
        lab.advance(100)
        assert (lab.live(), lab.world.faults) == ({"cycler charger"}, set())
        assert lab.cells["a"].discharged_ah == approx(0.65)


def test_comms_loss_cuts_off_the_first_device_which_carries_on(lab):
    cycler = Modbus(lab, "cycler")
    cycler.write(AC, 0, 1)
    lab.inject("comms_loss")
    with pytest.raises(ConnectionError):
        cycler.read(0)
    with pytest.raises(ConnectionRefusedError):
        Modbus(lab, "cycler")
    assert (lab.live(), Wire(lab, "load").error()) == ({"cycler external load"}, 0)
    lab.clear("comms_loss")
    assert Modbus(lab, "cycler").read(LOAD) == [1]


def test_a_pseudo_terminal_comes_back_under_the_same_link():
    with one_device("hp-66332a", serial=True) as lab:
        link = Path(address(lab))
        old = os.open(link, os.O_RDWR | os.O_NOCTTY)
        lab.unplug("it")
        assert not link.is_symlink()
        with pytest.raises(OSError):
            os.write(old, b"*IDN?\n")
        lab.replug("it")
        new = os.open(link, os.O_RDWR | os.O_NOCTTY)
        os.write(new, b"OUTP?\n")
        assert os.read(new, 10) == b"0\r\n"
        os.close(old)
        os.close(new)
    assert not link.parent.exists()


def test_mute_garble_and_delay(lab):
    load = Wire(lab, "load")
    lab.mute("load")
    load.send("CURR 1", "CURR?")
    assert load.silent()
    lab.mute("load", False)
    lab.garble("load")
    assert (load.ask("CURR?").isascii(), load.ask("CURR?")) == (False, "0.000000")
    lab.delay("load", 0.05)
    assert (load.ask("CURR?"), load.ask("INP?")) == ("0.000000", "0")
    lab.delay("load", 3600)
    load.send("CURR?", "INP?")
    assert load.silent()
    assert Wire(lab, "load").ask("INP?") == "0"  # reconnecting cures it


def test_a_restored_lab_carries_on_with_its_program(lab):
    Modbus(lab, "cycler").write(15, 10500, 1, 3)
    Modbus(lab, "chamber").write(2000, 1)
    lab.advance(600)
    with Lab(BATTERY) as second:
        second.restore(json.loads(json.dumps(lab.snapshot())))
        assert second.live() == {"cycler external load", "heater"}
        for each in (lab, second):
            each.advance(3600)
        assert second.live() == lab.live() == {"cycler bulk charger", "cycler charger", "heater"}
        assert second.cells["a"].charged_ah == approx(lab.cells["a"].charged_ah, rel=1e-3)
    with one_device("rigol-dl3021") as other, pytest.raises(BadInput, match="other devices"):
        other.restore(lab.snapshot())


def test_the_truth_has_a_row_for_each_change_and_each_second(tmp_path):
    with Lab(BATTERY, truth=tmp_path / "truth.csv") as lab:
        Modbus(lab, "cycler").write(AC, 0, 1)
        for seconds in [0.25] * 8 + [34]:
            lab.advance(seconds)
        with (tmp_path / "truth.csv").open() as file:
            rows = list(csv.DictReader(file))
    assert [float(row["world_s"]) for row in rows] == [0, 0, 1, 2, 36]
    assert [row["live"] for row in rows] == ["cycler charger"] + ["cycler external load"] * 4
    assert (float(rows[-1]["current_a"]), float(rows[-1]["discharge_ah"])) == approx((-65, 0.65))
    with pytest.raises(BadInput, match="cannot write"):
        Lab(BATTERY, truth=tmp_path / "missing" / "truth.csv")


def test_channels_share_a_chamber_and_a_bus():
    with Lab(BATTERY, load_rig(RIGS / "shared-chamber.yaml")) as lab:
        assert address(lab, "cycler_a") == address(lab, "cycler_b")
        bus = Modbus(lab, "cycler_a")
        bus.write(AC, 0)
        Modbus(lab, "chamber").write(16594, 63)
        assert (bus.read(AC, unit=1), bus.read(AC, unit=2)) == ([0], [1])
        assert (lab.live("a"), lab.live("b")) == ({"heater"}, {"heater", "cycler_b charger"})


def test_relays_choose_which_battery_a_source_reaches():
    with Lab(BATTERY, load_rig(RIGS / "two-batteries.yaml")) as lab:
        relays, load = Modbus(lab, "relays"), Wire(lab, "load")
        load.send("CURR 2", "INP ON")
        assert (lab.live(), load.number("MEAS:VOLT?")) == (set(), approx(0, abs=0.01))
        relays.coil(3, True)
        lab.advance(1800)
        assert [lab.cells[name].discharged_ah for name in "ab"] == approx([0, 1])
        assert relays.read(0, function=4, unit=3)[0] == approx(lab.cells["b"].voltage_v * 1000, abs=2)
        relays.coil(1, True)
        assert lab.live("a") == lab.live("b") == {"load"}  # a mistake that the truth must show
        assert relays.request(bytes.fromhex("0F 0000 0008 01 80")) == bytes.fromhex("0F 0000 0008")
        assert (lab.live(), relays.request(bytes.fromhex("01 0000 0008"))) == (set(), b"\x01\x01\x80")
