"""Whether the conditions of a loop or a branch hold."""

import math
from statistics import median

from orchestrator.engine import values
from orchestrator.engine.flow_memory import LoopMemory
from orchestrator.engine.gauges import READINGS, Gauges, has_held
from orchestrator.engine.state import State
from orchestrator.model.program import Condition
from orchestrator.model.signals import Reading


def reached(condition: Condition, value: float, state: State) -> bool:
    """False while the value, or the measured value that the condition is a share of, is unknown."""
    level = (
        condition.value * values.known(state).get(condition.of, math.nan) if condition.of else condition.value
    )
    return value >= level - 1e-9 if condition.above else value <= level


def total(condition: Condition, state: State, since: LoopMemory) -> float:
    """A quantity that builds up from step to step. NaN for any other, and while it is unknown."""
    match condition.quantity:
        case "capacity" if state.capacity_ah is not None:
            return state.capacity_ah
        case "resistance" if state.resistance_ohm:
            return median(last / first for first, last in state.resistance_ohm.values())
        case "elapsed":
            return state.elapsed_s - since.elapsed_s
        case "throughput":
            return state.flow.throughput_ah - since.throughput_ah
    return math.nan


class ReadingTest:
    """Tests each reading against the conditions of one loop or branch. An interruption starts it afresh."""

    def __init__(self, conditions: tuple[Condition, ...]) -> None:
        self._conditions = [each for each in conditions if each.quantity in READINGS]
        self._timers: dict[str, float] = {}
        self.new_phase()

    def new_phase(self) -> None:
        """A slope or a peak means nothing across a change of current. A time held does."""
        self._gauges = Gauges(self._conditions)

    def met(self, state: State, reading: Reading, dt: float, on_s: float) -> str:
        """The name of a condition that holds, if one does."""
        self._gauges.add(reading, dt, on_s)
        holding = []
        for index, each in enumerate(self._conditions):
            holds = reached(each, self._gauges.value(each, reading, on_s), state)
            if has_held(self._timers, str(index), holds, dt, each.held_s):
                holding.append(each.name)
        return holding[0] if holding else ""
