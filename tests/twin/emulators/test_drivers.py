"""The real drivers against the emulators, judged by what the battery really saw."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive, Firmware
from orchestrator.model.signals import OFF, Outputs
from orchestrator.rig.file import PROFILES, load_rig, parse_rig
from orchestrator.rig.protocols import DeviceError
from orchestrator.twin.emulators.lab import DEFAULT_RIG
from tests.twin.emulators.driven import apply, driven, steady

RIGS = sorted((Path(__file__).parents[3] / "deploy" / "rigs").glob("*.yaml"))


@pytest.mark.parametrize("serial", [False, True], ids=["tcp", "serial"])
@pytest.mark.parametrize("path", RIGS, ids=lambda path: path.stem)
def test_every_shipped_rig_discharges_charges_and_switches_off(path, serial):
    amps = 0.08 if "e5270b" in path.name else 1.5
    with driven(load_rig(path), serial=serial) as (lab, rig):
        for channel, cell in lab.cells.items():
            bench = rig.bench(channel)
            assert all(each.emulated for each in bench.identify().values())
            for outputs, seconds in ((OFF, 1), (steady(-amps), 600), (steady(amps), 5), (OFF, 1)):
                apply(bench, outputs)
                lab.leap(seconds)
                reading = bench.read()
                bench.feed_watchdogs()
                assert len(lab.live(channel)) == len(lab.live()) == (outputs != OFF)
                assert cell.current_a == approx(outputs.current_a, abs=0.003)
                assert reading.current_a == approx(cell.current_a, abs=bench.capabilities.current_noise_a)
                assert reading.voltage_v == approx(cell.voltage_v, abs=0.015)
                assert reading.battery_degc == approx(cell.degc, abs=0.2)
                assert (reading.alarm, reading.drifted, reading.cut_off) == ("", "", False)
            apply(bench, steady(-amps))
            assert (bench.safe(), lab.live()) == ([], set())


@pytest.mark.parametrize("profile", ["watlow-f4", "watlow-f4t", "eurotherm-2400", "eurotherm-3200"])
def test_every_chamber_heats_and_switches_off(profile):
    with driven(parse_rig(DEFAULT_RIG.replace("watlow-f4", profile), "rig.yaml")) as (lab, rig):
        bench = rig.bench("a")
        for _ in range(5):
            apply(bench, Outputs(chamber_degc=60.3))
            lab.advance(1500)
            reading = bench.read()
        assert (lab.cells["a"].chamber.degc, reading.chamber_degc) == approx((60.3, 60.3), abs=0.15)
        assert lab.devices["chamber"].state.get("eeprom_writes", 1) == 1
        assert (bench.safe(), lab.live()) == ([], set())


@pytest.mark.parametrize("amps", [65, 13], ids=["cycler", "electronic load"])
def test_a_discharge_ends_at_the_cut_off_that_the_driver_left_behind(amps):
    with driven() as (lab, rig):
        apply(rig.bench("a"), steady(-amps))
        lab.advance(8 * 3600)
        assert lab.live() == set()
        assert 25 < lab.cells["a"].discharged_ah < 65
        reading = rig.bench("a").read()
        assert (reading.cut_off, reading.drifted) == (True, "")


def test_an_electronic_load_that_was_watched_down_to_its_cut_off_reports_it():
    with driven() as (lab, rig):
        apply(rig.bench("a"), steady(-13))
        while lab.live():
            assert not rig.bench("a").read().cut_off
            lab.advance(600 if lab.cells["a"].voltage_v > 11.7 else 10)
        assert rig.bench("a").read().cut_off


@pytest.mark.parametrize("clock_hz", [0.5, 1250])
def test_a_sequence_is_played_and_captured(clock_hz):
    shape = Prbs(6, clock_hz, -4, 0, 3)
    with driven() as (lab, rig):
        bench = rig.bench("a")
        apply(bench, Outputs(Drive(-4, 0, shape, cutoff_v=10.5), activation=1))
        lab.advance(shape.duration_s * 1.1 + 1)
        capture = bench.read().capture
        middles = np.searchsorted(capture.time_s, (np.arange(3 * 63) + 0.4) / clock_hz)
        assert capture.current_a[middles] == approx(shape.levels() * 3, abs=0.005)
        assert lab.live() == set()


def test_the_driver_follows_a_firmware_program():
    drive = Drive(-65, 30, ceiling_v=13.65, cutoff_v=9.99, firmware=Firmware("cycle_group", 2))
    with driven() as (lab, rig):
        bench, phases = rig.bench("a"), []
        apply(bench, Outputs(drive, ceiling_v=13.65, activation=1))
        for _ in range(80):
            lab.advance(600)
            if [phase := bench.read().firmware_phase] != phases[-1:]:
                phases.append(phase)
        assert phases == ["charge", "discharge"] * 2 + ["recharge", "done"]


@pytest.mark.parametrize("chamber", ["watlow-f4", "watlow-f4t", "eurotherm-2400"])
def test_a_users_copies_of_shipped_maps_are_emulated_from_the_maps(chamber):
    text = DEFAULT_RIG.replace("oracle-200e", "oracle-200e.yaml").replace("watlow-f4", f"{chamber}.yaml")
    with driven(parse_rig(text, "rig.yaml", PROFILES)) as (lab, rig):
        bench, cell = rig.bench("a"), lab.cells["a"]
        apply(bench, steady(-65)._replace(chamber_degc=40))
        assert lab.live() == {"cycler external load", "heater"}
        lab.advance(7200)
        reading = bench.read()
        assert (lab.live(), reading.cut_off) == ({"heater"}, True)
        assert reading[:4] == approx((cell.voltage_v, 0, cell.degc, 40), abs=0.1)
        apply(bench, steady(5))
        assert (lab.live(), cell.current_a) == ({"cycler charger"}, 5)
        program = Drive(-65, 30, ceiling_v=13.65, cutoff_v=9.99, firmware=Firmware("capacity_test"))
        with pytest.raises(DeviceError):
            apply(bench, Outputs(program, ceiling_v=13.65, activation=1))
