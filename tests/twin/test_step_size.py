"""Long steps give what short ones do."""

import pytest
from pytest import approx

from orchestrator.model.program import Battery
from orchestrator.twin.cell import Cell
from orchestrator.twin.world import World
from tests.twin.by_hand import HOUR, NMC, VRLA


def cycle(battery, adaptive):
    """Returns the number of steps, and the totals after a warm cycle and a rest."""
    world, steps = World(battery), []
    world.adaptive = adaptive
    world.ticks.append(steps.append)
    chamber = world.add_chamber()
    cell, chamber.setpoint_degc = world.add_cell(chamber), 40
    for rate, hours in ((-0.05, 14), (0.3, 4), (0, 10), (-0.05, 1)):
        cell.connect("source", rate * battery.capacity_ah, battery.bulk_v)
        world.advance(hours * HOUR)
    return len(steps), (cell.charged_ah, cell.soc, cell.wear, cell.voltage_v, cell.degc)


@pytest.mark.parametrize(
    "battery", [VRLA, NMC, Battery("LFP", "lfp", 3.2, 2.5, 3.65)], ids=lambda each: each.name
)
def test_adaptive_steps_are_far_fewer_and_agree_within_half_a_percent(battery):
    (few, adaptive), (many, fixed) = cycle(battery, True), cycle(battery, False)
    assert few < many / 8
    assert adaptive == approx(fixed, rel=0.005)


@pytest.mark.parametrize(("soc", "amps"), [(0.85, -4), (0.85, 4), (1.0, 4)])
def test_a_recording_in_whole_levels_is_the_same_as_in_short_steps(monkeypatch, soc, amps):
    def recorded():
        world = World(VRLA)
        cell = world.add_cell(soc=soc)
        cell.play("daq", [amps, 0, 0, amps, amps, amps, 0] * 4, 0.5, ceiling_v=13.65)
        trace = cell.record(56)
        world.advance(56)
        return trace.sample(8)

    volts, currents = recorded()
    monkeypatch.setattr(Cell, "_play_alone", lambda *_: 0.0)
    fine_volts, fine_currents = recorded()
    assert volts == approx(fine_volts, abs=5e-5)
    assert currents == approx(fine_currents, abs=0.002)  # at a ceiling, microvolts move the current
