import json
import math
from itertools import count, groupby

import numpy as np
import pytest
from pytest import approx

from orchestrator.analysis.measure import measure
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive, Firmware
from orchestrator.model.signals import OFF, Outputs
from orchestrator.rig.protocols import DeviceError
from orchestrator.twin.bench import TwinBench
from tests.twin.by_hand import HOUR, VRLA

MODES = {"discharge": (-4, 0), "charge": (0, 4), "bipolar": (-4, 4)}
GROUP = Outputs(
    Drive(-65, 30, None, 13.65, cutoff_v=9.99, firmware=Firmware("cycle_group", 2)), 30, 13.65, 40
)
takes = count(1)


def steady(amps, **limits):
    return Outputs(Drive(amps, amps, **limits), amps, limits.get("ceiling_v"), activation=next(takes))


def sequence(mode, clock_hz):
    shape = Prbs(6, clock_hz, *MODES[mode], 4)
    return Outputs(Drive(*MODES[mode], shape, 13.65, cutoff_v=9.35), 0, 13.65, activation=next(takes))


def run(bench, outputs, seconds):
    bench.apply(outputs)
    bench.advance(seconds)
    return bench.read()


def three_modes(hours_at_c20):
    bench = TwinBench(VRLA)
    run(bench, steady(-3.25, cutoff_v=10.5), hours_at_c20 * HOUR)
    run(bench, OFF, 4 * HOUR)
    found, slowest = {}, {}
    for mode in MODES:
        captures = [run(bench, sequence(mode, hz), 253 / hz).capture for hz in (0.5, 8, 125, 1250)]
        assert max(each.voltage_v.max() for each in captures) < 13.655
        found[mode], slowest[mode] = measure("prbs", captures), captures[0]
    return bench, found, slowest


def lowest_ohm(measurement):
    return abs(measurement.spectrum.impedance_ohm[0])


def swing_ohm(capture):
    """Over the last period, at its first harmonic."""
    volts, amps = (np.fft.rfft(each[-63 * 16 :])[1] for each in (capture.voltage_v, capture.current_a))
    return abs(volts / amps)


def test_at_85_percent_every_mode_finds_the_true_circuit():
    bench, found, _ = three_modes(3)
    for each in found.values():
        truth = bench.world.cells[0].circuit.impedance(each.spectrum.frequency_hz)
        assert each.spectrum.impedance_ohm == approx(truth, rel=0.02)
        assert not each.flags
    assert found["discharge"].values["drift_v_per_s"] * 60e3 == approx(-0.51, rel=0.3)


def test_at_100_percent_the_charge_mode_clips_and_reads_far_higher():
    _, found, slowest = three_modes(0)
    assert "clipped" in found["charge"].flags
    assert (found["discharge"].flags, found["bipolar"].flags) == ((), ("nonlinear",))
    assert swing_ohm(slowest["charge"]) > 4 * swing_ohm(slowest["bipolar"])
    assert lowest_ohm(found["bipolar"]) > lowest_ohm(found["discharge"])
    assert found["discharge"].values["drift_v_per_s"] * 60e3 == approx(-20.28, rel=0.4)


def test_at_0_percent_every_mode_reads_high():
    _, found, _ = three_modes(21)
    assert all(lowest_ohm(each) > 0.035 for each in found.values())
    assert found["discharge"].values["drift_v_per_s"] * 60e3 == approx(-6.85, rel=0.3)  # as published


def test_a_capture_comes_once_for_each_take_on_a_16_bit_grid():
    bench, outputs = TwinBench(VRLA), sequence("discharge", 8)
    assert run(bench, outputs, 20).capture is None
    capture = run(bench, outputs, 20).capture
    assert len(capture.time_s) == 4 * 63 * 16 and capture.skew_s == 0.5 / 128 and not capture.overrange
    assert not np.any(capture.voltage_v * 2**15 / 20 % 1)
    after = run(bench, outputs, 40)
    assert after.capture is None and abs(after.current_a) <= bench.capabilities.current_noise_a
    assert run(bench, outputs._replace(activation=next(takes)), 40).capture is not None


def test_the_source_cuts_off_by_itself_and_stays_off():
    bench, outputs = TwinBench(VRLA), steady(-65, cutoff_v=10)
    assert run(bench, outputs, HOUR).cut_off
    assert run(bench, outputs, 60).current_a == approx(0, abs=0.01)
    assert bench.world.cells[0].discharged_ah == approx(29, abs=1)
    assert not run(bench, OFF, 0).cut_off


def test_a_sequence_that_is_cut_off_gives_what_was_captured():
    bench = TwinBench(VRLA)
    bench.world.cells[0].wear = 20
    run(bench, steady(-1, cutoff_v=10.5), 5 * HOUR)
    reading = run(bench, sequence("discharge", 0.5), 600)
    assert reading.cut_off and 0 < reading.capture.time_s[-1] < 500


def test_a_discharge_tapers_at_its_floor():
    reading = run(TwinBench(VRLA), steady(-65, floor_v=10.5, cutoff_v=10), HOUR)
    assert reading.voltage_v == approx(10.5, abs=0.001) and -30 < reading.current_a < -1


def test_the_same_seed_gives_the_same_noise():
    assert TwinBench(VRLA, seed=1).read() == TwinBench(VRLA, seed=1).read() != TwinBench(VRLA, seed=2).read()


def test_firmware_runs_by_itself_and_is_followed_after_a_restart():
    first, bench = TwinBench(VRLA), TwinBench(VRLA)
    assert run(first, GROUP, 3.1 * HOUR).current_a == approx(-65, abs=0.01)
    bench.restore(json.loads(json.dumps(first.snapshot())))
    assert bench.safe(keep_firmware=True) == []
    readings = [run(bench, GROUP, 300) for _ in range(130)]
    phases = [phase for phase, _ in groupby(each.firmware_phase for each in readings)]
    assert phases == ["discharge", "charge", "discharge", "recharge", "done"]
    assert readings[-1].voltage_v == approx(13.65, abs=0.001) and readings[-1].chamber_degc < 21
    bench.safe()
    assert not bench.world.cells[0].sources and not bench.read().firmware_phase


@pytest.mark.parametrize("on_first", [True, False])
def test_a_welded_relay_keeps_the_source_that_is_on_or_next_on(on_first):
    bench = TwinBench(VRLA)
    bench.apply(steady(-5) if on_first else OFF)
    bench.world.inject("relay_welded")
    if not on_first:
        assert bench.safe() == []
        bench.apply(steady(-5))
    assert "may still be on" in bench.safe()[0]
    assert bench.read().current_a == approx(-5, abs=0.01)
    bench.world.clear("relay_welded")
    assert bench.safe() == [] and bench.read().current_a == approx(0, abs=0.01)


@pytest.mark.parametrize("outputs", [steady(-5), sequence("bipolar", 0.5)])
def test_a_dead_relay_passes_nothing(outputs):
    bench = TwinBench(VRLA)
    bench.world.inject("relay_dead")
    run(bench, outputs, 100)
    assert bench.world.cells[0].discharged_ah == 0


def test_with_the_cable_cut_the_source_stays_on_and_safe_says_so():
    bench = TwinBench(VRLA)
    bench.apply(steady(-5))
    bench.world.inject("comms_loss")
    for call in (bench.read, bench.identify, lambda: bench.apply(OFF)):
        with pytest.raises(DeviceError, match="no reply"):
            call()
    assert "may still be on" in bench.safe()[0]
    assert bench.world.cells[0].current_a == -5


def test_a_rebooted_cycler_float_charges_until_it_is_set_again():
    bench, outputs = TwinBench(VRLA), steady(-20)
    run(bench, outputs, HOUR)
    bench.world.inject("cycler_reboot")
    bench.advance(20)
    reading = bench.read()
    assert "restarted" in reading.drifted and reading.current_a == approx(5, abs=0.01)
    reading = run(bench, outputs, 10)
    assert not reading.drifted and reading.current_a == approx(-20, abs=0.01)


@pytest.mark.parametrize("kind", ["thermistor_open", "thermistor_short", "estop"])
def test_a_faulty_input_shows_in_the_reading(kind):
    bench = TwinBench(VRLA)
    bench.world.inject(kind)
    reading = bench.read()
    assert (reading.estop, math.isnan(reading.battery_degc)) == (kind == "estop", kind != "estop")


@pytest.mark.parametrize(
    ("fault", "share"), [("battery_reversed", -1), ("battery_absent", 0), ("sense_lead_loose", 0)]
)
def test_what_the_voltmeter_reads_with_a_fault_of_the_leads(fault, share):
    bench = TwinBench(VRLA)
    rested_v = bench.read().voltage_v
    bench.world.inject(fault)
    assert bench.read().voltage_v == approx(share * rested_v, abs=0.002)


def test_frozen_sensors_repeat_one_reading_and_the_cut_off_never_acts():
    bench = TwinBench(VRLA)
    bench.world.inject("voltmeter_frozen")
    bench.world.inject("thermometer_frozen")
    first = bench.read()
    last = run(bench, steady(-65, cutoff_v=10), HOUR)
    assert (last.voltage_v, last.battery_degc, last.cut_off) == (first.voltage_v, first.battery_degc, False)
    assert bench.world.cells[0].voltage_v < 9
