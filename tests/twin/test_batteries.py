"""Any battery that a campaign describes has a twin with its voltages and its capacity."""

from dataclasses import replace

import pytest
from pytest import approx

from orchestrator.campaign.load import load
from orchestrator.model.program import Battery
from orchestrator.model.signals import Sensor
from orchestrator.twin.batteries import battery_of
from orchestrator.twin.bench import TwinBench
from orchestrator.twin.faults import Fault
from tests.twin.by_hand import HOUR, NMC, VRLA, Lab

NIMH = Battery("AA", "nimh", 2.0, 1.0, 1.6)
STRING = Battery("4s", "lfp", 10.0, 10.0, 14.6)


@pytest.mark.parametrize(
    ("battery", "cells", "middle_v"),
    [
        (Battery("LFP", "lfp", 3.2, 2.5, 3.65), 1, 3.25),
        (Battery("LFP by its voltages", "lithium-ion", 3.2, 2.5, 3.65), 1, 3.25),
        (Battery("LFP string", "lithium-ion", 100, 10.0, 14.4), 4, 12.8),
        (Battery("LFP pack", "lfp", 280, 44.8, 56.8), 16, 16 * 3.25),
        (Battery("coin", "lithium-ion", 0.04, 2.75, 4.2), 1, 3.65),
        (Battery("high voltage", "lithium-ion", 3.0, 3.0, 4.4), 1, 3.85),
        (Battery("narrow window", "lithium-ion", 2.0, 3.4, 4.0), 1, 3.7),
        (Battery("titanate", "lithium-ion", 20, 9.0, 16.2, cells=6), 6, 14.3),
        (Battery("e-bike", "lithium-ion", 14, 39.0, 54.6), 13, 47.6),
        (NIMH, 1, 1.25),
        (Battery("NiMH pack", "nimh", 4.0, 6.0, 9.3), 6, 7.5),
        (Battery("2 V", "lead-acid", 200, 1.8, 2.35, cells=1), 1, 2.03),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_it_gives_its_rated_capacity_between_its_stated_voltages(battery, cells, middle_v):
    lab, hours = Lab(battery, step_s=30), 20 if battery.chemistry == "lead-acid" else 5
    current_a = battery.capacity_ah / hours
    assert len(lab.cell.cell_voltages) == cells
    assert lab.cell.voltage_v < battery.bulk_v
    drawn_ah = -lab.run(hours / 2 * HOUR, -current_a)
    assert lab.last_v == approx(middle_v, rel=0.02)
    drawn_ah += lab.discharge(current_a, battery.end_of_discharge_v)
    assert drawn_ah == approx(battery.capacity_ah, rel=0.04)


def test_lfp_has_a_flat_plateau_and_takes_its_charge_back():
    lab = Lab(Battery("LFP", "lfp", 3.2, 2.5, 3.65))
    lab.run(0.4 * HOUR, -1.6)
    high_v = lab.last_v
    lab.run(1.2 * HOUR, -1.6)
    assert 0.05 < high_v - lab.last_v < 0.15
    assert lab.run(1.5 * HOUR, 3.2, 3.65) == approx(0.8 * 3.2, rel=0.02)
    assert lab.last_a < 3.2 / 50


@pytest.mark.parametrize("rate", [0.5, 1])
def test_nimh_peaks_and_warms_when_it_is_full(rate):
    lab, minutes = Lab(NIMH, soc=0.0), []
    for _ in range(round(75 / rate)):
        lab.run(60, 2 * rate)
        minutes.append((lab.last_v, lab.cell.degc))
    volts, degc = zip(*minutes, strict=True)
    peak = volts.index(max(volts))
    fallen = next(minute for minute in range(peak, len(volts)) if volts[minute] < volts[peak] - 0.005)
    assert 60 < peak * rate < fallen * rate < 70
    assert 1.44 < volts[peak] < 1.56
    assert degc[peak] - degc[peak - 1] > 0.5 * rate > 10 * abs(degc[peak // 2] - degc[peak // 2 - 1])
    assert degc[fallen] < 45 and lab.cell.soc > 0.98


def test_a_weak_cell_empties_first_while_the_string_still_looks_sound():
    lab = Lab(STRING, faults=[Fault("weak_cell", 0)])
    lab.run(0.7 * 2 * HOUR, -5)
    *healthy, weak = lab.cell.cell_voltages
    assert weak < 2.6 and min(healthy) > 3.2
    assert sum(healthy) + weak == approx(lab.cell.voltage_v)


def test_a_shorted_cell_reads_nothing():
    assert Lab(VRLA, faults=[Fault("cell_short", 0)]).cell.cell_voltages == approx(
        [2.177] * 5 + [0], abs=1e-3
    )


def test_a_dead_heater_leaves_the_chamber_at_the_rooms_temperature():
    lab = Lab(NMC, faults=[Fault("heater_dead", 0)])
    lab.chamber.setpoint_degc = 40
    lab.run(HOUR)
    assert lab.chamber.degc == 20


def campaign(tmp_path, limits, step):
    (tmp_path / "c.yaml").write_text(
        "battery: {chemistry: lithium-ion, capacity: 3 Ah, end_of_discharge: 5 V}\n"
        f"limits: {{undervoltage: 4.6 V, overvoltage: 7.5 V, battery_temperature: 55 degC, {limits}}}\n"
        f"steps: [{step}]"
    )
    return load(tmp_path / "c.yaml")


def test_with_no_bulk_voltage_the_steps_say_how_high_it_charges(tmp_path):
    program = campaign(tmp_path, "", "{charge: {current: 1 A, voltage: 7.3 V, for: 1 h}}")
    assert battery_of(program) == replace(program.battery, bulk_v=7.3)
    reading = TwinBench.for_program(program).read()
    assert (reading.voltage_v, reading.sensors) == (approx(7.16, abs=0.01), {})


def test_a_rehearsal_has_cell_voltages_if_its_campaign_limits_them(tmp_path):
    program = campaign(tmp_path, "cell_undervoltage: 2.3 V", "{rest: 1 h}")
    bench = TwinBench.for_program(program, [Fault("second_thermometer_hot", 0)])
    reading = bench.read()
    assert tuple(reading.sensors) == bench.capabilities.sensors
    assert reading.sensors == {
        Sensor("cell1_v", "cell_voltage"): approx(reading.voltage_v / 2, abs=1e-3),
        Sensor("cell2_v", "cell_voltage"): approx(reading.voltage_v / 2, abs=1e-3),
        Sensor("second_degc", "battery_temperature"): approx(80),
    }
