"""Each driver against its emulator, judged by what the simulated battery really saw."""

import math
from contextlib import ExitStack

import numpy as np
import pytest

from orchestrator.model.excitation import Prbs, Tones
from orchestrator.model.program import Battery, Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.file import parse_rig
from orchestrator.rig.protocols import DeviceError
from orchestrator.rig.visa.devices import make
from orchestrator.twin.emulators.lab import Lab
from tests.rig.visa.scripted import charge, discharge

TWO_WAY = {
    "2460": "profile: keithley-2460",
    "66332A": "profile: hp-66332a",
    "66332A with relay": "profile: hp-66332a, features: [relay]",
    "HM8143": "profile: hameg-hm8143, channel: 2",
    "E5270B": "profile: agilent-e5270b, channel: 2, return_channel: 4",
}
REGENERATIVE = {"PSB": "profile: ea-psb", "RP7900": "profile: keysight-rp7900"}
LOAD, SUPPLY = {"DL3021": "profile: rigol-dl3021"}, {"DP832": "profile: rigol-dp832, channel: 2"}
DAQ = """profile: keysight-u2300a, output: {channel: 201, gain: 2 A/V},
    voltage: {channel: 103, gain: 2 V/V}, current: {channel: 102, gain: 0.5 A/V}"""
SMALL = Battery("small", "lead-acid", 1.0, 10.5, 14.4, 13.65)  # within reach of every instrument


def each(entries):
    return pytest.mark.parametrize("entry", entries.values(), ids=entries.keys())


@pytest.fixture
def emulated():
    with ExitStack() as stack:

        def start(entry, battery=SMALL, timeout="2 s"):
            rig = f"""
station: test
devices:
  unit: {{visa: "GPIB0::5::INSTR", timeout: {timeout}, {entry}}}
channels: [{{name: a, devices: [unit]}}]
"""
            lab = stack.enter_context(Lab(battery, parse_rig(rig, "rig"), serial=True))
            served = parse_rig(lab.rig_text(), "rig")
            device = make("unit", served.devices["unit"], served.profiles["unit"].text, "profile")
            stack.callback(device.close)
            return device, lab, lab.cells["a"]

        yield start


def working(device):
    return charge(0.1, 14.4) if device.refusal(discharge(0.1, 10.5).drive, 15) else discharge(0.1, 10.5)


@each(TWO_WAY | LOAD)
def test_idle_it_reads_the_voltage_and_draws_next_to_nothing(emulated, entry):
    device, lab, cell = emulated(entry)
    assert device.identify().emulated
    device.read()
    lab.advance(60)
    measured = device.read()
    assert measured.voltage_v == pytest.approx(cell.voltage_v, abs=0.011)
    assert abs(measured.current_a) <= device.current_noise_a
    assert not (lab.live() or measured.drifted)
    assert abs(cell.current_a) <= 0.001


@each(TWO_WAY | LOAD | SUPPLY)
def test_it_delivers_and_every_way_out_leaves_the_battery_alone(emulated, entry):
    device, lab, cell = emulated(entry)
    cell.connect("hand", -0.2)
    lab.advance(7200)
    cell.disconnect("hand")
    for way_out in (device.stop, device.off):
        device.deliver(outputs := working(device))
        lab.advance(10)
        assert lab.live() == {"unit"}
        assert cell.current_a == pytest.approx(outputs.current_a, abs=0.002)
        assert device.read().current_a == pytest.approx(outputs.current_a, abs=0.002)
        way_out()
        lab.advance(10)
        assert not lab.live()
        assert abs(cell.current_a) <= 0.001


@each(TWO_WAY | LOAD)
def test_with_the_pc_dead_a_discharge_ends_at_its_cut_off(emulated, entry):
    device, lab, cell = emulated(entry)
    device.deliver(discharge(0.1, 10.5))
    lab.advance(1)
    assert not device.read().cut_off
    lowest = [cell.voltage_v]
    lab.world.ticks.append(lambda _: lowest.append(cell.voltage_v))
    lab.advance(14 * 3600)
    assert min(lowest) == pytest.approx(10.5, abs=0.03)
    measured = device.read()
    is_load = entry in LOAD.values()  # which cannot say why it went off while nobody watched
    assert (measured.cut_off, bool(measured.drifted)) == (not is_load, is_load)


@each(TWO_WAY | SUPPLY)
def test_with_the_pc_dead_a_charge_settles_at_its_ceiling(emulated, entry):
    device, lab, cell = emulated(entry)
    device.deliver(charge(0.1, 13.65))
    lab.advance(3600)
    assert cell.voltage_v == pytest.approx(13.65, abs=0.006)
    assert 0 <= cell.current_a + 0.001 < 0.05


@each(TWO_WAY)
def test_a_float_after_a_bulk_charge_does_not_discharge(emulated, entry):
    device, lab, cell = emulated(entry)
    device.deliver(charge(0.1, 14.4))
    lab.advance(3600)
    device.read()
    device.deliver(charge(0.1, 13.65))
    for _ in range(60):
        lab.advance(1)
        assert cell.current_a >= -0.0011
        assert not device.read().drifted
    for _ in range(20):
        lab.advance(60)
        device.read()
    assert cell.voltage_v == pytest.approx(13.65, abs=0.011)


@each(TWO_WAY)
def test_a_sine_is_followed_through_zero_with_no_relay_wear(emulated, entry):
    device, lab, cell = emulated(entry, Battery("large", "lead-acid", 20, 10.5))
    drive = Drive(-0.1, 0.1, Tones((0.05,), (0.1,)), ceiling_v=14.4, cutoff_v=10.5)
    device.deliver(Outputs(drive, 0.0, 14.4))
    wear = lab.devices["unit"].state.get("relay_cycles")
    for second in range(41):
        amps = drive.shape.current(second, 0)
        device.deliver(Outputs(drive, amps, 14.4))
        lab.advance(1)
        assert cell.current_a == pytest.approx(amps, abs=0.0025)
        assert not device.read().cut_off
    assert lab.devices["unit"].state.get("relay_cycles") == wear


@each(TWO_WAY | LOAD | SUPPLY)
def test_a_power_cycle_is_noticed_and_put_right(emulated, entry):
    device, lab, cell = emulated(entry, timeout="0.5 s")
    device.deliver(working(device))
    lab.power_cycle("unit")
    lab.advance(1)
    if "e5270b" in entry:  # a channel that is not connected gives no reading
        with pytest.raises(DeviceError):
            device.read()
    measured = device.read()
    assert measured.drifted
    assert not (measured.cut_off or lab.live())
    assert measured.voltage_v is None or measured.voltage_v == pytest.approx(cell.voltage_v, abs=0.02)
    device.deliver(working(device))
    lab.advance(1)
    assert lab.live() == {"unit"}
    assert not device.read().drifted


@each(TWO_WAY | LOAD | SUPPLY)
def test_a_new_process_probes_without_switching_and_then_switches_off(emulated, entry):
    device, lab, _ = emulated(entry)
    device.deliver(working(device))
    device.close()
    served = parse_rig(lab.rig_text(), "rig")
    other = make("unit", served.devices["unit"], served.profiles["unit"].text, "profile")
    assert any(value and 10 < value < 15 for _, _, value in other.probe())
    assert lab.live() == {"unit"}
    other.off()
    assert not lab.live()


@each({key: TWO_WAY[key] for key in ("2460", "66332A", "HM8143")})
@pytest.mark.parametrize("trouble", ["delay", "garble"])
def test_one_bad_reply_switches_nothing(emulated, entry, trouble):
    device, lab, cell = emulated(entry, timeout="0.4 s")
    device.deliver(discharge(0.1, 10.5))
    lab.advance(1)
    getattr(lab, trouble)("unit", *[0.5] * (trouble == "delay"))
    measured = device.read()
    assert (measured.voltage_v, measured.current_a) == pytest.approx((cell.voltage_v, -0.1), abs=0.011)
    assert (measured.drifted, lab.live(), device.retries > 0) == ("", {"unit"}, True)


@each({key: TWO_WAY[key] for key in ("2460", "66332A", "HM8143")})
def test_after_a_pulled_cable_its_readings_are_right(emulated, entry):
    device, lab, cell = emulated(entry, timeout="0.4 s")
    device.deliver(discharge(0.1, 10.5))
    lab.unplug("unit")
    with pytest.raises(DeviceError):
        device.read()
    lab.replug("unit")
    assert device.read().drifted
    device.deliver(discharge(0.05, 10.5))
    lab.advance(1)
    measured = device.read()
    assert (measured.voltage_v, measured.current_a) == pytest.approx((cell.voltage_v, -0.05), abs=0.011)


@each(REGENERATIVE)
def test_a_watchdog_stops_the_current_and_the_supply_recovers(emulated, entry):
    device, lab, cell = emulated(entry, Battery("large", "lead-acid", 65, 10.5))
    for outputs in (discharge(20, 10.5), charge(0.5, 14.4), discharge(10, 10.5)):
        device.deliver(outputs)
        for _ in range(3):
            lab.advance(6)  # long enough for an EA to close the connection
            measured = device.read()
            assert (measured.current_a, measured.drifted) == (pytest.approx(outputs.current_a, abs=0.02), "")
        lab.advance(10.1)
        assert cell.current_a == 0
        measured = device.read()
        assert (bool(measured.watchdog_expired), measured.cut_off, lab.live()) == (True, False, set())


@each(REGENERATIVE)
def test_a_regenerative_supply_ends_a_discharge_at_its_cut_off(emulated, entry):
    device, lab, cell = emulated(entry)
    device.deliver(discharge(5, 10.5))
    for _ in range(1000):
        lab.advance(4)
        if (measured := device.read()).cut_off:
            break
        assert cell.voltage_v > 10.45
    assert (measured.cut_off, measured.drifted) == (True, "")


def test_a_load_with_the_stray_zero(emulated):
    load, lab, cell = emulated(LOAD["DL3021"])
    lab.devices["unit"].stray_zero = True
    load.deliver(discharge(0.1, 10.5))
    for _ in range(8):
        lab.advance(1)
        measured = load.read()
        assert (measured.voltage_v, measured.current_a) == pytest.approx((cell.voltage_v, -0.1), abs=0.002)
        assert not measured.drifted


@pytest.mark.parametrize("clock_hz", [0.5, 2.5, 1234.567])
def test_the_daq_plays_a_sequence_that_ends_by_itself(emulated, clock_hz):
    daq, lab, cell = emulated(DAQ, Battery("large", "lead-acid", 65, 10.5))
    shape, rested_v = Prbs(6, clock_hz, -4, 0, 3), cell.voltage_v
    daq.deliver(Outputs(Drive(-4, 0, shape, cutoff_v=10.5), activation=1))
    lab.advance(shape.duration_s / 2)
    assert lab.live() == {"unit"}
    assert daq.read().capture is None
    lab.advance(shape.duration_s + 1)
    assert not lab.live()
    assert cell.current_a == 0
    capture = daq.read().capture
    middles = (np.arange(3 * 63) + 0.5) / capture.shape.clock_hz
    assert capture.shape.clock_hz == pytest.approx(clock_hz, rel=1e-3)
    assert np.interp(middles, capture.time_s, capture.current_a) == pytest.approx(
        shape.levels() * 3, abs=0.01
    )
    assert capture.voltage_v[0] == pytest.approx(rested_v, abs=0.01)
    assert capture.skew_s == pytest.approx(-0.5 / (16 * clock_hz), rel=1e-3)
    assert not capture.overrange


def test_the_daq_stops_in_mid_sequence_and_notices_a_power_cycle(emulated):
    daq, lab, cell = emulated(DAQ)
    outputs = Outputs(Drive(-0.2, 0, Prbs(6, 2, -0.2, 0, 3), cutoff_v=10.5), activation=1)
    daq.deliver(outputs)
    lab.advance(4)
    daq.stop()
    lab.advance(1)
    assert not lab.live()
    assert cell.current_a == 0
    daq.deliver(outputs)
    assert lab.live()
    lab.power_cycle("unit")
    assert daq.read().drifted
    assert all(raw for _, raw, _ in daq.probe())


@pytest.mark.parametrize("sensor", ["K", "J", "T", "thermistor_10k", "pt100", "pt100_four_wire"])
def test_the_thermometer_survives_a_reset_and_shows_an_open_sensor(emulated, sensor):
    meter, lab, cell = emulated(f"profile: keysight-34970a, battery: {{channel: 102, sensor: {sensor}}}")
    for _ in range(2):
        assert meter.read().battery_degc == pytest.approx(cell.degc, abs=0.05)
        lab.power_cycle("unit")
    lab.inject("thermistor_open")
    assert math.isnan(meter.read().battery_degc)
