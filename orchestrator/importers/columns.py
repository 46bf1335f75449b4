"""What a column's heading says: which quantity it holds, and in which unit."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Quantity:
    names: str  # whole headings without their unit, best first
    words: str  # a pattern that marks it within a longer heading
    units: dict[str, float]  # the first is taken when the file states none


def _prefixed(*spellings: str, prefixes: str) -> dict[str, float]:
    factors = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "μ": 1e-6, "k": 1e3, "M": 1e6}
    return {prefix + unit: factors[prefix] for prefix in ["", *prefixes.split()] for unit in spellings}


_OHMS = _prefixed("ohm", "ohms", "Ω", prefixes="m milli u μ k M")
_AMPERE_HOURS = _prefixed("Ah", "A.h", "A·h", "Ahr", prefixes="m u μ")
_CLOCKS = "timestamp datetime dateandtime unixtime dpttime absolutetime realtime systemtime systime date"
_STEP_TIME = re.compile("step|relative|segment", re.IGNORECASE)
QUANTITIES = {
    "time": Quantity(
        "elapsed elapsedtime testtime totaltime cumulativetime runtime progtime programtime test time t"
        f" seconds secs hours minutes {_CLOCKS}",
        "time|elapsed",
        _prefixed("s", "sec", "secs", "second", "seconds", prefixes="m milli u μ")
        | dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0)
        | dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0)
        | dict.fromkeys(["d", "day", "days"], 86400.0),
    ),
    "voltage": Quantity(
        "voltage volts volt batteryvoltage cellvoltage voltagemeasured ecell ewe vf v u"
        " vbat vbatt vol potential",
        "volt",
        _prefixed("V", "volt", "volts", prefixes="m milli u μ"),
    ),
    "current": Quantity(
        "current amps batterycurrent cellcurrent currentmeasured cur curr i im ibat ibatt",
        "current",
        _prefixed("A", "amp", "amps", "ampere", "amperes", prefixes="m milli u μ k"),
    ),
    "temperature": Quantity(
        "battery batterytemperature celltemperature surfacetemperature temperaturet1 surfacetemperaturet1"
        " temperature temp temperaturemeasured ambienttemperature",
        "temp",
        dict.fromkeys(["degC", "°C", "C", "celsius", "K", "kelvin", "degF", "°F", "F"], 1.0),
    ),
    "state": Quantity("state md status steptype mode stepname stepstate workmode command", "", {}),
    "cell": Quantity("cell battery cellid batteryid cellname serial seriesidx", "", {}),
    "clock": Quantity(_CLOCKS, "", {}),
    "frequency": Quantity("frequency freq f", "freq", _prefixed("Hz", "hertz", prefixes="m u μ k M")),
    "real": Quantity("real zreal realz rez zre re z' z'a zr realimpedance", "real", _OHMS),
    "imag": Quantity("imag zimag imagz imz zim im z'' z''b zi imaginary imaginaryimpedance", "imag", _OHMS),
    "magnitude": Quantity(
        "magnitude zmod |z| mag zmag modulus absz absoluteimpedance z impedance", "magn", _OHMS
    ),
    "phase": Quantity(
        "phase phasez zphz zphase phaseangle angle phi theta",
        "phase",
        dict.fromkeys(["deg", "°", "degree", "degrees"], math.pi / 180)
        | dict.fromkeys(["rad", "radian", "radians"], 1.0),
    ),
    "sweep": Quantity("step stepcount sweep spectrum cyclenumber cycle cyclecount", "", {}),
    "cycle": Quantity("cycle cycles cyclenumber cycleindex cyclecount cycleno cyc n group", "cycle", {}),
    "capacity": Quantity(
        "dischargecapacity dischargingcapacity cycledischargingcapacity capacity"
        " discharge qdischarge dchgcap qd q cap",
        "capacity",
        _AMPERE_HOURS,
    ),
    # An instrument's own count of charge: one column for both directions, or one for each.
    "counter": Quantity("amphr capacity cap ah ahaccu ahstep netcapacity qqo", "", _AMPERE_HOURS),
    "charge_counter": Quantity(
        "chargecapacity chargingcapacity stepchargingcapacity chgcap capacitancechg qcharge",
        "",
        _AMPERE_HOURS,
    ),
    "discharge_counter": Quantity(
        "dischargecapacity dischargingcapacity stepdischargingcapacity dchgcap capacitancedchg qdischarge",
        "",
        _AMPERE_HOURS,
    ),
}
_ZERO_DEGC = {"k": (1.0, -273.15), "kelvin": (1.0, -273.15)} | dict.fromkeys(
    ["degf", "°f", "f"], (5 / 9, -160 / 9)
)
_NEGATED = re.compile(r"^(-|minus|neg(ative)?)[\s_]*", re.IGNORECASE)
_BRACKETED = re.compile(r"(.+?)[(\[{]([^()\[\]{}]*)[)\]}]|(.+)/([^/]*)")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_]in)?[\s_,.-]([^\s_,.-]+)")
LONGEST_HEADING = 80


@dataclass(frozen=True, order=True)
class Heading:
    rank: int  # lower is a surer match
    unit: str
    negated: bool


def plain(text: str) -> str:
    """Text without the typography that word processors and spreadsheets add."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    return text.translate(_TYPOGRAPHY).strip()


_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "’": "'", "′": "'", "”": "''", "\u200b": "", "\ufeff": ""}
)


def _key(name: str) -> str:
    return re.sub(r"[^\w'|]|_", "", name.replace('"', "''")).casefold()


def conversion(quantity: str, unit: str) -> tuple[float, float] | None:
    """Factor and offset to SI, Ah or °C. Case is ignored, except where it tells milli from mega."""
    units, unit = QUANTITIES[quantity].units, re.sub(r"[\s()\[\]]", "", plain(unit))
    factors = {factor for name, factor in units.items() if name.casefold() == unit.casefold()}
    if len(factors) > 1 and not unit.isupper() and unit != "mhz":
        factors = {1e6 if unit[0] == "M" else 1e-3}
    if len(factors) != 1:
        return None
    return _ZERO_DEGC.get(unit.casefold(), (factors.pop(), 0.0))


def split_unit(quantity: str, heading: str) -> tuple[str, str]:
    """A heading as its name and its unit. Only brackets or a slash can mark a unit that we do not know."""
    if match := _BRACKETED.fullmatch(heading):
        return (match[1], match[2].strip()) if match[1] else (match[3], match[4].strip())
    match = _LAST_WORD.fullmatch(heading)
    if match and _is_unit(quantity, match[2]):
        return match[1], match[2]
    return heading, heading if len(heading) > 2 and _is_unit(quantity, heading) else ""


def _is_unit(quantity: str, word: str) -> bool:
    return word.casefold() in map(str.casefold, QUANTITIES[quantity].units)


@lru_cache(4096)
def recognise(quantity: str, heading: str) -> Heading | None:
    """How well a heading names the quantity: by a known name, by a word in it, or by its unit alone."""
    if len(heading) > LONGEST_HEADING:
        return None
    known = QUANTITIES[quantity]
    heading, negated = _NEGATED.subn("", plain(heading))
    names = known.names.split()
    name, unit = split_unit(quantity, heading)
    if _key(heading) in names and not _is_unit(quantity, unit):  # Re(Z) and Z'(a) hold no unit
        name, unit = heading, ""
    if _key(name) in names:
        return Heading(names.index(_key(name)), unit, bool(negated))
    if quantity == "time" and _STEP_TIME.search(name) and "time" in name.casefold():
        return Heading(103, unit, bool(negated))  # it restarts at each step, so any other time is better
    if known.words and re.search(known.words, name, re.IGNORECASE):
        return Heading(100 if _is_unit(quantity, unit) else 101, unit, bool(negated))
    if quantity in ("time", "voltage", "current", "frequency") and _is_unit(quantity, unit):
        return Heading(102, unit, bool(negated))
    return None
