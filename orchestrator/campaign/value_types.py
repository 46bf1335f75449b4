"""The types of the values in a campaign file, each with the range that makes sense for it."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, WithJsonSchema

from orchestrator.campaign.measured import Basis, amount
from orchestrator.parsing import units

A_CURRENT = "a current, such as 5 A, C/20 or C/3 of last_capacity"
A_CHARGE = "a charge, such as 65 Ah, 80 % or 108 % of last_discharge"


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


def _current(written: object, info: ValidationInfo) -> float:
    basis: Basis = info.context  # type: ignore[assignment]
    return basis.value(amount(written, "A", basis.rated_ah))


def _charge(written: object, info: ValidationInfo) -> float:
    basis: Basis = info.context  # type: ignore[assignment]
    wanted = amount(written, "Ah", basis.rated_ah)
    # A share of nothing is reached at once, and is no reason to stop the run.
    return max(basis.value(wanted), 1e-9) if wanted.of else wanted.value


def described(description: str) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", "description": description})


def listed(value: Any) -> Any:
    """One item may be written without the brackets of a list."""
    return value if isinstance(value, list) else [value]


Positive = AfterValidator(_positive)
Voltage = Annotated[units.Volts, Positive]
Current = Annotated[float, BeforeValidator(_current), Positive, described(A_CURRENT)]
Charge = Annotated[float, BeforeValidator(_charge), Positive, described(A_CHARGE)]
Rate = Annotated[units.KelvinsPerSecond, Positive]
TimeOfDay = Annotated[float, BeforeValidator(units.time_of_day), described("a local time, such as 08:00")]
Duration = Annotated[units.Seconds, Positive]
Delay = Annotated[units.Seconds, AfterValidator(lambda seconds: seconds and _positive(seconds))]
Temperature = Annotated[units.Celsius, AfterValidator(_temperature)]
Margin = Annotated[units.Kelvins, Positive]
Share = Annotated[units.Fraction, AfterValidator(_share)]
Count = Annotated[int, Field(ge=1, le=1_000_000), BeforeValidator(_whole)]
Name = Annotated[str, Field(max_length=100)]
