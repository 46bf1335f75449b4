"""Late, garbled and missing replies, on sockets and serial ports."""

import io
import math
import socket
import struct
import subprocess
import sys
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from random import Random
from types import SimpleNamespace

import pytest
import pyvisa

from orchestrator.rig.protocols import DeviceError, DeviceReading, Identity
from orchestrator.rig.visa.link import VisaError, VisaLink
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import parse_profile
from tests.rig.visa.scripted import HANG_UP, build
from tests.rig.wire import Socket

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


def test_an_identity_without_commas_needs_a_pattern(wired):
    device, peer = wired("meter", text=METER, battery=PROBE, timeout="0.2 s")
    with (
        peer.expects("*IDN? -> TENMA 72-2540 V2.1 \n" * 3),
        pytest.raises(DeviceError, match="not the identity"),
    ):
        device.identify()
    device, peer = wired("meter", text=METER + "identity: TENMA 72-2540 *", battery=PROBE)
    with peer.expects("*IDN? -> TENMA 72-2540 V2.1", SET_UP, "T? 1 -> 21"):
        assert device.read().battery_degc == 21


def test_a_thermometer_reads_the_inputs_that_channels_name(wired):
    device, peer = wired("meter", text=METER, inputs={"3": "K", "4": "k"})
    with peer.expects(IDN, SET_UP.replace("1", "3"), "SENSOR 4 \n ERR? -> 0 \n T? 3 -> 21 \n T? 4 -> 95"):
        assert device.read() == DeviceReading(inputs={"3": 21, "4": 95})


def test_a_profile_may_ask_for_a_pause_between_messages(wired):
    device, peer = wired("meter", text=METER + "pause: 30 ms", battery=PROBE)
    with peer.expects(IDN, SET_UP, "T? 1 -> 21"):
        device.identify()
        began = time.monotonic()
        device.read()
    assert time.monotonic() - began >= 3 * 0.03


class UsbBackEnd:
    """Like PyVISA-py over USB, it reports the end of a message after every chunk."""

    library_path = "usb"

    def __init__(self, data):
        self.data = io.BytesIO(data)

    def read(self, session, size):
        return self.data.read(size), pyvisa.constants.StatusCode.success

    def write(self, session, data):
        return len(data), pyvisa.constants.StatusCode.success

    def ignore_warning(self, *_):
        return nullcontext()

    def set_attribute(self, *_):
        pass

    def close(self, session):
        pass


@pytest.mark.parametrize("sent", [200_000, 150_000])
def test_a_long_block_over_usb_is_read_whole_or_is_an_error(sent):
    data = Random(1).randbytes(200_000)
    back_end = UsbBackEnd(b"#800200000" + data[:sent] + b"\n")
    link = VisaLink(VisaOptions(profile="meter", visa="USB0::1::2::3::INSTR"), parse_profile(METER, "meter"))
    link._resource = pyvisa.resources.USBInstrument(
        SimpleNamespace(visalib=back_end, session=0), "USB0::1::2::3::INSTR"
    )
    link._resource.session = 1
    with (
        nullcontext() if sent == len(data) else pytest.raises(VisaError, match="ends after 150001 of 200000")
    ):
        assert link.ask_block("WAV:DATA?", len(data)) == data


class Vxi11:
    """Makes a link and gives an identity, until it is made mute. It notes each procedure that is called."""

    CREATE_LINK, WRITE, READ, DESTROY_LINK = 10, 11, 12, 23

    def __init__(self):
        self.mute, self.calls = False, []

    def __call__(self, record):
        self.calls.append(procedure := int.from_bytes(record[24:28]))
        results = {
            self.CREATE_LINK: struct.pack(">4I", 0, 1, 0, 1024),
            self.WRITE: struct.pack(">2I", 0, 6),
            self.READ: struct.pack(">3I", 0, 4, 12) + b"ACME,T1,7,1\n",
        }
        reply = record[4:8] + struct.pack(">5I", 1, 0, 0, 0, 0) + results.get(procedure, bytes(4))
        return None if self.mute else struct.pack(">I", 1 << 31 | len(reply)) + reply


@pytest.mark.slow
def test_a_mute_vxi11_instrument_is_not_waited_for_when_closing_or_opening(closing):
    peer = Vxi11()
    visa = f"TCPIP::127.0.0.1,{closing(Socket(peer)).port}::INSTR"
    device = build("meter", visa, METER, battery=PROBE, timeout="0.5 s")
    assert device.identify().text == "ACME,T1,7,1"
    peer.mute = True
    with pytest.raises(DeviceError):
        device.identify()
    with pytest.raises(DeviceError, match=r"cannot open it: timed out after 0\.5 s"):
        device.identify()
    assert peer.DESTROY_LINK not in peer.calls
