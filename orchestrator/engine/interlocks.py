"""The rules that every screened reading is tested against, in order of rank."""

import math
from collections.abc import Callable

from orchestrator.engine.rules.current import CommandedCurrent, StepCharge
from orchestrator.engine.rules.devices import DeviceAlarm, EmergencyStop
from orchestrator.engine.rules.rule import SETTLE_S, Band, Limit, Poll, Rule, Violation
from orchestrator.engine.rules.sensors import (
    BATTERY_RANGE_DEGC,
    CHAMBER_RANGE_DEGC,
    BatteryThermometer,
    ChamberSensor,
    FrozenThermometer,
    FrozenVoltmeter,
    Meters,
    VoltmetersAgree,
)
from orchestrator.engine.rules.thermal import Runaway, Setpoint
from orchestrator.engine.rules.voltage import StartVoltage, UndervoltageLockout
from orchestrator.engine.screening import Screening
from orchestrator.engine.state import State
from orchestrator.model.program import Limits, Program, Threshold
from orchestrator.model.signals import OFF, Capabilities, Reading, SensorKind

__all__ = ["CHAMBER_CAUSES", "SETTLE_S", "IdleWatch", "Interlocks", "Violation", "zero_current_a"]

# These endanger every battery in the chamber, so they stop the channels that share it.
CHAMBER_CAUSES = frozenset(
    {"battery_temperature", "chamber_temperature", "runaway", "chamber_sensor", "estop"}
)
IDLE_BATTERY_DEGC = 70.0  # the limit for a channel that has run no campaign


def zero_current_a(limits: Limits, capabilities: Capabilities) -> float:
    """The most that may be read with no current flowing."""
    return max(capabilities.current_noise_a, 0.005 * min(limits.charge_a or math.inf, limits.discharge_a))


class Interlocks:
    def __init__(
        self, program: Program, capabilities: Capabilities, state: State, screening: Screening
    ) -> None:
        limits, battery, guard = program.limits, program.battery, state.guard
        self._timers = timers = guard.timers_s
        self.zero_a = zero_a = zero_current_a(limits, capabilities)
        self.current = CommandedCurrent(timers, zero_a, capabilities.settle_s)
        self.start_voltage = StartVoltage(limits.start_voltage_v, battery.end_of_discharge_v)
        limit = _limit_rules(limits, timers, zero_a).get
        others = capabilities.sensors
        ranked: list[Rule | None] = [
            # What endangers the whole chamber comes first.
            EmergencyStop(),
            ChamberSensor(),
            limit("chamber_temperature"),
            BatteryThermometer(),
            limit("battery_temperature"),
            Runaway(limits.runaway_margin_k, guard, battery.capacity_ah, zero_a),
            Meters(screening),
            DeviceAlarm(),
            self.start_voltage,
            limit("overvoltage"),
            limit("cell_overvoltage"),
            limit("charge_current"),
            limit("discharge_current"),
            limit("min_charge_temperature"),
            VoltmetersAgree(timers, zero_a) if any(each.kind == "voltage" for each in others) else None,
            FrozenVoltmeter(battery.capacity_ah),
            FrozenThermometer(),
            *(FrozenThermometer(each.name) for each in others if each.kind == "battery_temperature"),
            self.current,
            StepCharge(limits.step_charge_ah),
            Setpoint(limits.runaway_margin_k),
            limit("cell_undervoltage"),
            UndervoltageLockout(limits.undervoltage, timers, state.voltage_v),  # it alone may only end a step
        ]
        self._rules = [rule for rule in ranked if rule is not None]
        self._checks = [rule.check for rule in self._rules]
        self._checks_in_band = [rule.check for rule in self._rules if rule.idle_in is None]
        self._band = _overlap([rule.idle_in for rule in self._rules if rule.idle_in is not None])
        self._was_in_band = False

    def check(self, poll: Poll) -> list[Violation]:
        """All that this poll violates, the most serious first."""
        reading = poll.reading
        volts, amps, degc, air = reading[:4]
        low_v, high_v, low_a, high_a, low_degc, high_degc, low_air, high_air = self._band
        in_band = (
            (low_v < volts < high_v and low_a < amps < high_a)
            and (degc is None or low_degc < degc < high_degc)
            and (air is None or low_air < air < high_air)
            and not reading.sensors
        )
        # Every rule sees the first reading that is back in the band, so that it can stop its timers.
        checks = self._checks_in_band if in_band and self._was_in_band else self._checks
        self._was_in_band = in_band
        _summarise(poll)
        violations = []
        for check in checks:
            if found := check(poll):
                violations.append(found)
        return violations

    def acknowledged(self, cause: str) -> None:
        self._timers.clear()
        for rule in self._rules:
            rule.acknowledged(cause)


class IdleWatch:
    """Watches a channel that has no run: its emergency stop and its temperatures.

    `limits` are those of its last campaign. An open thermometer is no fault, since there may be no battery.
    """

    def __init__(self, limits: Limits | None) -> None:
        limits = limits or Limits((), math.inf, IDLE_BATTERY_DEGC, math.inf, math.inf)
        self._screening = Screening(math.inf)
        rules = _limit_rules(limits, {}, 0.0)
        temperatures = [rules[key] for key in ("chamber_temperature", "battery_temperature") if key in rules]
        self._rules = [EmergencyStop(), *temperatures]

    def violations(self, reading: Reading, dt: float) -> list[Violation]:
        poll = Poll(self._screening.screen(reading, dt, OFF, partial=True), dt)
        self._screening.wild.clear()
        _summarise(poll)
        return [found for rule in self._rules if (found := rule.check(poll))]

    def check(self, reading: Reading, dt: float) -> Violation | None:
        return next(iter(self.violations(reading, dt)), None)


def _overlap(bands: list[Band]) -> list[float]:
    """The lower and the upper end of each value's range, one after another."""
    ends = []
    for ranges in zip(*bands, strict=True):
        ends += [max(low for low, _ in ranges), min(high for _, high in ranges)]
    return ends


def _summarise(poll: Poll) -> None:
    reading = poll.reading
    poll.near = False
    poll.voltage_v = math.nan if poll.operator else reading.voltage_v
    degc, air = reading.battery_degc, reading.chamber_degc
    (low, high), (low_air, high_air) = BATTERY_RANGE_DEGC, CHAMBER_RANGE_DEGC
    poll.hottest_degc = degc if degc is not None and low < degc < high else math.nan
    poll.air_degc = air if air is not None and low_air < air < high_air else math.nan
    if reading.sensors:
        poll.hottest_degc = _hottest(poll.hottest_degc, reading, "battery_temperature", BATTERY_RANGE_DEGC)
        poll.air_degc = _hottest(poll.air_degc, reading, "chamber_temperature", CHAMBER_RANGE_DEGC)


def _hottest(main: float, reading: Reading, kind: SensorKind, working: tuple[float, float]) -> float:
    """Of the thermometers that work; NaN if none does."""
    low, high = working
    hottest = main
    for sensor, degc in reading.sensors.items():
        if sensor.kind == kind and low < degc < high and not degc <= hottest:
            hottest = degc
    return hottest


def _values(poll: Poll, kind: SensorKind) -> list[float]:
    return [each for sensor, each in poll.reading.sensors.items() if sensor.kind == kind and each == each]


def _highest_voltage(poll: Poll) -> float:
    return max([poll.voltage_v, *_values(poll, "voltage")]) if poll.reading.sensors else poll.voltage_v


def _highest_cell(poll: Poll) -> float:
    return math.nan if poll.operator else max(_values(poll, "cell_voltage"), default=math.nan)


def _lowest_cell_in_discharge(poll: Poll) -> float:
    return min(_values(poll, "cell_voltage"), default=math.nan) if poll.discharging else math.nan


def _coldest_in_charge(poll: Poll) -> float:
    reading = poll.reading
    main = reading.chamber_degc if reading.battery_degc is None else reading.battery_degc
    if not poll.charging or main is None:
        return math.nan
    return min([main, *_values(poll, "battery_temperature")])


def _limit_rules(limits: Limits, timers: dict[str, float], zero_a: float) -> dict[str, Limit]:
    """A rule for each limit that the campaign sets, by its key there."""
    rules: dict[str, Limit] = {}

    def add(
        key: str, limit: float, value: Callable[[Poll], float], what: str, unit: str, upper: bool = True
    ) -> None:
        if math.isfinite(limit):
            thresholds = limits.rules.get(key) or (Threshold(limit),)
            slack = zero_a if unit == "A" else 0.0
            near = {"°C": 1.0, "V": 0.01 * limit, "A": -zero_a}[unit]
            rules[key] = Limit(
                key, value, thresholds, timers, what=what, unit=unit, near=near, slack=slack, upper=upper
            )

    add("chamber_temperature", limits.chamber_degc, lambda poll: poll.air_degc, "the chamber", "°C")
    add("battery_temperature", limits.battery_degc, lambda poll: poll.hottest_degc, "the battery", "°C")
    add("overvoltage", limits.overvoltage_v, _highest_voltage, "the battery", "V")
    add("cell_overvoltage", limits.cell_overvoltage_v, _highest_cell, "a cell", "V")
    add("cell_undervoltage", limits.cell_undervoltage_v, _lowest_cell_in_discharge, "a cell", "V", False)
    add("charge_current", limits.charge_a, lambda poll: poll.reading[1], "the charge current", "A")
    add("discharge_current", limits.discharge_a, lambda poll: -poll.reading[1], "the discharge current", "A")
    add("min_charge_temperature", limits.min_charge_degc, _coldest_in_charge, "the battery", "°C", False)

    bands: dict[str, Callable[[float], Band]] = {
        "chamber_temperature": lambda level: Band(chamber_degc=(-math.inf, level)),
        "battery_temperature": lambda level: Band(battery_degc=(-math.inf, level)),
        "overvoltage": lambda level: Band(voltage_v=(-math.inf, level)),
        "charge_current": lambda level: Band(current_a=(-math.inf, level)),
        "discharge_current": lambda level: Band(current_a=(-level, math.inf)),
    }
    for key in rules.keys() & bands.keys():
        rules[key].idle_in = bands[key](rules[key].near_level)
    return rules
