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
    with peer.expects(IDN, SET_UP, "T? 1", (b"*IDN?", b"11.0\nACME,T1,7,1.0\n"), "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0
    assert device.retries == 1
    assert terminal or peer.connections == 1


@both_cables
def test_after_three_tries_it_is_away_and_is_set_up_again(meter, terminal):
    device, peer = meter(terminal=terminal, timeout="0.2 s")
    with peer.expects(IDN, SET_UP, "T? 1 \n *IDN? \n *IDN?"), pytest.raises(DeviceError, match="timed out"):
        device.read()
    with peer.expects("*IDN?"), pytest.raises(DeviceError):
        device.read()
    # On a socket too a late reply may come after reopening, as through a serial bridge.
    with peer.expects((b"*IDN?", b"11.0\nACME,T1,7,1.0\n"), SET_UP, "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0


@both_cables
def test_a_late_identity_is_not_the_next_answer(meter, terminal):
    device, peer = meter(terminal=terminal, timeout="0.3 s")
    with peer.expects("*IDN?", (b"*IDN?", b"ACME,T1,7,1.0\n" * 2), SET_UP, "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0


def test_a_late_reply_behind_a_late_identity_is_not_the_next_answer(meter):
    device, peer = meter(terminal=True, timeout="0.3 s")
    identity = b"ACME,T1,7,1.0\n"
    behind = "*IDN?", IDN, "ERR?"  # the second question gets the first's identity
    with peer.expects(*behind, (b"*IDN?", identity + b"0\n" + identity), SET_UP, "T? 1 -> 22.0"):
        assert device.read().battery_degc == 22.0


@both_cables
@pytest.mark.parametrize(
    "noise", [b"2\xff\x003.0\n", b"nan\n", b"1_0\n", b"22.0,1\n", b"22.", b"7" * 3000], ids=range(6)
)
def test_a_garbled_reply_is_asked_again(meter, terminal, noise):
    device, peer = meter(terminal=terminal, timeout="0.3 s")
    with peer.expects(IDN, SET_UP, (b"T? 1", noise), IDN, "T? 1 -> 23.0"):
        assert device.read().battery_degc == 23.0


def test_a_reply_that_stays_garbled_is_an_error(meter):
    device, peer = meter()
    with (
        peer.expects(IDN, SET_UP, *["T? 1 -> hot", IDN] * 2, "T? 1 -> hot"),
        pytest.raises(DeviceError, match=r"^unit \(.*gives `hot`, which does not look like `{degc}`"),
    ):
        device.read()


def test_the_query_error_that_a_lost_reply_leaves_is_no_fault(meter):
    device, peer = meter(timeout="0.3 s")
    queue = 'ERR? -> -410,"Query INTERRUPTED" \n ERR? -> 0'
    with peer.expects(IDN, "ERR? -> 0 \n SENSOR 1 \n ERR?", IDN, queue, "T? 1 -> 23.0"):
        assert device.read().battery_degc == 23.0


@pytest.mark.parametrize("reply", ["+9.90000000E+37", "-9.9E37", "9.91E37", "199.999E+99", "1E999"])
def test_overflow_is_not_a_number(meter, reply):
    device, peer = meter()
    with peer.expects(IDN, SET_UP, f"T? 1 -> {reply}"):
        assert math.isnan(device.read().battery_degc)


def test_a_peer_that_hangs_up_is_reconnected_identified_and_configured(meter):
    device, peer = meter(timeout="0.3 s")
    with peer.expects(IDN, SET_UP, (b"T? 1", HANG_UP), IDN, "T? 1 -> 22.0", SET_UP, "T? 1 -> 23.0"):
        assert [device.read().battery_degc for _ in range(2)] == [22.0, 23.0]


def test_a_connection_closed_between_polls_is_reopened_at_once(meter):
    device, peer = meter(timeout="60 s")
    with peer.expects(IDN):
        device.identify()
    peer.hang_up()
    with peer.expects(IDN, SET_UP, "T? 1 -> 23.0"):
        assert device.read().battery_degc == 23.0


def test_a_command_that_a_closed_connection_may_have_lost_is_an_error(meter):
    device, peer = meter(timeout="0.3 s")
    with peer.expects(IDN, "ERR? -> 0", (b"SENSOR 1", HANG_UP)), pytest.raises(DeviceError):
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
