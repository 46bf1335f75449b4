"""The sections of a campaign file, other than its steps."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from orchestrator.model.program import Battery, Limits, Undervoltage
from orchestrator.parsing import units
from orchestrator.parsing.document import Strict, fold


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError("must be more than zero; write its size without a sign")
    return value


def _temperature(degc: float) -> float:
    if not -100 <= degc <= 400:
        raise ValueError(f"{degc:g} degC is no temperature for a battery; check the unit")
    return degc


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError("must be from 0 % to 100 %")
    return value


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a whole number, not true or false")
    return value


def listed(value: Any) -> Any:
    """One item may be written without the brackets of a list."""
    return value if isinstance(value, list) else [value]


Positive = AfterValidator(_positive)
Voltage = Annotated[units.Volts, Positive]
Current = Annotated[units.AmpsOrRate, Positive]
Charge = Annotated[units.AmpHoursOrShare, Positive]
Duration = Annotated[units.Seconds, Positive]
Temperature = Annotated[units.Celsius, AfterValidator(_temperature)]
Margin = Annotated[units.Kelvins, Positive]
Share = Annotated[units.Fraction, AfterValidator(_share)]
Count = Annotated[int, Field(ge=1, le=1_000_000), BeforeValidator(_whole)]
Name = Annotated[str, Field(max_length=100)]


def _chemistry(written: Any) -> Any:
    spellings = {"vrla": "lead-acid", "li_ion": "lithium-ion", "lithium_ion": "lithium-ion"}
    return spellings.get(fold(written), written)


class Charger(Strict):
    """A current limit, then a constant voltage."""

    current: Current
    voltage: Voltage


class Compensation(Strict):
    """How the bulk and float voltages move with the battery's temperature."""

    slope: units.VoltsPerKelvin
    reference: Temperature = 20.0


class BatterySection(Strict):
    """The battery under test."""

    name: Name = "battery"
    chemistry: Annotated[Literal["lead-acid", "lithium-ion"], BeforeValidator(_chemistry)] = "lead-acid"
    capacity: Annotated[units.AmpHours, Positive]
    end_of_discharge: Voltage
    bulk: Charger | None = None
    float_: Charger | None = Field(None, alias="float")
    compensation: Compensation | None = None
    supercapacitor: Annotated[units.Farads, Positive] = 0.0

    def compiled(self) -> Battery:
        return Battery(
            self.name,
            self.chemistry,
            self.capacity,
            self.end_of_discharge,
            bulk_v=self.bulk.voltage if self.bulk else None,
            float_v=self.float_.voltage if self.float_ else None,
            compensation_v_per_k=self.compensation.slope if self.compensation else 0.0,
            reference_degc=self.compensation.reference if self.compensation else 20.0,
            supercapacitor_f=self.supercapacitor,
        )


class Lockout(Strict):
    """An under-voltage limit, at once or after a delay."""

    below: Voltage
    for_: Annotated[units.Seconds, AfterValidator(lambda s: s and _positive(s))] = Field(0.0, alias="for")
    action: Literal["trip", "end_step"] = "trip"


def _lockouts(written: Any) -> Any:
    return [each if isinstance(each, dict) else {"below": each} for each in listed(written)]


class LimitsSection(Strict):
    """The interlocks, tested at every poll."""

    undervoltage: Annotated[list[Lockout], Field(min_length=1, max_length=8), BeforeValidator(_lockouts)]
    overvoltage: Voltage
    battery_temperature: Temperature
    chamber_temperature: Temperature | None = None
    charge_current: Current | None = None
    discharge_current: Current | None = None
    runaway_margin: Margin = 10.0

    def compiled(self) -> Limits:
        """A current limit that is left out stays infinite until the steps are known."""
        return Limits(
            tuple(Undervoltage(each.below, each.for_, each.action) for each in self.undervoltage),
            self.overvoltage,
            self.battery_temperature,
            charge_a=self.charge_current or math.inf,
            discharge_a=self.discharge_current or math.inf,
            chamber_degc=math.inf if self.chamber_temperature is None else self.chamber_temperature,
            runaway_margin_k=self.runaway_margin,
        )


class SampleOn(Strict):
    """A sample is also stored when a reading has moved this far."""

    voltage: Voltage | None = None
    current: Current | None = None


class Campaign(Strict):
    """An orchestrator campaign: a battery, its limits, and the steps to put it through."""

    name: Name = ""
    parameters: dict[Any, Any] | None = None
    battery: BatterySection
    limits: LimitsSection
    sample_every: Duration = 10.0
    sample_on: SampleOn = SampleOn()
    defaults: dict[Any, Any] | None = None
    procedures: dict[Any, Any] | None = None
    steps: Any  # checked one by one as they are compiled, when their parameters have values
