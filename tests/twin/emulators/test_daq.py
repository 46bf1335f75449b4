import numpy as np
import pytest
from pytest import approx

from orchestrator.twin.emulators.lab import Lab
from tests.twin.emulators.clients import BATTERY, Modbus, Wire


@pytest.fixture
def lab():
    with Lab(BATTERY) as lab:
        Modbus(lab, "cycler").write(7, 0)
        yield lab


@pytest.fixture
def daq(lab):
    daq = Wire(lab, "daq")
    daq.send("*RST;*CLS", "ROUT:SCAN (@101,102)", "ROUT:CHAN:POL BIP,(@101,102)", "TRIG:SOUR NONE")
    yield daq
    assert daq.error() == 0


def load(daq, amps, rate_hz, passes=1):
    data = np.rint(np.array(amps) * 3276.8 + 32768).astype("<u2").tobytes()
    daq.send(b"DATA #8%08d" % len(data) + data, "ROUT:ENAB ON,(@201)", "APPL:USER (@201)")
    daq.send(f"OUTP:WAV:SRAT {rate_hz}", f"OUTP:WAV:ITER {passes}")


def fetch(daq):
    """Battery volts and amps, on the 10 V range."""
    daq.send("WAV:DATA?")
    header = daq.take(10)
    data = daq.take(int(header[2:]))
    assert (header[:2], daq.take(1)) == (b"#8", b"\n")
    return (np.frombuffer(data, "<i2").reshape(-1, 2) * [20 / 32768, 10 / 32768]).T


def test_capture_and_playback_start_apart_and_run_in_world_time(lab, daq):
    load(daq, [-4, 0], 1)
    daq.send("ACQ:SRAT 10", "ACQ:POIN 30", "DIG")
    lab.advance(1)
    daq.send("OUTP ON")
    lab.advance(1.5)
    assert (daq.ask("WAV:COMP?"), lab.live(), fetch(daq).size) == ("NO", {"daq"}, 0)
    lab.advance(0.5)
    assert (daq.ask("WAV:COMP?"), lab.live()) == ("YES", set())
    volts, amps = fetch(daq)
    assert amps == approx([0] * 10 + [-4] * 10 + [0] * 10, abs=0.002)
    assert 0.004 < (volts[5] - volts[15]) / 4 < 0.03
    assert 0 < volts[:9].std() < 0.001


@pytest.mark.parametrize(("scan", "column", "at_the_edge"), [("101,102", 1, -4), ("102,101", 0, 0)])
def test_the_second_input_is_half_a_sample_late(lab, daq, scan, column, at_the_edge):
    load(daq, [0, -4, 0], 1)
    daq.send(f"ROUT:SCAN (@{scan})", "ACQ:SRAT 10", "ACQ:POIN 30", "DIG", "OUTP ON")
    lab.advance(3)
    columns = fetch(daq) / [[2], [1]]
    volts = columns[1 - column]
    assert columns[column][10] == approx(at_the_edge, abs=0.002)
    assert 0.3 < (volts[9] - volts[10]) / (volts[9] - volts[11]) < 0.55  # the voltage is caught half way


def test_it_grants_the_rates_that_its_clock_divides_into(daq):
    daq.send("ACQ:SRAT 70000")
    assert daq.number("ACQ:SRAT?") == approx(48e6 / 686)
    daq.send("ACQ:SRAT 250000", "ACQ:POIN 8000000")
    assert (daq.number("ACQ:SRAT?"), daq.number("ACQ:POIN?")) == (125_000, 4_000_000)
    daq.send("ACQ:SRAT 2")
    assert daq.error() == -222


@pytest.mark.parametrize(
    ("amps", "passes", "ah"), [([-4, 0], 3, 4 * 3), ([-4, 0], 0, 4 * 50), ([0, -4], 3, 4 * 97)]
)
def test_only_a_finite_pattern_that_ends_at_zero_stops_by_itself(lab, daq, amps, passes, ah):
    load(daq, amps, 1, passes)
    daq.send("OUTP ON")
    lab.advance(100)
    assert lab.cells["a"].discharged_ah * 3600 == approx(ah, rel=1e-3)
    daq.send("OUTP OFF")
    assert lab.live() == set()


def test_a_large_block_may_hold_line_feeds_and_semicolons(lab, daq):
    level = (0x3B0A - 32768) / 3276.8
    load(daq, [level] * 200_000 + [0], 100_000, passes=2)
    daq.send("ACQ:SRAT 100000", "ACQ:POIN 500000", "DIG", "OUTP ON")
    lab.advance(5)
    amps = fetch(daq)[1]
    assert (len(amps), amps.sum()) == (500_000, approx(level * 400_000, rel=1e-4))


@pytest.mark.parametrize(("degc", "float_v"), [(20, 13.65), (40, 13.29)])
def test_the_module_cannot_charge_above_the_float_voltage(lab, daq, degc, float_v):
    lab.cells["a"].degc = degc
    load(daq, [4] * 100 + [0], 1)
    daq.send("ACQ:SRAT 4", "ACQ:POIN 400", "DIG", "OUTP ON")
    lab.advance(100)
    volts, amps = fetch(daq)
    assert volts.max() == approx(float_v, abs=0.005)
    assert amps[-1] < 3


def test_an_input_beyond_its_range_clips(lab, daq):
    daq.send("ROUT:CHAN:RANG 5,(@101)", "ACQ:POIN 5", "DIG")
    lab.advance(1)
    assert fetch(daq)[0] * 32768 / 20 == approx([32767] * 5)


def test_continuous_capture_comes_in_blocks(lab, daq):
    daq.send("ACQ:SRAT 10", "WAV:POIN 10", "SOUR:VOLT -2,(@201)", "RUN")
    statuses = []
    for seconds in (0, 0.5, 0.5):
        lab.advance(seconds)
        statuses.append(daq.ask("WAV:STAT?"))
    assert statuses == ["EPTY", "FRAG", "DATA"]
    assert (fetch(daq)[1], daq.ask("WAV:STAT?")) == (approx([-2] * 10, abs=0.002), "EPTY")
    daq.send("ACQ:SRAT 125000", "RUN")
    lab.advance(40)
    assert daq.ask("WAV:STAT?") == "OVER"
