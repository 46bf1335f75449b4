"""Late, garbled and missing replies, on sockets and serial ports."""

import math
import socket
import subprocess
import sys
import termios
from concurrent.futures import ThreadPoolExecutor

import pytest

from orchestrator.rig.protocols import DeviceError, Identity
from tests.rig.visa.scripted import HANG_UP, build

METER = """
kind: thermometer
model: T1
errors: "ERR?"
sensors: {K: ["SENSOR {channel}"]}
measure: [{ask: "T? {channel}", reply: "{degc}"}]
"""
PROBE = {"channel": 1, "sensor": "K"}
IDN = "*IDN? -> ACME,T1,7,1.0"
SET_UP = "ERR? -> 0 \n SENSOR 1 \n ERR? -> 0"
both_cables = pytest.mark.parametrize("terminal", [False, True], ids=["socket", "serial"])


@pytest.fixture
def meter(wired):
    def wire(**options):
        return wired("meter", text=METER, battery=PROBE, **options)

    return wire


@both_cables
def test_a_late_reply_is_not_the_next_answer(meter, terminal):
    device, peer = meter(terminal=terminal, timeout="0.3 s")
    with (
        peer.expects(IDN, SET_UP, "T? 1"),
        pytest.raises(DeviceError, match=r"no reply to `T\? 1`: timed out"),
    ):
        device.read()
    # On a socket too it may come after reopening, as through a serial bridge.
    with peer.expects((b"*IDN?", b"11.0\nACME,T1,7,1.0\n"), SET_UP, "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0
    assert terminal or peer.connections == 2


@both_cables
def test_a_late_identity_is_not_the_next_answer(meter, terminal):
    device, peer = meter(terminal=terminal, timeout="0.3 s")
    with peer.expects("*IDN?"), pytest.raises(DeviceError):
        device.read()
    with peer.expects((b"*IDN?", b"ACME,T1,7,1.0\n" * 2), SET_UP, "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0


def test_a_late_reply_behind_a_late_identity_is_not_the_next_answer(meter):
    device, peer = meter(terminal=True, timeout="0.3 s")
    identity = b"ACME,T1,7,1.0\n"
    for script in (["*IDN?"], [IDN, "ERR?"]):  # the second gets the first's identity
        with peer.expects(*script), pytest.raises(DeviceError):
            device.read()
    with peer.expects((b"*IDN?", identity + b"0\n" + identity), SET_UP, "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0


@both_cables
@pytest.mark.parametrize("noise", [b"2\xff\x003.0\n", b"nan\n", b"1_0\n", b"22.0,1\n", b"22.", b"7" * 3000])
def test_noise_is_an_error_and_the_next_poll_recovers(meter, terminal, noise):
    device, peer = meter(terminal=terminal, timeout="0.3 s")
    with peer.expects(IDN, SET_UP, (b"T? 1", noise)), pytest.raises(DeviceError, match=r"^unit \("):
        device.read()
    with peer.expects(IDN, SET_UP, "T? 1 -> 23.0"):
        assert device.read().battery_degc == 23.0


@pytest.mark.parametrize("reply", ["+9.90000000E+37", "-9.9E37", "9.91E37", "199.999E+99", "1E999"])
def test_overflow_is_not_a_number(meter, reply):
    device, peer = meter()
    with peer.expects(IDN, SET_UP, f"T? 1 -> {reply}"):
        assert math.isnan(device.read().battery_degc)


def test_a_peer_that_hangs_up_is_reconnected_identified_and_configured(meter):
    device, peer = meter(timeout="0.3 s")
    with peer.expects(IDN, SET_UP, (b"T? 1", HANG_UP)), pytest.raises(DeviceError):
        device.read()
    with peer.expects(IDN, SET_UP, "T? 1 -> 23.0"):
        assert device.read().battery_degc == 23.0


def test_a_connection_closed_between_polls_is_noticed_at_once(meter):
    device, peer = meter(timeout="60 s")
    with peer.expects(IDN):
        device.identify()
    peer.hang_up()
    with pytest.raises(DeviceError, match="it has closed the connection"):
        device.read()


@pytest.mark.parametrize(
    ("other", "message"), [("ACME,T2,7,1.0", "profile is for the T1"), ("ACME,T1,8,1.0", "was there before")]
)
def test_another_instrument_at_the_address_gets_no_command(meter, other, message):
    device, peer = meter()
    with peer.expects(IDN):
        assert device.identify() == Identity("ACME,T1,7,1.0", emulated=False)
    device.close()
    for _ in range(2):
        with peer.expects(f"*IDN? -> {other}"), pytest.raises(DeviceError, match=message):
            device.read()


def test_an_emulator_says_so(meter):
    device, peer = meter()
    with peer.expects("*IDN? -> ACME, T1,EMULATOR,1.0"):
        assert device.identify().emulated


def test_old_errors_are_dropped_and_new_ones_reported(meter):
    device, peer = meter()
    script = 'ERR? -> -100,"Old" \n ERR? -> +0,"Any text" \n SENSOR 1 \n ERR? -> -113,"New" \n ERR? -> 0'
    with (
        peer.expects(IDN, script),
        pytest.raises(DeviceError, match='reports -113,"New" at or before `SENSOR 1`'),
    ):
        device.read()


def test_an_endless_error_queue_is_given_up(meter):
    device, peer = meter()
    with (
        peer.expects(IDN, 'ERR? -> -350,"Overflow"\n' * 64),
        pytest.raises(DeviceError, match="does not empty"),
    ):
        device.read()


def test_nobody_there(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for visa in (f"TCPIP::127.0.0.1::{deaf.getsockname()[1]}::SOCKET", f"ASRL{tmp_path}/gone::INSTR"):
            with pytest.raises(DeviceError, match=r"refused|No such file"):
                build("rigol-dl3021", visa).read()


def test_an_unknown_back_end(meter):
    with pytest.raises(DeviceError, match="cannot open it"):
        meter(backend="@none")[0].identify()


def test_threads_take_turns(meter):
    device, peer = meter()
    with peer.expects(IDN, SET_UP, *(f"T? 1 -> {n}" for n in range(200))), ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda _: device.read().battery_degc, range(200))) == list(range(200))


def test_two_channels_of_one_instrument_share_its_link(meter):
    first, peer = meter()
    second = build("meter", peer.visa, METER, battery={"channel": 2, "sensor": "K"})
    with peer.expects(IDN, SET_UP, "T? 1 -> 21", SET_UP.replace("1", "2"), "T? 2 -> 22"):
        assert (first.read().battery_degc, second.read().battery_degc) == (21, 22)
    assert peer.connections == 1


def test_closing_one_instrument_leaves_the_others(meter):
    (one, peer_one), (other, peer) = meter(), meter()
    with peer_one.expects(IDN), peer.expects(IDN, SET_UP, "T? 1 -> 21"):
        one.identify(), other.identify(), one.close()
        assert other.read().battery_degc == 21


def test_serial_settings_reach_the_port(meter):
    device, peer = meter(terminal=True, serial={"baud": 57600, "stop_bits": 2, "flow_control": "xon_xoff"})
    with peer.expects(IDN):
        device.identify()
    inputs, _, control, _, speed, *_ = termios.tcgetattr(peer.terminal)
    assert speed == termios.B57600
    assert control & termios.CSTOPB
    assert inputs & termios.IXON


def test_making_a_device_does_not_import_pyvisa():
    code = "import sys, orchestrator.rig.visa.devices; sys.exit('pyvisa' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
