import math

import numpy as np
import pytest
from pytest import approx

from orchestrator.model.program import Battery
from tests.twin.by_hand import HOUR, NMC, Lab


def cycle(lab):
    lab.run(3.5 * HOUR, 1, 4.2)
    return lab.discharge(1, 3.0)


def impedance(frequency_hz, wear=0.0):
    """From the third of three periods of a sine that is set 64 times a period."""
    lab = Lab(NMC, soc=0.6)
    lab.cell.wear, lab.world.step_s = wear, 60
    phases = np.arange(3 * 64) * math.tau / 64
    amps, volts = min(0.1, 400 * frequency_hz) * np.cos(phases), []
    for level in amps:
        lab.cell.connect("smu", float(level))
        lab.world.advance(0.5 / 64 / frequency_hz)
        volts.append(lab.cell.voltage_v)
        lab.world.advance(0.5 / 64 / frequency_hz)
    terms = np.column_stack([np.cos(phases), -np.sin(phases), np.ones_like(phases), phases])
    real, imaginary, *_ = np.linalg.lstsq(terms[64:], volts[64:])[0]
    return complex(real, imaginary) / amps[0]


def alpha(wear):
    """From the reactance, which the series resistance does not touch."""
    low, high = impedance(20e-6, wear), impedance(200e-6, wear)
    return math.log10(low.imag / high.imag)


@pytest.mark.parametrize("battery", [NMC, Battery("pack", "lithium-ion", 50, 39, 54.6)])
def test_it_gives_its_rated_capacity(battery):
    delivered = Lab(battery).discharge(battery.capacity_ah / 5, battery.end_of_discharge_v)
    assert delivered == approx(battery.capacity_ah, rel=0.02)


def test_the_low_end_is_a_constant_phase_element_whose_order_falls_with_age():
    assert alpha(0) == approx(0.98, abs=0.005)
    assert alpha(10) == approx(0.96, abs=0.01)
    assert math.degrees(np.angle(impedance(20e-6) - 0.065)) == approx(-0.98 * 90, abs=0.3)


def test_the_high_end_is_resistive():
    assert impedance(1.0) == approx(0.065, rel=0.05)


def test_it_fades_with_cycles():
    lab = Lab(NMC, step_s=60)
    capacities = [cycle(lab) for _ in range(50)]
    assert 0.97 < capacities[-1] / capacities[1] < 0.995
    assert lab.highest_v < 4.201 and lab.hottest_degc < 24


def test_a_short_overheats_it():
    lab = Lab(NMC)
    lab.world.inject("cell_short")
    lab.run(600, 1, 4.2)
    assert lab.cell.degc > 60
