"""Quantities as people type them (`90min`, `60 °C`, `10,5 V`, `C/20`), as floats in SI units, °C and Ah."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

_PREFIXES = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "micro": 1e-6, "milli": 1e-3, "kilo": 1e3}
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|[ ']\d{3}(?!\d))*\.?|[.,]\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER}) ?(.*)")
C_RATE = re.compile(rf"({_NUMBER})? ?(?:cr|ca|c)(?: ?/ ?({_NUMBER}))?", re.IGNORECASE)
_LONGEST = 80


def _spelt(names: str, scale: float = 1.0) -> dict[str, float]:
    return dict.fromkeys(names.split(), scale)


def _prefixed(names: str) -> dict[str, float]:
    return {
        prefix + name: scale for prefix, scale in {"": 1.0, **_PREFIXES}.items() for name in names.split()
    }


def _per(above: Mapping[str, float], below: Mapping[str, float]) -> dict[str, float]:
    return {f"{a}/{b}": x / y for a, x in above.items() for b, y in below.items()}


@dataclass(frozen=True, eq=False)
class Dimension:
    """A kind of quantity. Its units are keyed in lower case, but for the M of mega."""

    name: str
    example: str
    units: Mapping[str, float]

    def parse(self, written: object) -> float:
        """The value, or a ValueError that says what to write instead."""
        text = _tidy(written)
        found = _QUANTITY.fullmatch(text)
        if not found:
            raise ValueError(f"expected {self.name}, such as `{self.example}`, not {shown(written)}")
        digits, unit = found.groups()
        if self is TIME and (more := re.fullmatch(r"([a-zA-Z]+) ?(\d.*)", unit)):  # 1 h 30 min
            first = self.parse(digits + more[1])
            return first + math.copysign(self.parse(more[2]), first)
        value = number(digits)
        if not unit and self is FRACTION and 0 <= value < 1:
            return value
        if not unit:
            raise ValueError(f"`{text}` has no unit; write {self.name} such as `{self.example}`")
        key = self._key(unit, text)
        if self is TEMPERATURE:
            value += _ZERO_DEGC.get(key, 0.0)
        # Twelve digits drop the rounding error of scaling, so that 9990 mV is exactly 9.99 V.
        value = float(f"{value * self.units[key]:.12g}")
        if abs(value) > 1e12 or 0 < abs(value) < 1e-15:
            raise ValueError(f"`{text}` is out of all range; check its exponent")
        return value

    def _key(self, unit: str, text: str) -> str:
        unit = unit.replace(" per ", "/").replace(" ", "")
        key = re.sub(r"°|deg(rees?)?", "deg", unit.lower()).replace("μ", "u").replace("ω", "ohm")
        key = re.sub("[·*.-]", "", key)
        if unit[0] == "M" and key[1:] in self.units and self is not TIME:
            if "M" + key[1:] in self.units and unit not in ("MHZ", "MOHM", "MOHMS"):
                return "M" + key[1:]
            raise ValueError(f"`{text}` is ambiguous, as M means mega; write a small m for milli")
        if key in self.units:
            return key
        other = next((each.name for each in _PLAIN if key in each.units), None)
        cause = f"is {other}" if other else "has an unknown unit"
        raise ValueError(f"`{text}` {cause}; expected {self.name}, such as `{self.example}`")


_V, _A = _prefixed("v volt volts"), _prefixed("a amp amps ampere amperes")
_S = (
    _spelt("us", 1e-6)
    | _spelt("ms msec millisecond milliseconds", 1e-3)
    | _spelt("s sec secs second seconds")
    | _spelt("m min mins minute minutes", 60)
    | _spelt("h hr hrs hour hours", 3600)
    | _spelt("d day days", 86400)
    | _spelt("wk week weeks", 7 * 86400)
)
_K = _spelt("k kelvin degk c degc celsius degcelsius") | _spelt("degf", 5 / 9)
_ZERO_DEGC = _spelt("k kelvin degk", -273.15) | _spelt("degf", -32)

VOLTAGE = Dimension("a voltage", "10.5 V", _V)
CURRENT = Dimension("a current", "5 A", _A)
TIME = Dimension("a time", "90 min", _S)
TEMPERATURE = Dimension("a temperature", "60 degC", _K)
WARMING = Dimension("a temperature difference", "6 K", _K)
FREQUENCY = Dimension("a frequency", "2 Hz", _prefixed("hz hertz") | {"Mhz": 1e6})
CHARGE = Dimension("a charge", "65 Ah", _prefixed("ah ahr") | {"as": 1 / 3600})
POWER = Dimension("a power", "50 W", _prefixed("w watt watts"))
RESISTANCE = Dimension("a resistance", "2 Ohm", _prefixed("ohm ohms") | _spelt("Mohm Mohms", 1e6))
CAPACITANCE = Dimension("a capacitance", "100 F", _prefixed("f farad farads"))
FRACTION = Dimension("a percentage", "85 %", _spelt("% percent", 0.01))
COMPENSATION = Dimension("a voltage per degree", "-18 mV/degC", _per(_V, _K))
DRIFT = Dimension("a voltage per time", "1 mV/min", _per(_V, _S))
WARMING_RATE = Dimension("a temperature change per time", "1 K/min", _per(_K, _S))
CURRENT_GAIN = Dimension("a current per volt", "1 A/V", _per(_A, _V))
VOLTAGE_GAIN = Dimension("a voltage per volt", "2 V/V", _per(_V, _V))
_PLAIN = (VOLTAGE, CURRENT, TIME, TEMPERATURE, FREQUENCY, CHARGE, POWER, RESISTANCE, CAPACITANCE, FRACTION)


def shown(value: object) -> str:
    """A user's value, short enough to quote in a message."""
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "keys and values"
    text = "" if value is None else " ".join(str(value).split())
    return "nothing" if not text else f"`{text}`" if len(text) <= 60 else f"`{text[:57]}...`"


def _tidy(written: object) -> str:
    """One spelling for the look-alike spaces, dashes, degree signs and micro signs of word processors."""
    if not isinstance(written, str | int | float) or len(str(written)) > _LONGEST:
        return ""
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", str(written)))
    return " ".join(re.sub("[−–‐]", "-", text).replace("’", "'").split())


def number(digits: str) -> float:
    """A finite number with a decimal point or comma. `1,000` could be either of two, and is refused."""
    text = _tidy(digits)
    if not re.fullmatch(_NUMBER, text):
        raise ValueError(f"{shown(digits)} is not a number")
    plain = re.sub("[ ']", "", text)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", plain):
        whole, decimal = plain.replace(",", ""), plain.replace(",", ".")
        raise ValueError(f"`{text}` is ambiguous; write `{whole}` or `{decimal}`")
    if re.fullmatch(r"[-+]?\d{1,3}(,\d{3})+\.\d+", plain):
        plain = plain.replace(",", "")
    elif re.fullmatch(r"[-+]?\d{1,3}(\.\d{3})+,\d+", plain):
        plain = plain.replace(".", "")
    try:
        value = float(plain.replace(",", "."))
    except ValueError:
        raise ValueError(f"`{text}` is not a number; leave out the thousands separators") from None
    if not math.isfinite(value):
        raise ValueError(f"`{text}` is out of all range; check its exponent")
    return value


def current(written: object, capacity_ah: float) -> float:
    """Amperes, from amperes or from a C-rate: `1C`, `0.05 C`, `C/20`, `cr/20`, `2C/3`."""
    text = _tidy(written)
    rate = C_RATE.fullmatch(text)
    if not rate:
        if hours := re.fullmatch(r"[cC] ?(\d+)", text):
            raise ValueError(f"`{text}` is ambiguous; write `C/{hours[1]}` or `{hours[1]}C`")
        return CURRENT.parse(written)
    times, over = (number(part) if part else 1.0 for part in rate.groups())
    if not over:
        raise ValueError(f"`{text}` divides by zero; write a rate such as `C/20`")
    return CURRENT.parse(f"{capacity_ah * times / over:.12g} A")


def charge(written: object, capacity_ah: float) -> float:
    """Ampere-hours, from those or from a percentage of the capacity."""
    if _tidy(written).endswith("%"):
        return FRACTION.parse(written) * capacity_ah
    return CHARGE.parse(written)


def time_of_day(written: object) -> float:
    """Seconds after midnight, from `08:00` or `17:30:15`."""
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", _tidy(written))
    if not found:
        raise ValueError(f"expected a time of day from `00:00` to `23:59`, not {shown(written)}")
    return 3600.0 * int(found[1]) + 60 * int(found[2]) + int(found[3] or 0)


def _schema(dimension: Dimension) -> WithJsonSchema:
    kind = ["string", "number"] if dimension is FRACTION else "string"
    return WithJsonSchema({"type": kind, "description": f"{dimension.name}, such as {dimension.example}"})


Volts = Annotated[float, BeforeValidator(VOLTAGE.parse), _schema(VOLTAGE)]
Amps = Annotated[float, BeforeValidator(CURRENT.parse), _schema(CURRENT)]
Seconds = Annotated[float, BeforeValidator(TIME.parse), _schema(TIME)]
Celsius = Annotated[float, BeforeValidator(TEMPERATURE.parse), _schema(TEMPERATURE)]
Kelvins = Annotated[float, BeforeValidator(WARMING.parse), _schema(WARMING)]
Hertz = Annotated[float, BeforeValidator(FREQUENCY.parse), _schema(FREQUENCY)]
AmpHours = Annotated[float, BeforeValidator(CHARGE.parse), _schema(CHARGE)]
Watts = Annotated[float, BeforeValidator(POWER.parse), _schema(POWER)]
Ohms = Annotated[float, BeforeValidator(RESISTANCE.parse), _schema(RESISTANCE)]
Farads = Annotated[float, BeforeValidator(CAPACITANCE.parse), _schema(CAPACITANCE)]
Fraction = Annotated[float, BeforeValidator(FRACTION.parse), _schema(FRACTION)]
VoltsPerKelvin = Annotated[float, BeforeValidator(COMPENSATION.parse), _schema(COMPENSATION)]
VoltsPerSecond = Annotated[float, BeforeValidator(DRIFT.parse), _schema(DRIFT)]
KelvinsPerSecond = Annotated[float, BeforeValidator(WARMING_RATE.parse), _schema(WARMING_RATE)]
AmpsPerVolt = Annotated[float, BeforeValidator(CURRENT_GAIN.parse), _schema(CURRENT_GAIN)]
VoltsPerVolt = Annotated[float, BeforeValidator(VOLTAGE_GAIN.parse), _schema(VOLTAGE_GAIN)]
