"""A pattern of current levels, and a battery's answer to many of them in one pass."""

from collections import deque
from collections.abc import Sequence
from math import exp, inf
from typing import NamedTuple

import numpy as np

from orchestrator.twin.chemistry import Chemistry, State
from orchestrator.twin.circuit import Circuit
from orchestrator.twin.trace import Stretch

RECORDING_STEP_S = 0.5  # unless the voltage moves in a straight line for longer
STRAIGHT_SHARE = 2e-6  # of the voltage: how far from a straight line it may then be


class Answer(NamedTuple):
    stretches: list[Stretch]
    state: State  # after the last of them
    held: list[float]  # and the voltage across each RC pair then
    seconds: float
    charged_as: float
    discharged_as: float
    heat_j: float


class Pattern:
    def __init__(self, levels_a: Sequence[float], rate_hz: float, ceiling_v: float | None) -> None:
        levels = np.asarray(levels_a, dtype=float)
        starts = np.flatnonzero(np.diff(levels, prepend=np.nan))
        lengths_s = np.diff(starts, append=len(levels)) / rate_hz
        # The current of each run of equal levels, and the seconds that are left of it.
        self.runs: deque[list[float]] = deque(np.column_stack([levels[starts], lengths_s]).tolist())
        self.ceiling_v = ceiling_v

    def move(self, seconds: float) -> bool:
        """Returns whether that has ended a run."""
        self.runs[0][1] -= seconds
        if ended := self.runs[0][1] < 1e-9:
            self.runs.popleft()
        return ended

    def play(
        self, chemistry: Chemistry, circuit: Circuit, state: State, held: list[float], seconds: float
    ) -> Answer:
        """As the only source on a healthy battery. It stops before a step that would meet a limit."""
        runs, step, ceiling_v = self.runs, chemistry.step, self.ceiling_v or inf
        stretches: list[Stretch] = []
        decays: dict[float, list[tuple[float, float]]] = {}  # by the length of a step
        left_s, charged_as, discharged_as, heat_j = seconds, 0.0, 0.0, 0.0
        longest_s = inf
        while runs and left_s > 1e-9:
            amps, step_s = runs[0]
            if step_s > left_s:
                step_s = left_s
            if step_s > longest_s:
                step_s = longest_s
            after = step(state, amps, step_s)
            if step_s > RECORDING_STEP_S and not _is_straight(state, step(state, amps, step_s / 2), after):
                longest_s = RECORDING_STEP_S
                continue
            if step_s not in decays:
                decays[step_s] = [(ohm, exp(-step_s / lag_s)) for ohm, lag_s in circuit.pairs]
            circuit_v, now_held = circuit.series_ohm * amps, held.copy()
            for index, (ohm, decay) in enumerate(decays[step_s]):
                now_held[index] = volts = ohm * amps + (held[index] - ohm * amps) * decay
                circuit_v += volts
            terminal_v = after[0] + circuit_v
            past_limit = terminal_v > ceiling_v if amps > 0 else terminal_v < 0
            if past_limit:
                break
            stretches.append((step_s, amps, state[0], after[0], *held))
            if amps > 0:
                charged_as += amps * step_s
            else:
                discharged_as -= amps * step_s
            heat_j += (after[2] + circuit_v * amps) * step_s
            state, held, left_s = after, now_held, left_s - step_s
            self.move(step_s)
        return Answer(stretches, state, held, seconds - left_s, charged_as, discharged_as, heat_j)


def _is_straight(start: State, middle: State, end: State) -> bool:
    """Whether the voltage behind the circuit moves in a straight line. A trace of one step is then exact."""
    return abs(middle[0] - (start[0] + end[0]) / 2) <= STRAIGHT_SHARE * start[0]
