"""Tests a phase's end conditions, and estimates how soon one may hold."""

import math

from orchestrator.engine.gauges import Gauges, has_held, hottest_degc, next_time
from orchestrator.engine.state import Progress, State
from orchestrator.model.program import Condition, Phase, Step
from orchestrator.model.signals import Reading

# A voltage that is close to its end may reach it at any moment, whatever its slope.
CLOSE = 0.01  # of the end voltage
CLOSE_LEAP = 0.002  # of the phase so far: virtual time then leaps no further than this

End = tuple[str, bool]  # what ended a phase, and whether it ends the whole step


class Ends:
    """The conditions of one phase, with those of its whole step."""

    def __init__(self, step: Step, phase: Phase, progress: Progress, rated_ah: float) -> None:
        conditions = [(each, True) for each in step.until] + [(each, False) for each in phase.until]
        self._conditions = list(enumerate(conditions))
        self._margins = [math.nan] * len(self._conditions)
        self._progress, self._rated_ah = progress, rated_ah
        self._gauges = Gauges([*step.until, *phase.until], progress.trend)
        self.horizon_s = math.inf  # no condition is expected to hold sooner
        self.time_left_s = math.inf  # until a clock ends the phase

    def met(self, state: State, reading: Reading, dt: float, on_s: float) -> End | None:
        """The first condition that holds, if any does. `on_s` is the time since the phase went live."""
        self._gauges.add(reading, dt, on_s)
        horizon, time_left = self._gauges.horizon_s, math.inf
        for index, (condition, whole) in self._conditions:
            if condition.quantity in ("time", "time_of_day"):
                left_s = self._left_s(condition, whole, state)
                if left_s <= 1e-6:
                    return condition.name, whole
                if left_s < time_left:
                    time_left = left_s
                continue
            margin = self._value(condition, whole, state, reading, on_s) - condition.value
            if condition.above:
                margin = -margin
            held_s = condition.held_s
            if held_s and not has_held(self._progress.held_s, str(index), margin <= 0, dt, held_s):
                margin = max(margin, 1e-12)
            if margin <= 0.0:
                return condition.name, whole
            if (expected_s := self._expected_in_s(index, margin, dt)) < horizon:
                horizon = expected_s
            if condition.quantity == "voltage" and margin < CLOSE * condition.value:
                horizon = min(horizon, CLOSE_LEAP * on_s)
        self.horizon_s, self.time_left_s = horizon if horizon < time_left else time_left, time_left
        return None

    def _left_s(self, condition: Condition, whole: bool, state: State) -> float:
        progress = self._progress
        if condition.quantity == "time_of_day":
            return next_time(condition.value, progress.started) - state.time
        return condition.value - (progress.duration_s if whole else progress.phase_s)

    def _expected_in_s(self, index: int, margin: float, dt: float) -> float:
        """A third of the time that it would take at the present rate, since a discharge ends steeply."""
        closing, self._margins[index] = self._margins[index] - margin, margin
        if closing > 0.0:
            return margin / closing * dt / 3.0
        return math.inf if margin > 1e-9 else 0.0

    def _value(self, condition: Condition, whole: bool, state: State, reading: Reading, on_s: float) -> float:
        """NaN while a quantity is unknown, so that no condition holds on it."""
        match condition.quantity:
            case "charge":
                return abs(self._progress.net_ah if whole else self._progress.phase_ah)
            case "soc":
                return 1 - state.depth_ah / (state.capacity_ah or self._rated_ah)
            case "off_setpoint":
                setpoint = state.chamber_degc
                return math.nan if setpoint is None else abs(hottest_degc(reading) - setpoint)
        return self._gauges.value(condition, reading, on_s)
