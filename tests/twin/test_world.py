import json
import math
import random

import numpy as np
import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.twin.circuit import inner_branch
from orchestrator.twin.faults import Fault, parse_fault
from orchestrator.twin.world import World
from tests.twin.by_hand import HOUR, NMC, VRLA, Lab


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("runaway@5h", Fault("runaway", 18000)),
        (" Heater-Stuck @ 90 min", Fault("heater_stuck", 5400)),
        ("estop@0", Fault("estop", 0)),
        ("estop@5h + 10 min", Fault("estop", 18000, 600)),
    ],
)
def test_a_fault_is_a_kind_and_a_time(text, fault):
    assert parse_fault(text) == fault


@pytest.mark.parametrize(
    ("text", "hint"),
    [("fire@5h", "relay_welded"), ("", "runaway"), ("estop", "estop@5h"), ("estop@5", "no unit"),
     ("estop@5V", "a voltage"), ("estop@-1h", "before the start"), ("estop@nan h", "estop@5h"),
     ("estop@5h+0s", "must last"), ("estop@5h+", "estop@5h")],
)  # fmt: skip
def test_a_bad_fault_says_what_to_write(text, hint):
    with pytest.raises(BadInput, match=hint):
        parse_fault(text)


def test_ticks_see_each_sub_step_and_a_fault_at_its_very_time():
    world, seen = World(VRLA, [Fault("estop", 13)]), []
    world.ticks.append(lambda seconds: seen.append((seconds, "estop" in world.faults)))
    world.advance(25)
    assert seen == [(10, False), (3, True), (10, True), (2, True)]
    world.clear("estop")
    assert not world.faults and world.now_s == 25


def test_a_fault_with_a_length_is_mended_then():
    world, seen = World(VRLA, [Fault("estop", 3, 4)]), []
    world.ticks.append(lambda seconds: seen.append((seconds, "estop" in world.faults)))
    world.advance(12)
    assert seen == [(3, True), (4, False), (5, False)]


def test_batteries_share_a_chamber_but_not_their_terminals():
    world = World(VRLA)
    chamber = world.add_chamber()
    loaded, idle, outside = world.add_cell(chamber), world.add_cell(chamber), world.add_cell()
    chamber.setpoint_degc = 40
    loaded.connect("load", -2)
    loaded.connect("leak", -0.015)
    world.advance(6 * HOUR)
    assert (loaded.discharged_ah, idle.discharged_ah) == approx((12.09, 0))
    assert (loaded.degc, idle.degc, outside.degc) == approx((40, 40, 20), abs=0.2)


@pytest.mark.parametrize("battery", [VRLA, NMC])
def test_any_mix_of_sources_obeys_every_limit(battery):
    chance, lab = random.Random(1), Lab(battery, soc=0.5)
    cell, end_v = lab.cell, battery.end_of_discharge_v
    for _ in range(3000):
        terminal = chance.choice("abc")
        if chance.random() < 0.3:
            cell.disconnect(terminal)
        else:
            amps = chance.choice([-1, 1]) * battery.capacity_ah * 10 ** chance.uniform(-3, 0.3)
            floor_v = chance.choice([None, chance.uniform(0.9, 1.2) * end_v])
            cell.connect(terminal, amps, chance.uniform(1.1, 1.4) * end_v, floor_v)
        lab.world.advance(chance.choice([0, 0.05, 1, 10, 60, 300]))
        assert sum(map(cell.current_through, "abc")) == approx(cell.current_a, abs=1e-9)
        for name, (amps, limit_v) in cell.sources.items():
            share, past_v = (
                cell.current_through(name) / amps,
                math.copysign(1, amps) * (cell.voltage_v - limit_v),
            )
            assert -1e-6 <= share <= 1 + 1e-6
            assert share < 1e-6 or past_v < 1e-3
            assert share > 1 - 1e-6 or past_v > -1e-3


@pytest.mark.slow
@pytest.mark.parametrize("battery", [VRLA, NMC])
def test_the_length_of_a_step_hardly_matters(battery):
    def totals(step_s):
        lab, rate_a = Lab(battery, soc=0.6), battery.capacity_ah
        found = []
        for source in [(-rate_a, None, battery.end_of_discharge_v), (rate_a, battery.bulk_v), (0,)]:
            lab.cell.connect("source", *source)
            for _ in range(round(1800 / step_s)):
                lab.world.advance(step_s)
            found += [lab.cell.voltage_v, lab.cell.discharged_ah, lab.cell.charged_ah, lab.cell.degc]
        return found

    assert totals(60) == approx(totals(0.05), rel=0.005)


@pytest.mark.parametrize("battery", [VRLA, NMC])
def test_a_restored_world_carries_on_the_same(battery):
    first, second = Lab(battery), Lab(battery, faults=[Fault("estop", 5), Fault("cycler_reboot", 5)])
    first.chamber.setpoint_degc = second.chamber.setpoint_degc = 45
    first.run(1000, -battery.capacity_ah)
    second.world.restore(json.loads(json.dumps(first.world.snapshot())))
    for lab in (first, second):
        lab.run(500, battery.capacity_ah / 3, battery.bulk_v)
    assert second.world.snapshot() == first.world.snapshot()
    assert second.world.faults == {"estop"}


def test_the_inner_branch_circuit_is_model_3():
    hertz = np.logspace(-3, 3, 13)
    s = 2j * np.pi * hertz
    expected = 0.005 + 1 / (1 / 0.014 + s * 4.5 + 1 / (0.013 + 1 / (s * 45)))
    assert inner_branch(0.005, 0.014, 4.5, 0.013, 45).impedance(hertz) == approx(expected)


def test_a_trace_shows_what_polling_would_have_seen():
    levels = [4, 4, -4, 0, -4, 4]
    played, polled = Lab(soc=0.5), Lab(soc=0.5, step_s=0.01)
    played.cell.play("daq", levels, 5)
    trace = played.cell.record(1.2)
    played.world.advance(10)
    volts, amps = trace.sample(1000)
    for index, level in enumerate(levels):
        for middle in (200 * index + 100, None):
            polled.run(0.1, level)
            if middle:
                assert (volts[middle], amps[middle]) == approx((polled.last_v, level), abs=1e-5)
    assert len(volts) == 1200 and trace.done and not played.cell.playing("daq")
    assert (played.cell.charged_ah, played.cell.discharged_ah) == approx((2.4 / HOUR, 1.6 / HOUR))


@pytest.mark.slow
def test_a_trace_shows_skew_and_a_pattern_cut_short():
    lab = Lab(soc=0.5)
    trace = lab.cell.record(3)
    assert not len(trace.sample(2)[0])
    lab.world.advance(1)
    lab.cell.play("daq", [4] * 10, 1)
    lab.world.advance(1)
    lab.cell.disconnect("daq")
    lab.world.advance(5)
    assert trace.sample(2)[1] == approx([0, 0, 2, 4, 2, 0])
    assert trace.sample(2, skew_s=0.25)[1] == approx([0, 0, 4, 4, 0, 0])
