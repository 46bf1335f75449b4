from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from orchestrator.model.program import Battery
from orchestrator.twin.faults import Fault
from tests.twin.by_hand import HOUR, VRLA, Lab

# Fairweather's table 23: Cb in F and Ri in mΩ. His formula for Cb gives 1689 F for each Ah.
TABLE_23 = [
    (92516, 4.9), (83722, 5), (76282, 5.1), (71486, 5.5), (70857, 5.5), (83005, 5.5), (77220, 5.9),
    (79500, 6.1), (75915, 6.5), (57655, 8.7), (67742, 10.5), (53945, 12.5), (54805, 33.4), (61433, 33.5),
    (55251, 35.5), (30621, 37.7), (30270, 38.9), (27434, 40), (21189, 43.6), (6229, 542.2),
]  # fmt: skip


def soaked(degc, **more):
    lab = Lab(**more)
    lab.chamber.setpoint_degc = lab.chamber.degc = lab.cell.degc = degc
    return lab


def test_capacity_follows_peukerts_law():
    currents = np.array([3.25, 16.25, 32.5, 65])
    capacities = np.array([Lab().discharge(amps, 10.5 if amps < 65 else 10) for amps in currents])
    assert capacities[0] == approx(65, rel=0.01)
    assert 0.42 < capacities[-1] / 65 < 0.55
    assert -np.polyfit(np.log(currents), np.log(capacities / currents), 1)[0] == approx(1.3, abs=0.05)


@pytest.mark.parametrize(("degc", "share"), [(-10, 0.6), (40, 1.08)])
def test_capacity_follows_temperature(degc, share):
    assert soaked(degc).discharge(3.25, 10.5) / 65 == approx(share, abs=0.03)


@pytest.mark.parametrize(
    "battery",
    [
        Battery("small", "lead-acid", 1.3, 10.5),
        Battery("6 V", "lead-acid", 12, 5.25, float_v=6.8),
        Battery("48 V", "lead-acid", 200, 42),
        Battery("one cell", "lead-acid", 500, 1.75, bulk_v=2.4),
    ],
)
def test_any_size_gives_its_rated_capacity(battery):
    delivered = Lab(battery).discharge(battery.capacity_ah / 20, battery.end_of_discharge_v)
    assert delivered == approx(battery.capacity_ah, rel=0.01)


def test_the_end_of_discharge_is_sharp_but_resolved_and_rebounds():
    lab = Lab()
    lab.discharge(65, 11)
    assert 60 < lab.discharge(65, 10) / 65 * HOUR < 400
    lab.run(HOUR)
    assert lab.last_v > 12.1


def test_charging_tapers_at_the_ceiling_and_ends_in_a_float_current():
    lab = Lab(soc=0.2)
    lab.run(HOUR, 30, 14.4)
    assert lab.last_a == 30
    lab.run(2 * HOUR, 30, 14.4)
    assert lab.last_a < 3 and lab.cell.soc > 0.98 and lab.highest_v < 14.401
    lab.run(12 * HOUR, 5, 13.65)
    assert lab.last_v == approx(13.65, abs=0.005)
    assert 0.03 < lab.last_a < 0.15


def test_self_discharge_is_three_percent_a_month():
    lab = Lab(step_s=60)
    lab.world.advance(10 * 24 * HOUR)
    assert lab.cell.soc == approx(0.99, abs=0.0005)


def test_a_pulse_shows_the_published_circuit():
    lab = Lab(soc=0.85, step_s=0.05)
    rested_v = lab.cell.voltage_v
    lab.run(20, -20)
    assert (lab.cell.voltage_v - lab.last_v) / 20 == approx(4.9e-3, rel=0.001)
    assert (rested_v - lab.last_v) / 20 == approx(14.9e-3, rel=0.01)


def test_resistance_rises_when_flat_and_when_cold():
    usual = Lab(soc=0.85).cell.circuit.series_ohm
    cold = soaked(-20, soc=0.85)
    cold.run(10)
    assert cold.cell.circuit.series_ohm / usual == approx(11.42 / 5.04, rel=0.02)
    assert Lab(soc=0).cell.circuit.series_ohm / usual > 3


def test_a_supercapacitor_is_in_parallel():
    hertz = np.logspace(-3, 3, 13)
    alone = Lab(soc=0.85).cell.circuit.impedance(hertz)
    both = Lab(replace(VRLA, supercapacitor_f=100), soc=0.85).cell.circuit.impedance(hertz)
    assert both == approx(1 / (1 / alone + 1 / (0.006 + 1 / (2j * np.pi * hertz * 100))))


def test_the_battery_lags_the_chamber():
    lab = Lab()
    lab.chamber.setpoint_degc = 60
    lab.run(2 * HOUR)
    assert lab.cell.degc < 55
    lab.run(2 * HOUR)
    assert lab.cell.degc == approx(60, abs=1.2)
    lab.chamber.setpoint_degc = None
    lab.run(6 * HOUR)
    assert lab.cell.degc < 21
    lab.chamber.setpoint_degc = -20
    lab.run(6 * HOUR)
    assert lab.cell.degc == approx(-20, abs=0.2)


def test_wear_comes_from_heat_and_from_cycling():
    idle, cycled, hot = Lab(), Lab(), soaked(60)
    cycled.discharge(65, 10)
    for lab in (idle, cycled, hot):
        lab.run(HOUR - lab.world.now_s)
    assert hot.cell.wear == approx(16 * idle.cell.wear, rel=0.02)
    assert cycled.cell.wear > 3 * idle.cell.wear


@pytest.mark.slow
def test_aging_follows_the_published_table_within_the_campaigns_limits():
    lab = Lab(step_s=30)
    groups = [lab.age_one_group() for _ in TABLE_23]
    for group, (cb_f, ri_mohm) in zip(groups, TABLE_23, strict=True):
        assert group.capacity_ah == approx(cb_f / 1689, rel=0.15, abs=0.8)
        assert group.circuit.series_ohm == approx(ri_mohm / 1000, rel=0.15)
    assert lab.hottest_degc < 65 and lab.highest_v < 14.41


@pytest.mark.parametrize("current_a", [0, -3.25, 5])
@pytest.mark.parametrize("degc", [-20, 20, 60])
def test_runaway_keeps_rising_whatever_the_battery_is_doing(degc, current_a):
    lab = soaked(degc, soc=0.85, faults=[Fault("runaway", 0)])
    lab.run(HOUR / 3, current_a, 13.65)
    assert lab.cell.degc > degc + 6
    lab.run(2.5 * HOUR, current_a, 13.65)
    assert lab.cell.degc > max(70, degc + 100)


def test_a_stuck_heater_overheats_the_chamber_until_it_is_switched_off():
    lab = soaked(60, faults=[Fault("heater_stuck", 0)])
    lab.run(600)
    assert lab.chamber.degc > 70
    lab.chamber.setpoint_degc = None
    lab.run(HOUR)
    assert lab.chamber.degc < 40


@pytest.mark.parametrize("current_a", [0, 30])
def test_a_shorted_cell_loses_its_voltage_and_heats_the_battery(current_a):
    lab = soaked(60)
    whole_v = lab.cell.voltage_v
    lab.world.inject("cell_short")
    assert lab.cell.voltage_v == approx(whole_v * 5 / 6)
    lab.run(HOUR, current_a, 14.4)
    assert lab.cell.degc > 66
