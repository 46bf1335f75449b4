"""Tests a phase's end conditions, and foresees how soon one may hold."""

import math
from statistics import median

from orchestrator.engine.interlocks import SETTLE_S
from orchestrator.engine.state import Progress, State
from orchestrator.model.program import Condition, Phase, Step
from orchestrator.model.signals import Reading

TREND_RESOLUTION_V = 0.005  # dV/dt is taken over the time in which its threshold would move this far


class Ends:
    """The conditions of one phase, with those of its whole step."""

    def __init__(self, step: Step, phase: Phase, rated_ah: float) -> None:
        self._conditions = [(each, True) for each in step.until] + [(each, False) for each in phase.until]
        self._margins = [math.nan] * len(self._conditions)
        self._rated_ah = rated_ah
        slopes = [each.value for each, _ in self._conditions if each.quantity == "dv_dt"]
        self._window_s = (
            min(max(TREND_RESOLUTION_V / max(min(slopes), 1e-12), 10.0), 3600.0) if slopes else 0.0
        )
        self.horizon_s = math.inf  # no condition is expected to hold sooner

    def met(
        self, state: State, step: Progress, reading: Reading, dt: float, on_s: float
    ) -> tuple[str, bool] | None:
        """The name of a condition that holds, and whether it ends the whole step."""
        if self._window_s:
            self._follow_trend(step.trend, reading.voltage_v, dt)
        horizon = math.inf
        for index, (condition, whole) in enumerate(self._conditions):
            if condition.quantity == "time":
                margin = condition.value - (step.duration_s if whole else step.phase_s)
                if margin <= 1e-6:
                    return "time", whole
            else:
                margin = self._value(condition, whole, state, step, reading, on_s) - condition.value
                if condition.above:
                    margin = -margin
                if condition.held_s and not _held(step.held_s, str(index), margin <= 0, dt, condition.held_s):
                    margin = max(margin, 1e-12)
                if margin <= 0:
                    return condition.name, whole
                closing, self._margins[index] = self._margins[index] - margin, margin
                # A third of the time it would take at this rate, since a discharge ends ever more steeply.
                margin = margin / closing * dt / 3 if closing > 0 else math.inf if margin > 1e-9 else 0.0
            if margin < horizon:
                horizon = margin
        self.horizon_s = horizon
        return None

    def _value(
        self, condition: Condition, whole: bool, state: State, step: Progress, reading: Reading, on_s: float
    ) -> float:
        """NaN while a quantity is unknown: no condition holds on it."""
        match condition.quantity:
            case "voltage":
                return reading.voltage_v
            case "current":
                return abs(reading.current_a) if on_s >= SETTLE_S else math.nan
            case "charge":
                return abs(step.charge_ah - step.discharge_ah if whole else step.phase_ah)
            case "soc":
                return 1 - state.depth_ah / (state.capacity_ah or self._rated_ah)
            case "dv_dt":
                return abs(step.trend[3])
            case "cell_voltage":
                cells = [volts for sensor, volts in reading.sensors.items() if sensor.kind == "cell_voltage"]
                return (max if condition.above else min)(cells, default=math.nan)
            case "sensor":
                named = (
                    value for sensor, value in reading.sensors.items() if sensor.name == condition.sensor
                )
                return next(named, math.nan)
            case "battery" if reading.battery_degc is not None:
                others = (v for sensor, v in reading.sensors.items() if sensor.kind == "battery_temperature")
                return max([reading.battery_degc, *others])
            case "chamber" if reading.chamber_degc is not None:
                return reading.chamber_degc
            case "off_setpoint" if reading.battery_degc is not None and state.chamber_degc is not None:
                return abs(reading.battery_degc - state.chamber_degc)
        return math.nan

    def _follow_trend(self, trend: list[float], volts: float, dt: float) -> None:
        """The slope between the means of successive windows, which averages out a coarse converter.

        `trend` is the window's volt-seconds and seconds so far, the last window's mean, and the slope.
        """
        trend[0] += volts * dt
        trend[1] += dt
        if trend[1] >= self._window_s - 1e-6:
            mean = trend[0] / trend[1]
            trend[:] = 0.0, 0.0, mean, (mean - trend[2]) / trend[1]


def _held(timers: dict[str, float], key: str, holds: bool, dt: float, needed_s: float) -> bool:
    if not holds:
        timers.pop(key, None)
        return False
    timers[key] = timers[key] + dt if key in timers else 0.0
    return timers[key] >= needed_s - 1e-6


def ends_loop(condition: Condition, state: State) -> bool:
    if condition.quantity == "capacity":
        value = state.capacity_ah
    else:
        growth = [last / first for first, last in state.resistance_ohm.values()]
        value = median(growth) if growth else None
    return value is not None and (value >= condition.value if condition.above else value <= condition.value)
