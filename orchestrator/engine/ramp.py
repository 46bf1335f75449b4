"""Moves the chamber's set-point to its target at a steady rate, while the steps go on."""

import math

from orchestrator.engine.state import State
from orchestrator.model.program import Step
from orchestrator.model.signals import Reading

LEAP_K = 0.5  # virtual time stops at least this often along a ramp


def begin(state: State, step: Step) -> None:
    """As a step begins, and before its set-point becomes the state's. A new set-point ends any ramp."""
    if step.chamber != "keep":
        state.flow.ramp_degc = setpoint_degc(state)
        state.flow.ramp_k_per_s = step.ramp_k_per_s if step.ramp_k_per_s < math.inf else 0.0


def advance(state: State, reading: Reading, dt: float, heating: bool) -> None:
    """If the chamber was off, the ramp starts from the temperature that is measured."""
    memory, target = state.flow, state.chamber_degc
    if not heating or target is None:
        memory.ramp_degc = None
    elif memory.ramp_degc is None:
        measured = (each for each in (reading.chamber_degc, reading.battery_degc) if each is not None)
        memory.ramp_degc = next(filter(math.isfinite, measured), None)
    elif abs(target - memory.ramp_degc) <= memory.ramp_k_per_s * dt:
        memory.ramp_k_per_s = 0.0
    else:
        memory.ramp_degc += math.copysign(memory.ramp_k_per_s * dt, target - memory.ramp_degc)


def setpoint_degc(state: State) -> float | None:
    """What to set the chamber to now. It is rounded, so that the controller is not rewritten at each poll."""
    if not state.flow.ramp_k_per_s:
        return state.chamber_degc
    return None if state.flow.ramp_degc is None else round(state.flow.ramp_degc, 1)


def horizon_s(state: State) -> float:
    """Of a ramp that is under way."""
    return LEAP_K / state.flow.ramp_k_per_s
