"""What every rule is given, and what it returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from orchestrator.model.program import Threshold
from orchestrator.model.signals import OFF, Outputs, Reading

SETTLE_S = 3.0  # a relay has moved and the slowest meter has refreshed


class Violation(NamedTuple):
    cause: str
    detail: str
    trips: bool = True  # otherwise it only ends the step
    blocks_ack: bool = True
    doubts_voltage: bool = False  # the voltmeter may be wrong, and with it a capacity that is being measured
    welded: str = ""  # a message about a welded source that gives no current once the others are off


@dataclass(slots=True)
class Poll:
    """A screened reading, and what the run was doing when it was made."""

    reading: Reading = field(default_factory=lambda: Reading(math.nan, math.nan))
    dt: float = 0.0
    complete: bool = True  # otherwise a device is away, or a sensor has no believed value yet
    doubtful: bool = False  # a value in it stands in for one that was held back
    outputs: Outputs = OFF
    charging: bool = False  # or about to be
    discharging: bool = False  # or about to be
    operator: bool = False  # it is in a `wait` step, so someone may be changing the battery
    setpoint_degc: float | None = None
    moved_ah: float = 0.0  # by this step, towards its backstop
    # The interlocks fill these in.
    voltage_v: float = math.nan  # NaN if the voltage limits cannot or need not be tested
    hottest_degc: float = math.nan  # of the battery's thermometers
    air_degc: float = math.nan  # the hottest of the chamber's
    near: bool = False  # close to a limit, so virtual time must not leap


class Band(NamedTuple):
    """A range for each of a channel's four main values. The ends are outside it."""

    voltage_v: tuple[float, float] = (-math.inf, math.inf)
    current_a: tuple[float, float] = (-math.inf, math.inf)
    battery_degc: tuple[float, float] = (-math.inf, math.inf)
    chamber_degc: tuple[float, float] = (-math.inf, math.inf)


class Rule:
    # A rule that only compares values with fixed levels may give the band in which it has nothing to do.
    # It is skipped while the readings stay in that band and have no named sensors.
    idle_in: Band | None = None

    def check(self, poll: Poll) -> Violation | None:
        raise NotImplementedError

    def acknowledged(self, cause: str) -> None:
        """An operator has cleared a trip with this cause."""


def held_s(timers: dict[str, float], key: str, dt: float) -> float:
    """For how long something has been true, counted from the first poll that saw it."""
    timers[key] = timers[key] + dt if key in timers else 0.0
    return timers[key]


class Limit(Rule):
    """One of the campaign's limits on a measured value, with the delay of each of its thresholds."""

    def __init__(
        self,
        cause: str,
        value: Callable[[Poll], float],
        thresholds: Sequence[Threshold],
        timers: dict[str, float],
        *,
        what: str,
        unit: str,
        near: float = 0.0,  # how far before the limit counts as near it
        slack: float = 0.0,  # how far past it a value may read
        upper: bool = True,
    ) -> None:
        self._cause, self._value, self._thresholds, self._timers = cause, value, thresholds, timers
        self._what, self._unit, self._slack, self._sign = what, unit, slack, 1 if upper else -1
        self._near = min(self._sign * each.value for each in thresholds) - near
        self.near_level = self._sign * self._near
        self._timing = True  # a restored state may hold timers

    def check(self, poll: Poll) -> Violation | None:
        value = self._value(poll)
        if near := self._sign * value > self._near:
            poll.near = True
        elif not self._timing:
            return None
        self._timing, found = near, None
        for limit in self._thresholds:
            key = f"{self._cause} {limit.value} {limit.held_s}"
            if not self._sign * (value - limit.value) > self._slack:
                self._timers.pop(key, None)
            elif held_s(self._timers, key, poll.dt) >= limit.held_s - 1e-6:
                side, unit = "over" if self._sign > 0 else "under", self._unit
                detail = f"{self._what} is at {value:.2f} {unit}, {side} the limit of {limit.value:g} {unit}"
                found = Violation(self._cause, detail + _source_of(value, poll.reading))
        return found


def _source_of(value: float, reading: Reading) -> str:
    return next((f" (sensor {sensor.name})" for sensor, each in reading.sensors.items() if each == value), "")
