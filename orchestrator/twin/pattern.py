"""A pattern of current levels, and a battery's answer to many of them in one pass."""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from math import inf
from typing import NamedTuple

from orchestrator.twin.chemistry import Chemistry, State
from orchestrator.twin.circuit import Circuit
from orchestrator.twin.trace import Stretches

STRAIGHT_SHARE = 2e-6  # of the voltage: how far from a straight line it may be in a long step


class Answer(NamedTuple):
    stretches: Stretches
    state: State  # after the last of them
    held: list[float]  # and the voltage across each RC pair then
    seconds: float
    charged_as: float
    discharged_as: float
    heat_j: float


class Pattern:
    def __init__(self, levels_a: Sequence[float], rate_hz: float, ceiling_v: float | None) -> None:
        # The current of each run of equal levels, and the seconds that are left of it.
        self.runs: deque[list[float]] = deque(map(list, _runs(tuple(levels_a), rate_hz)))
        self.ceiling_v = ceiling_v
        self._circuit: Circuit | None = None
        self._decays: dict[float, list[tuple[int, float, float]]] = {}  # of its pairs, by a step's length

    def move(self, seconds: float) -> bool:
        """Returns whether that has ended a run."""
        self.runs[0][1] -= seconds
        if ended := self.runs[0][1] < 1e-9:
            self.runs.popleft()
        return ended

    def play(
        self,
        chemistry: Chemistry,
        circuit: Circuit,
        state: State,
        held: list[float],
        seconds: float,
        fine_s: float,
    ) -> Answer:
        """As the only source on a healthy battery. It stops before a step that would meet a limit.

        A step is a whole run, or at most `fine_s` if the voltage would not move in a straight line.
        """
        runs, step, ceiling_v = self.runs, chemistry.step, self.ceiling_v or inf
        stretches: Stretches = []
        if circuit is not self._circuit:
            self._circuit, self._decays = circuit, {}
        decays, series_ohm = self._decays, circuit.series_ohm
        left_s, charged_as, discharged_as, heat_j = seconds, 0.0, 0.0, 0.0
        longest_s = inf
        while runs and left_s > 1e-9:
            amps, step_s = run = runs[0]
            if step_s > left_s:
                step_s = left_s
            if step_s > longest_s:
                step_s = longest_s
            after = step(state, amps, step_s)
            if step_s > fine_s and not _is_straight(state, step(state, amps, step_s / 2), after):
                longest_s = fine_s
                continue
            if step_s not in decays:
                decays[step_s] = circuit.decays(step_s)
            circuit_v, now_held = series_ohm * amps, held.copy()
            for index, decay, ohm in decays[step_s]:
                now_held[index] = volts = held[index] * decay + ohm * amps
                circuit_v += volts
            if amps > 0.0:
                if after[0] + circuit_v > ceiling_v:
                    break
                charged_as += amps * step_s
            else:
                if after[0] + circuit_v < 0.0:
                    break
                discharged_as -= amps * step_s
            stretches += step_s, amps, state[0], after[0]
            stretches += held
            heat_j += (after[2] + circuit_v * amps) * step_s
            state, held, left_s = after, now_held, left_s - step_s
            run[1] -= step_s
            if run[1] < 1e-9:
                runs.popleft()
        return Answer(stretches, state, held, seconds - left_s, charged_as, discharged_as, heat_j)


@lru_cache(maxsize=64)  # a campaign plays the same few again and again
def _runs(levels_a: tuple[float, ...], rate_hz: float) -> list[tuple[float, float]]:
    return [(float(amps), len(list(alike)) / rate_hz) for amps, alike in groupby(levels_a)]


def _is_straight(start: State, middle: State, end: State) -> bool:
    """Whether the voltage behind the circuit moves in a straight line. A trace of one step is then exact."""
    return abs(middle[0] - 0.5 * (start[0] + end[0])) <= STRAIGHT_SHARE * start[0]
