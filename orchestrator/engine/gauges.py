"""Reads off the quantities that conditions test, including those that take several readings."""

import math
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from orchestrator.engine.rules.rule import SETTLE_S
from orchestrator.engine.state import NO_TREND
from orchestrator.model.program import Condition
from orchestrator.model.signals import Reading

# A slope is taken over the time in which its threshold would move this far, which is more than one step of a
# coarse meter.
SLOPE_SPAN_V, SLOPE_SPAN_K = 0.005, 1.2
DROP_WINDOW_S = 10.0  # the voltage is averaged for this long before it is compared with its peak
TRENDS = frozenset({"dv_dt", "dt_dt", "voltage_drop"})
READINGS = TRENDS | {"voltage", "current", "cell_voltage", "sensor", "battery", "chamber"}


class WindowMeans:
    """The means of successive windows of time, and the slope between them."""

    def __init__(self, window_s: float, memory: list[float] | None = None) -> None:
        self.window_s = window_s
        # The window's integral and its seconds so far, the last window's mean, and the slope.
        self._memory = list(NO_TREND) if memory is None else memory
        self.peak = -math.inf  # of the means

    @property
    def mean(self) -> float:
        return self._memory[2]

    @property
    def slope(self) -> float:
        return self._memory[3]

    def add(self, value: float, dt: float) -> None:
        memory = self._memory
        memory[0] += value * dt
        memory[1] += dt
        if memory[1] >= self.window_s - 1e-6:
            mean = memory[0] / memory[1]
            memory[:] = 0.0, 0.0, mean, (mean - memory[2]) / memory[1]
            self.peak = max(self.peak, mean)


class Gauges:
    """For one set of conditions, over one uninterrupted phase."""

    def __init__(self, conditions: Sequence[Condition], voltage_trend: list[float] | None = None) -> None:
        """`voltage_trend` is where dV/dt keeps its memory, if that is stored."""
        self._trends = {
            each.quantity: (each, _trend(each, voltage_trend))
            for each in conditions
            if each.quantity in TRENDS
        }
        self.horizon_s = min((trend.window_s for _, trend in self._trends.values()), default=math.inf)

    def add(self, reading: Reading, dt: float, on_s: float) -> None:
        if not self._trends:
            return
        for condition, trend in self._trends.values():
            if on_s - dt >= condition.hold_off_s - 1e-6:
                trend.add(hottest_degc(reading) if condition.quantity == "dt_dt" else reading.voltage_v, dt)

    def value(self, condition: Condition, reading: Reading, on_s: float) -> float:
        """Of a quantity in READINGS. NaN while it is unknown, so that no condition holds on it."""
        match condition.quantity:
            case "voltage":
                return reading.voltage_v
            case "current":
                return abs(reading.current_a) if on_s >= SETTLE_S else math.nan
            case "battery":
                return hottest_degc(reading)
            case "chamber":
                return math.nan if reading.chamber_degc is None else reading.chamber_degc
            case "cell_voltage":
                return (max if condition.above else min)(_of_kind(reading, "cell_voltage"), default=math.nan)
            case "sensor":
                return {each.name: v for each, v in reading.sensors.items()}.get(condition.sensor, math.nan)
        _, trend = self._trends[condition.quantity]
        if condition.quantity == "voltage_drop":
            return trend.peak - trend.mean
        return abs(trend.slope) if condition.quantity == "dv_dt" else trend.slope


def _trend(condition: Condition, voltage_trend: list[float] | None) -> WindowMeans:
    if condition.quantity == "voltage_drop":
        return WindowMeans(DROP_WINDOW_S)
    span, memory = (SLOPE_SPAN_V, voltage_trend) if condition.quantity == "dv_dt" else (SLOPE_SPAN_K, None)
    return WindowMeans(min(max(span / max(condition.value, 1e-12), 10.0), 3600.0), memory)


def _of_kind(reading: Reading, kind: str) -> Iterable[float]:
    return (value for sensor, value in reading.sensors.items() if sensor.kind == kind)


def hottest_degc(reading: Reading) -> float:
    main = math.nan if reading.battery_degc is None else reading.battery_degc
    return max([main, *_of_kind(reading, "battery_temperature")]) if reading.sensors else main


def has_held(timers: dict[str, float], key: str, holds: bool, dt: float, needed_s: float) -> bool:
    """Whether something has been true without a break for `needed_s`."""
    if not holds:
        timers.pop(key, None)
        return False
    timers[key] = timers[key] + dt if key in timers else 0.0
    return timers[key] >= needed_s - 1e-6


def time_today(seconds_after_midnight: float, now: float, days_later: int = 0) -> float:
    """The Unix time at which the station's own clock shows this time of day."""
    midnight = datetime.fromtimestamp(now).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    return (midnight + timedelta(days_later, seconds_after_midnight)).timestamp()


def next_time(seconds_after_midnight: float, after: float) -> float:
    today = time_today(seconds_after_midnight, after)
    return today if today > after + 0.01 else time_today(seconds_after_midnight, after, days_later=1)
