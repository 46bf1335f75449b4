"""The `limits` section of a campaign file."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from orchestrator.campaign.value_types import Charge, Current, Delay, Margin, Temperature, Voltage, listed
from orchestrator.model.program import Limits, Threshold, Undervoltage
from orchestrator.parsing import units
from orchestrator.parsing.document import Strict


class LimitRule(Strict):
    for_: Delay = Field(0.0, alias="for")


class VoltageAbove(LimitRule):
    """Trips once the voltage has been higher for `for`."""

    value: Voltage = Field(alias="above")


class VoltageBelow(LimitRule):
    """Trips once the voltage has been lower for `for`."""

    value: Voltage = Field(alias="below")


class UndervoltageRule(VoltageBelow):
    """Trips, or ends the discharge, once the voltage has been lower for `for`."""

    action: Literal["trip", "end_step"] = "trip"


class CurrentAbove(LimitRule):
    """Trips once the current has been larger for `for`."""

    value: Current = Field(alias="above")


class TemperatureAbove(LimitRule):
    """Trips once the temperature has been higher for `for`."""

    value: Temperature = Field(alias="above")


class TemperatureBelow(LimitRule):
    """Trips once the temperature has been lower for `for`."""

    value: Temperature = Field(alias="below")


def _rules(key: str) -> BeforeValidator:
    """A lone value stands for one rule with no delay."""

    def spelt_out(written: Any) -> list[Any]:
        return [each if isinstance(each, dict) else {key: each} for each in listed(written)]

    return BeforeValidator(spelt_out)


_FEW = Field(min_length=1, max_length=8)
HighVoltage = Annotated[list[VoltageAbove], _FEW, _rules("above")]
LowVoltage = Annotated[list[VoltageBelow], _FEW, _rules("below")]
HighCurrent = Annotated[list[CurrentAbove], _FEW, _rules("above")]
HighTemperature = Annotated[list[TemperatureAbove], _FEW, _rules("above")]
LowTemperature = Annotated[list[TemperatureBelow], _FEW, _rules("below")]

# The field of `Limits` that holds each key's strictest value.
_UPPER = {
    "overvoltage": "overvoltage_v",
    "battery_temperature": "battery_degc",
    "chamber_temperature": "chamber_degc",
    "charge_current": "charge_a",
    "discharge_current": "discharge_a",
    "cell_overvoltage": "cell_overvoltage_v",
}
_LOWER = {"cell_undervoltage": "cell_undervoltage_v", "min_charge_temperature": "min_charge_degc"}


class LimitsSection(Strict):
    """The interlocks, tested at every poll."""

    undervoltage: Annotated[list[UndervoltageRule], _FEW, _rules("below")]
    overvoltage: HighVoltage
    battery_temperature: HighTemperature
    chamber_temperature: HighTemperature | None = None
    charge_current: HighCurrent | None = None
    discharge_current: HighCurrent | None = None
    cell_overvoltage: HighVoltage | None = None
    cell_undervoltage: LowVoltage | None = None
    min_charge_temperature: LowTemperature | None = None
    runaway_margin: Margin = 10.0
    step_charge: Charge | None = None
    start_voltage: units.Volts | None = None

    def compiled(self) -> Limits:
        """A limit that is left out is infinite. `backstops` gives some a default once the steps are known."""
        given = {
            key: tuple(Threshold(rule.value, rule.for_) for rule in getattr(self, key) or ())
            for key in _UPPER | _LOWER
        }
        values = {key: [rule.value for rule in rules] for key, rules in given.items()}
        return Limits(
            tuple(Undervoltage(rule.value, rule.for_, rule.action) for rule in self.undervoltage),
            runaway_margin_k=self.runaway_margin,
            step_charge_ah=self.step_charge or math.inf,
            start_voltage_v=-math.inf if self.start_voltage is None else self.start_voltage,
            rules={key: rules for key, rules in given.items() if any(rule.held_s for rule in rules)},
            **{name: min(values[key], default=math.inf) for key, name in _UPPER.items()},
            **{name: max(values[key], default=-math.inf) for key, name in _LOWER.items()},
        )
