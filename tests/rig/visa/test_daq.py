"""The Keysight U2351A, line by line."""

import struct

import pytest

from orchestrator.errors import BadInput
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.file import PROFILES
from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.visa.scripted import build, discharge

WIRES = {
    "output": {"channel": 201, "gain": "1 A/V"},
    "voltage": {"channel": 101, "gain": "2 V/V"},
    "current": {"channel": 102, "gain": "1 A/V"},
}
CLEAN = 'SYST:ERR? -> +0,"No error"'
HALT = f"OUTP OFF \n OUTP? -> 0 \n SOUR:VOLT 0,(@201) \n SOUR:VOLT? (@201) -> 0 \n STOP \n {CLEAN}"
CONNECT = f"""
    *IDN? -> Agilent Technologies,U2351A,TW00000000,A.2008.11.04
    {HALT}
    {CLEAN}
    *RST;*CLS
    TRIG:SOUR NONE
    {CLEAN}
"""
BITS = [1, 1, 0, 1, 0, 0, 0]  # three stages, XNOR of the last two, from all zeros
SHAPE = Prbs(bits=3, clock_hz=0.5, low_a=-2.5, high_a=2.5, periods=2)


def playing(shape, activation=1):
    return Outputs(Drive(shape.low_a, shape.high_a, shape), activation=activation)


def begin(sample_hz=8, points=231, output_hz=3, ranges=((101, 10), (102, 5)), codes=(0xA000, 0x6000, 0x8000)):
    inputs = "".join(
        f"""
        ROUT:CHAN:STYP DIFF,(@{channel})
        ROUT:CHAN:POL BIP,(@{channel})
        ROUT:CHAN:RANG {volts},(@{channel})
        ROUT:CHAN:RANG? (@{channel}) -> {volts}
        {CLEAN}
        """
        for channel, volts in ranges
    )
    # Six points a bit at 3 Hz; ±2.5 V of ±10 V in offset binary; then 0 V.
    high, low, zero = (struct.pack("<H", code) for code in codes)
    pattern = b"".join((high if bit else low) * 6 for bit in BITS) * 2 + zero
    rest = f"""
        APPL:USER (@201)
        OUTP:WAV:SRAT 3
        OUTP:WAV:SRAT? -> {output_hz}
        OUTP:WAV:ITER 1
        OUTP:WAV:ITER? -> 1
        {CLEAN}
        ROUT:SCAN (@101,102)
        ACQ:SRAT 8
        ACQ:SRAT? -> {sample_hz}
        {CLEAN}
        ACQ:POIN {points}
        ACQ:POIN? -> {points}
        {CLEAN}
        DIG
        OUTP ON
        {CLEAN}
    """
    enable = f"ROUT:ENAB OFF,(@201,202) \n ROUT:ENAB ON,(@201) \n ROUT:ENAB? (@201) -> 1 \n {CLEAN}"
    return HALT, inputs, enable, (b"DATA #800000170" + pattern, b""), rest


def fetch(*codes, end=b"\n", points=231):
    codes += (0,) * (2 * points - len(codes))
    block = b"#8%08d" % (2 * len(codes)) + struct.pack(f"<{len(codes)}h", *codes) + end
    return "WAV:COMP? -> YES", (b"WAV:DATA?", block), CLEAN, HALT


def connected(wired, **options):
    daq, peer = wired("keysight-u2300a", **WIRES | options)
    with peer.expects(CONNECT):
        assert daq.read() == daq.read() == DeviceReading()
    return daq, peer


@pytest.mark.parametrize("end", [b"\n", b""])
def test_a_sequence_is_played_once_and_given_once(wired, end):
    daq, peer = connected(wired)
    with peer.expects(*begin(sample_hz=10, points=289), "WAV:COMP? -> NO"):
        daq.deliver(playing(SHAPE))
        daq.deliver(playing(SHAPE))
        assert daq.read() == DeviceReading()
    with peer.expects(*fetch(20480, 16384, 0x0A0A, -16384, end=end, points=289)):  # line feeds among the data
        capture = daq.read().capture
        daq.deliver(playing(SHAPE))
        assert daq.read() == DeviceReading()
    assert capture.shape == SHAPE
    assert list(capture.time_s[:2]) == [0, 0.1]
    assert list(capture.voltage_v[:2]) == [12.5, 2570 * 20 / 32768]
    assert list(capture.current_a[:2]) == [2.5, -2.5]
    assert (capture.skew_s, capture.overrange) == (0.05, False)
    with peer.expects(*begin(), HALT):
        daq.deliver(playing(SHAPE, activation=2))
        daq.stop()


def test_the_current_may_be_scanned_first_and_the_voltage_offset(wired):
    voltage = {"channel": 102, "gain": "0.5 V/V", "offset": "12 V", "range": "2.5 V"}
    daq, peer = connected(wired, voltage=voltage, current={"channel": 101, "gain": "-2 A/V"})
    with peer.expects(*begin(ranges=((102, 2.5), (101, 2.5))), *fetch(-32768, 16384)):
        daq.deliver(playing(SHAPE))
        capture = daq.read().capture
    assert (capture.voltage_v[0], capture.current_a[0]) == (12.625, 5.0)
    assert (capture.skew_s, capture.overrange) == (-1 / 16, True)


def test_the_capture_has_the_clock_that_was_granted(wired):
    daq, peer = connected(wired)
    with peer.expects(*begin(output_hz=2.97, points=233), *fetch(points=233)):
        daq.deliver(playing(SHAPE))
        assert daq.read().capture.shape.clock_hz == pytest.approx(0.495)


def test_the_width_of_the_output_codes_is_the_profiles(wired):
    text = (PROFILES / "keysight-u2300a.yaml").read_text().replace("output_bits: 16", "output_bits: 12")
    with pytest.raises(BadInput, match="write 0 or 2048"):
        build("mine", text=text, **WIRES)
    daq, peer = connected(wired, text=text.replace("zero_code: 32768", "zero_code: 2048"))
    with peer.expects(*begin(codes=(0x0A00, 0x0600, 0x0800))):
        daq.deliver(playing(SHAPE))


def test_a_model_whose_output_coding_is_unknown_gets_no_command(wired):
    daq, peer = wired("keysight-u2300a", **WIRES)
    with (
        peer.expects("*IDN? -> Agilent Technologies,U2355A,TW0,A"),
        pytest.raises(DeviceError, match="U2351A"),
    ):
        daq.read()


def test_a_capture_shorter_than_its_sequence_is_lost(wired):
    daq, peer = connected(wired)
    with peer.expects(*begin(), *fetch(points=100), CONNECT.partition(HALT)[2]):
        daq.deliver(playing(SHAPE))
        measured = daq.read()
    assert (measured.capture, measured.drifted) == (
        None,
        "unit: its capture is lost (it has 100 of 231 points)",
    )


def test_an_endless_pattern_is_never_started(wired):
    daq, peer = connected(wired)
    *first, rest = begin()
    rest = rest.partition("OUTP:WAV:ITER? ")[0] + "OUTP:WAV:ITER? -> 0"
    with peer.expects(*first, rest), pytest.raises(DeviceError, match="ITER"):
        daq.deliver(playing(SHAPE))


@pytest.mark.parametrize("reply", [b"#800000008\x01\x02", b"#899999999", b"garbage\n"])
def test_a_broken_block_loses_the_capture_and_it_plays_again(wired, reply):
    daq, peer = connected(wired, timeout="0.3 s")
    with peer.expects(*begin(), "WAV:COMP? -> YES", (b"WAV:DATA?", reply)):
        daq.deliver(playing(SHAPE))
        with pytest.raises(DeviceError, match="no whole reply"):
            daq.read()
    with peer.expects(CONNECT, *begin(), "WAV:COMP? -> NO"):
        assert "lost during a capture" in daq.read().drifted
        daq.deliver(playing(SHAPE))
        assert daq.read() == DeviceReading()


@pytest.mark.parametrize(
    ("outputs", "volts", "reason"),
    [
        (playing(Prbs(6, 1250, -4, 4, 5)), 15.6, ""),
        (playing(Prbs(6, 0.01, -4, 4, 5)), 15.6, ""),
        (discharge(1, 10.5), 15.6, "it only plays PRBS"),
        (playing(Prbs(6, 2, -12, 0, 5)), 15.6, "it plays 10 A at most, not 12 A"),
        (playing(Prbs(6, 6000, 0, 4, 5)), 15.6, "it follows a clock of 5000 Hz at most, not 6000 Hz"),
        (playing(Prbs(16, 2, 0, 4, 5)), 15.6, "it holds 4000000 points at most; use fewer bits or periods"),
        (playing(SHAPE), 28, "its voltage input reads 20 V at most, not 28 V"),
    ],
)
def test_what_it_refuses(outputs, volts, reason):
    assert build("keysight-u2300a", **WIRES).refusal(outputs.drive, volts) == reason
