import os
import re
import select
import shutil
import socket
import struct
import subprocess

import pytest
from pytest import approx

from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab
from tests.twin.emulators.clients import BATTERY, Modbus, Wire, address, one_device

RATINGS = "bulk_charger: {current: 30 A, voltage: 14.4 V}, external_load: {current: 65 A}"
AC, LOAD, BULK, CHAMBER, DISCONNECT, CYCLES, PROGRAM = 7, 8, 9, 10, 15, 16, 17


def words(value, low_first=False):
    return struct.unpack(">HH", struct.pack(">f", value))[:: -1 if low_first else 1]


def real(pair):
    return struct.unpack(">f", struct.pack(">hh", *pair))[0]


def test_the_oracle_powers_up_float_charging():
    with one_device("oracle-200e") as lab:
        assert Modbus(lab).read(3, 15) == [1, 0, 0, 0, 1, 0, 0, 0, 0, 500, 13650, -180, 9350, 1, 0]
        lab.advance(3600)
        assert lab.live() == {"it charger"}
        assert Modbus(lab).read(0)[0] == approx(13.65 / 0.005, abs=3)


def test_the_oracle_reads_in_twelve_bits_with_seeded_noise():
    def readings(seed):
        with one_device("oracle-200e", RATINGS, seed=seed) as lab:
            oracle = Modbus(lab)
            oracle.write(AC, 0, 1)
            return [oracle.read(0, 3) for _ in range(20)], lab.cells["a"].voltage_v

    counts, true_v = readings(1)
    assert all(each == approx([true_v / 0.005, -65 * 4096 / 200, 1400], abs=2.5) for each in counts)
    assert counts == readings(1)[0] != readings(2)[0]


def test_the_oracle_opens_its_load_with_nobody_connected():
    with one_device("oracle-200e", RATINGS) as lab:
        oracle = Modbus(lab)
        oracle.write(DISCONNECT, 10500)
        oracle.write(AC, 0, 1)
        oracle.socket.close()
        seen = []
        lab.world.ticks.insert(0, lambda _: seen.append(lab.cells["a"].voltage_v))
        lab.advance(7200)
        assert lab.live() == set()
        assert 10.45 < min(seen) <= 10.5
        oracle = Modbus(lab)
        assert (oracle.read(3), oracle.read(LOAD)) == ([2], [0])
        oracle.write(LOAD, 0)
        assert oracle.read(3) == [0]


@pytest.mark.parametrize(
    ("program", "story"),
    [
        (
            1,
            ["bulk charger+charger+heater", "external load+heater"] * 2 + ["bulk charger+charger", "charger"],
        ),
        (2, ["external load", ""]),
        (3, ["external load", "bulk charger+charger", "charger"]),
    ],
)
def test_the_oracle_runs_its_programs_by_itself(program, story):
    with one_device("oracle-200e", RATINGS + ", thermostat: 40 degC") as lab:
        seen = []
        lab.on_change = lambda _, live: seen.append("+".join(sorted(n.removeprefix("it ") for n in live)))
        Modbus(lab).write(DISCONNECT, 9990, 2, program)
        lab.advance(14 * 3600)
        assert seen == story
        oracle = Modbus(lab)
        assert (oracle.read(5, 2), oracle.read(PROGRAM)) == ([4, 0], [0])


def test_ending_a_program_opens_every_relay():
    with one_device("oracle-200e", RATINGS + ", thermostat: 40 degC") as lab:
        oracle = Modbus(lab)
        oracle.write(PROGRAM, 1)
        lab.advance(60)
        oracle.write(PROGRAM, 0)
        assert (lab.live(), oracle.read(5), oracle.read(AC, 4)) == (set(), [0], [0, 0, 0, 0])


def test_the_mains_relay_works_a_chamber_with_a_thermostat():
    with one_device("oracle-200e", "thermostat: 60 degC") as lab:
        Modbus(lab).write(CHAMBER, 1)
        lab.advance(7200)
        assert lab.cells["a"].chamber.degc == approx(60, abs=0.1)


@pytest.mark.parametrize(
    ("asked", "answered"),
    [
        ("03 0011 0002", "83 02"),  # past the last register
        ("03 0000 007E", "83 03"),  # 126 registers
        ("03 00", "83 03"),
        ("04 0000 0001", "84 01"),
        ("06 0000 0001", "86 02"),  # read-only
        ("06 000C 03E9", "86 03"),  # over 10 A
        ("10 0007 0002 04 0000 0002", "90 03"),  # so the first is not written either
        ("06 000C 03E8", "06 000C 03E8"),
        ("2B 0E 01 00", "2B 0E 01 01 00 00 03 0015" + b"orchestrator emulator\1\x0boracle-200e\2\0011".hex()),
    ],
)
def test_exact_answers(asked, answered):
    with one_device("oracle-200e") as lab:
        assert Modbus(lab).request(bytes.fromhex(asked)) == bytes.fromhex(answered)
        assert lab.live() == {"it charger"}


def test_a_gateway_says_that_an_unknown_unit_is_silent():
    with one_device("oracle-200e") as lab:
        assert Modbus(lab).request(bytes.fromhex("03 0000 0001"), unit=9) == b"\x83\x0b"


def test_rtu_frames_on_a_pseudo_terminal():
    with one_device("watlow-f4", serial=True) as lab:
        lab.cells["a"].chamber.degc = 23.5
        port = os.open(address(lab), os.O_RDWR | os.O_NOCTTY)
        for unanswered in ("01 03 00 64 00 01 C5 D6", "02 03 00 64 00 01 C5 E6"):  # a bad CRC; another unit
            os.write(port, bytes.fromhex(unanswered))
            lab.advance(0)
            assert not select.select([port], [], [], 0)[0]
        os.write(port, bytes.fromhex("01 03 00 64 00 01 C5 D5"))
        assert os.read(port, 100) == bytes.fromhex("01 03 02 00 EB F8 0B")
        os.close(port)


def test_a_transparent_bridge_carries_rtu_frames():
    text = 'station: s\ndevices: {it: {profile: watlow-f4, modbus: {url: "rtu+tcp://bridge.invalid:4001"}}}\n'
    with Lab(BATTERY, parse_rig(text + "channels: [{name: a, devices: [it]}]", "rig.yaml")) as lab:
        lab.cells["a"].chamber.degc = 23.5
        wire = Wire(lab, ending=b"")
        wire.send(bytes.fromhex("01 03 00 64 00 01 C5 D5"))
        assert wire.take(7) == bytes.fromhex("01 03 02 00 EB F8 0B")
        assert "rtu+tcp://127.0.0.1:" in lab.rig_text()


@pytest.mark.skipif(
    not shutil.which("mbpoll"), reason="mbpoll, an independent Modbus master, is not installed"
)
@pytest.mark.parametrize("serial", [False, True])
def test_mbpoll_reads_and_writes_the_oracle(serial):
    with Lab(BATTERY, serial=serial) as lab:
        place = address(lab, "cycler")
        link = ["-m", "rtu", "-b", "9600", "-P", "none"] if serial else ["-m", "tcp", "-p", str(place)]
        mbpoll, target = ["mbpoll", *link, "-0", "-1", "-o", "10"], place if serial else "127.0.0.1"
        subprocess.run([*mbpoll, "-r", "7", target, "0", "1"], check=True, capture_output=True)
        assert lab.live() == {"cycler external load"}
        shown = subprocess.run(
            [*mbpoll, "-r", "0", "-c", "18", target], check=True, capture_output=True
        ).stdout
        values = [int(each) for each in re.findall(rb"\[\d+\]:\s+(\d+)", shown)]
        assert values[0] * 0.005 == approx(lab.cells["a"].voltage_v, abs=0.015)
        assert values[7:14] == [0, 1, 0, 0, 0, 500, 13650]


def test_the_watlow_f4_follows_its_decimals_units_and_event():
    with one_device("watlow-f4") as lab:
        f4 = Modbus(lab)
        f4.write(300, -200)
        assert lab.live() == set()
        f4.write(2000, 1)
        lab.advance(7200)
        assert f4.read(100, 2) == approx([-200, 0], abs=1)
        f4.write(901, 0)
        f4.write(606, 0)
        assert f4.read(100) == f4.read(300) == [-4]
        assert lab.live() == {"heater"}
        f4.write(300, -100)  # under the low limit
        assert lab.live() == set()


def test_the_watlow_f4t_takes_floats_low_word_first_in_the_units_of_the_link():
    with one_device("watlow-f4t") as lab:
        f4t = Modbus(lab)
        assert f4t.read(6730) == [30]
        assert (f4t.write(2782, 0), f4t.write(16594, 1)) == (2, 3)  # half a float; 1 is not "on"
        assert (f4t.write(2782, *words(140, low_first=True)), f4t.write(16594, 63)) == (0, 0)
        lab.advance(7200)
        assert real(f4t.read(27586, 2)[::-1]) == approx(140, abs=0.2)
        f4t.write(1328, 15)
        assert real(f4t.read(2782, 2)[::-1]) == approx(140)
        f4t.write(6730, 15)
        assert real(f4t.read(2782, 2)[::-1]) == approx(60)
        f4t.write(2730, 62)
        assert lab.live() == set()


@pytest.mark.parametrize("model", ["eurotherm-2400", "eurotherm-3200"])
def test_a_eurotherm_counts_changes_of_its_stored_setpoint(model):
    with one_device(model) as lab:
        eurotherm = Modbus(lab)
        eurotherm.write(32772, 0x3F80, 0x20C5)
        assert lab.devices["it"].state["24"] == approx(1.001)
        for tenths in (400, 400, 600):
            eurotherm.write(2, tenths)
        assert lab.devices["it"].state["eeprom_writes"] == 3
        eurotherm.write(273, 0)
        lab.advance(7200)
        assert real(eurotherm.read(32770, 2)) == approx(60, abs=0.1)
        eurotherm.write(273, 1)
        assert lab.live() == {"heater"}  # manual mode keeps the output
        eurotherm.write(3, 0)
        assert lab.live() == set()


def test_an_unconfigured_eurotherm_address_reads_junk_and_seems_writable():
    with one_device("eurotherm-2400") as lab:
        eurotherm = Modbus(lab)
        assert eurotherm.read(900, 4) != eurotherm.read(900, 4)
        assert (eurotherm.write(900, 1), eurotherm.write(900, 1, 1)) == (2, 0)


def test_the_eurotherm_3200_drops_a_stale_remote_setpoint():
    with one_device("eurotherm-3200") as lab:
        eurotherm = Modbus(lab)
        for register, value in ((276, 1), (26, 500), (273, 0)):
            eurotherm.write(register, value)
        lab.advance(4)
        assert (eurotherm.read(5), eurotherm.read(75)) == ([500], [0])
        lab.advance(2)
        assert (eurotherm.read(5), eurotherm.read(75)) == ([200], [1 << 14])
        assert lab.cells["a"].chamber.setpoint_degc == 20
        assert lab.devices["it"].state["eeprom_writes"] == 0


OWN_LOAD = """
registers:
  voltage: {address: 0, table: input, type: uint32, word_order: low_first, scale: 0.001}
  current: {address: 2, table: input, type: int16, scale: 0.01}
  cut_off: {address: 0, table: discrete}
  run: {address: 0, table: coil}
  level: {address: 1, scale: 0.1}
  stop: {address: 2, scale: 0.01}
  alive: {address: 3}
  seconds: {address: 4}
  expired: {address: 5}
current_noise: 20 mA
supplies:
  sink: {max_current: 50 A, current: level, cutoff: stop, on: {run: 1}, off: {run: 0}}
watchdog: {timeout: seconds, longest: 2 h, feed: alive, expired: {expired: 1}}
"""


@pytest.fixture
def own_load(tmp_path):
    (tmp_path / "own.yaml").write_text(OWN_LOAD)
    with one_device(str(tmp_path / "own.yaml")) as lab:
        load = Modbus(lab)
        load.write(1, 500, 1100)
        load.coil(0, True)
        yield load


def test_a_users_own_map_is_emulated_with_its_cut_off(own_load):
    lab = own_load.lab
    assert own_load.read(0, 3, function=4) == approx([lab.cells["a"].voltage_v * 1e3, 0, -5000], abs=2)
    lab.advance(3600)
    assert lab.live() == set()
    assert own_load.request(bytes.fromhex("02 0000 0001")) == bytes((2, 1, 1))


def test_the_watchdog_of_a_map_is_off_until_armed_and_only_its_own_register_feeds_it(own_load):
    lab = own_load.lab
    lab.advance(100)
    own_load.write(4, 10)
    for count in range(3):
        lab.advance(9)
        own_load.write(3, count)
    lab.advance(9)
    assert (own_load.read(5), lab.live()) == ([0], {"it sink"})
    lab.advance(60)
    assert (own_load.read(5), lab.live()) == ([1], set())
    assert lab.cells["a"].discharged_ah == approx(50 * (100 + 27 + 10) / 3600)


def test_a_map_that_asks_for_function_16_refuses_function_6(tmp_path):
    (tmp_path / "own.yaml").write_text(OWN_LOAD + "write_function: 16")
    with one_device(str(tmp_path / "own.yaml")) as lab:
        assert (Modbus(lab).write(1, 500), Modbus(lab).write(1, 500, 1100)) == (1, 0)


def test_a_frame_may_arrive_in_pieces():
    with one_device("oracle-200e") as lab:
        wire = Wire(lab, ending=b"")
        wire.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in bytes.fromhex("0001 0000 0006 01 03 000C 0001"):
            assert wire.silent()
            wire.send(bytes([byte]))
        assert wire.take(11) == bytes.fromhex("0001 0000 0005 01 03 02 01F4")
