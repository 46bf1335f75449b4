"""Rules are skipped while the readings stay in their band. That must never change what is found."""

import math
import re
from random import Random

import pytest

from orchestrator.engine.interlocks import Interlocks
from orchestrator.engine.rules.rule import Poll
from orchestrator.engine.screening import Screening
from orchestrator.engine.state import State
from orchestrator.model.signals import Reading, Sensor
from tests.engine.driving import CAPABILITIES
from tests.support import campaign, compiled

USUAL = {"voltage_v": 12.5, "current_a": 0.0, "battery_degc": 20.0, "chamber_degc": 20.0}
SENSORS = [
    {Sensor("lid_degc", "battery_temperature"): 90.0},
    {Sensor("lid_degc", "battery_temperature"): math.nan},
    {Sensor("top_degc", "chamber_temperature"): 90.0},
    {Sensor("charger_v", "voltage"): 17.0},
]


def unusual_values(limits):
    """Each level at which a rule changes its mind, by the field that it is a level of."""
    over_v, hot, air = limits.overvoltage_v, limits.battery_degc, limits.chamber_degc
    return {
        "voltage_v": [-12.0, 0.0, limits.start_voltage_v, 0.99 * over_v, over_v],
        "current_a": [limits.charge_a, -limits.discharge_a],
        "battery_degc": [-55.0, hot - 1, hot, 200.0],
        "chamber_degc": [-100.0, air - 1, air, 1000.0],
    }


def readings(random, limits):
    levels = unusual_values(limits)
    for _ in range(600):
        field = random.choice(list(levels))
        value = random.choice(levels[field]) + random.choice([0, 0.01, 0.3, 1]) * random.choice([-1, 1])
        changes = [{}, {field: value}, {field: value}, {field: math.nan}, {"sensors": random.choice(SENSORS)}]
        changes.append({random.choice(["battery_degc", "chamber_degc"]): None})
        yield from [Reading(**USUAL | random.choice(changes))] * random.randint(1, 4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("delayed", [False, True])
def test_skipping_changes_no_violation_timer_or_nearness(seed, delayed):
    text = campaign("rest: 1 h")
    if delayed:
        text = re.sub(r"(overvoltage|_current|_temperature): (.+)", r"\1: {above: \2, for: 2 s}", text)
    program = compiled(text)
    states = State(), State()
    skipping, thorough = (Interlocks(program, CAPABILITIES, each, Screening(0.1)) for each in states)
    thorough._checks_in_band = thorough._checks
    assert len(skipping._checks_in_band) < len(skipping._checks)
    causes, random = set(), Random(seed)
    for reading in readings(random, program.limits):
        charging = random.random() < 0.5
        ours, theirs = (Poll(reading, 1.0, charging=charging) for _ in states)
        found = thorough.check(theirs)
        assert (skipping.check(ours), ours.near) == (found, theirs.near), reading
        assert states[0].guard == states[1].guard
        causes |= {each.cause for each in found}
    assert causes >= {
        "overvoltage",
        "charge_current",
        "discharge_current",
        "no_battery",
        "reversed",
        "sensor",
    }
    assert causes >= {"battery_temperature", "chamber_temperature", "chamber_sensor"}
