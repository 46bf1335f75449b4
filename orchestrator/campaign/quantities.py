"""The types of the values in a campaign file, each with the range that makes sense for it."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from orchestrator.parsing import units


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError("must be more than zero; write its size without a sign")
    return value


def _temperature(degc: float) -> float:
    if not -100 <= degc <= 400:
        raise ValueError(f"{degc:g} degC is outside -100 to 400 degC; check the unit")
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
Delay = Annotated[units.Seconds, AfterValidator(lambda seconds: seconds and _positive(seconds))]
Temperature = Annotated[units.Celsius, AfterValidator(_temperature)]
Margin = Annotated[units.Kelvins, Positive]
Share = Annotated[units.Fraction, AfterValidator(_share)]
Count = Annotated[int, Field(ge=1, le=1_000_000), BeforeValidator(_whole)]
Name = Annotated[str, Field(max_length=100)]
