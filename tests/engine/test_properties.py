"""Seeded random campaigns, readings and commands."""

import contextlib
import math
import random

import pytest

from orchestrator.engine import operate
from orchestrator.errors import Failure
from orchestrator.model.signals import OFF, Capabilities
from tests.engine.driving import Driver

STEPS = [
    "chamber: {setpoint: 40 degC}",
    "chamber: off",
    "rest: {for: 7 s}",
    "bulk_charge: {for: 9 s}",
    "float_charge: {for: 6 s}",
    "charge: {current: 5 A, until: {charge: 10.1 mAh}}",
    "discharge: {current: 65 A, until: {voltage_below: 12.4 V}}",
    "discharge: {current: 3 A, for: 8 s}",
    "discharge: {power: 60 W, for: 5 s}",
]
CAPTURING = [
    "prbs: {mode: bipolar, amplitude: 4 A, bits: 3, clocks: [1 Hz]}",
    "pulse: {current: 10 A, for: 2 s, recovery: 3 s}",
]
ODD = [
    {"voltage_v": 9.0},
    {"voltage_v": 16.0},
    {"voltage_v": math.nan},
    {"current_a": 20.0},
    {"current_a": -20.0},
    {"current_a": 0.0},
    {"battery_degc": 75.0},
    {"estop": True},
    {"cut_off": True},
]
COMMANDS = [operate.resume, operate.acknowledge, operate.skip, lambda machine: operate.pause(machine, False)]


def random_steps(rng, choices, depth=0):
    steps = []
    for _ in range(rng.randint(1, 4)):
        if depth < 2 and rng.random() < 0.3:
            inner = ", ".join(f"{{{each}}}" for each in random_steps(rng, choices, depth + 1))
            steps.append(f"repeat: {{times: {rng.randint(1, 3)}, as: loop{depth}, steps: [{inner}]}}")
        else:
            steps.append(rng.choice(choices))
    return steps


@pytest.mark.parametrize("seed", range(40))
def test_no_source_joins_another_and_nothing_is_on_after_a_trip(seed):
    rng = random.Random(seed)
    steps = [*random_steps(rng, STEPS + CAPTURING), "bulk_charge: {for: 1 h}"]
    run = Driver(*steps, capabilities=Capabilities(False, 0.1))
    odd, history = {}, []
    for _ in range(600):
        if rng.random() < 0.15:
            odd = rng.choice(ODD) if rng.random() < 0.3 else {}
        before, step, tripped = run.outputs, run.state.steps, run.state.status == "tripped"
        run.poll(**odd)
        if run.outputs.drive is not None and (before.drive is None or step != run.state.steps):
            assert before.drive is None and abs(run.state.current_a) < 0.2
        history = [*history[-2:], odd.get("voltage_v")]
        if tripped or odd.get("estop") or history == [16.0] * 3:
            assert run.state.status in ("tripped", "finished")
        if rng.random() < 0.1:
            with contextlib.suppress(Failure):
                rng.choice(COMMANDS)(run.machine)
        if run.state.status != "running":
            assert run.outputs == OFF
    run.collect()
    assert list(run.steps) == list(range(1, run.state.steps + 1))
    assert {each[0] for each in run.samples} >= {n for n, each in run.steps.items() if each["ended_by"]}
    elapsed = [each[2] for each in run.samples]
    assert elapsed == sorted(elapsed)


def finish(steps, restarts):
    """On a battery whose voltage follows its charge."""
    run, ah = Driver(*steps), 0.0
    while run.state.status == "running":
        ah += run.outputs.current_a / 3600
        run.poll(voltage_v=12.6 + 0.5 * math.tanh(ah * 4))
        if restarts():
            run.restart()
    assert run.state.status == "finished"
    return list(run.steps.values())


@pytest.mark.parametrize("seed", range(40))
def test_stopping_and_restoring_anywhere_gives_the_same_steps(seed):
    rng = random.Random(seed)
    steps = random_steps(rng, STEPS)
    whole, broken = finish(steps, lambda: False), finish(steps, lambda: rng.random() < 0.3)
    assert len(whole) == len(broken)
    for one, other in zip(whole, broken, strict=True):
        for key in ("step", "kind", "counters", "ended_by", "duration_s"):
            assert one[key] == other[key]
        assert one["charge_ah"] - one["discharge_ah"] == pytest.approx(
            other["charge_ah"] - other["discharge_ah"]
        )
