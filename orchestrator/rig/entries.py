"""The keys of a rig file. A device's own keys are in `modbus/options.py` and `visa/options.py`."""

import datetime
import re
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from orchestrator.model.signals import Sensor, SensorKind
from orchestrator.parsing.document import Strict, fold
from orchestrator.parsing.units import CURRENT, VOLTAGE, WARMING, Ohms, Seconds, shown
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.visa.options import VisaOptions

DeviceOptions = ModbusOptions | VisaOptions

# A channel's main readings: the word in a rig file, and the field of a reading.
MAIN_FIELDS: dict[SensorKind, str] = {
    "voltage": "voltage_v",
    "battery_temperature": "battery_degc",
    "chamber_temperature": "chamber_degc",
}
CALIBRATED_FIELDS: dict[str, str] = {"current": "current_a", **{str(k): x for k, x in MAIN_FIELDS.items()}}


def device_options(entry: Any) -> DeviceOptions:
    """Raises ValueError."""
    buses = {fold(key) for key in entry} & {"modbus", "visa"} if isinstance(entry, dict) else set()
    if len(buses) != 1:
        raise ValueError("a device needs a `profile`, and either `modbus: {url: ...}` or `visa: ...`")
    return (ModbusOptions if "modbus" in buses else VisaOptions).model_validate(entry)


def _name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):  # it becomes a level of an MQTT topic
        raise ValueError(f"{shown(name)} cannot be a name; use up to 64 letters, digits, `_`, `-` and `.`")
    return name


def _sensor_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):  # it becomes the name of a column
        raise ValueError(
            f"{shown(name)} cannot name a sensor; use up to 40 letters, digits and `_`, a letter first"
        )
    return name


class Offset(NamedTuple):
    value: float
    unit: str  # as the name of a reading ends: "v", "a" or "degc"


def _offset(written: object) -> Offset:
    for unit, dimension in (("v", VOLTAGE), ("a", CURRENT), ("degc", WARMING)):
        with suppress(ValueError):
            return Offset(dimension.parse(written), unit)
    raise ValueError(f"{shown(written)} is not an offset; write one such as `3 mV`, `-4 mA` or `0.2 K`")


def _gain(gain: float) -> float:
    if not 1e-3 <= abs(gain) <= 1e3:
        raise ValueError("write a factor from 0.001 to 1000, or its negative for a reversed sensor")
    return gain


def _date(written: object) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(written))
    except ValueError:
        raise ValueError(f"{shown(written)} is not a date; write year-month-day, as in 2026-03-01") from None


Name = Annotated[str, AfterValidator(_name)]


class Calibration(Strict):
    """The true value is `gain × reading + offset`."""

    gain: Annotated[float, AfterValidator(_gain)] = 1.0
    offset: Annotated[Offset | None, PlainValidator(_offset)] = None
    date: Annotated[datetime.date | None, PlainValidator(_date)] = None

    def corrected(self, reading: float) -> float:
        return self.gain * reading + (self.offset.value if self.offset else 0.0)

    def unit_mistake(self, name: str) -> str:
        """Why it cannot be that of the reading with this name, which ends in its unit, or ""."""
        unit = name.rpartition("_")[2]
        example = {"v": "3 mV", "a": "-4 mA", "degc": "0.2 K"}[unit]
        is_wrong = self.offset and self.offset.unit != unit
        return f"this offset has the wrong unit; write one such as `{example}`" if is_wrong else ""


class Relay(Strict):
    """A register of a Modbus device that closes a contact when it is 1."""

    device: str
    relay: str


class PermitEntry(Relay):
    """The relay that holds a contactor in series with all of a channel's sources and its heater."""

    feedback: str | None = None  # the register that is 1 while the contactor's auxiliary contact is closed


class SensorEntry(Calibration):
    """One input of a device that may serve several channels."""

    device: str
    input: str
    measures: SensorKind
    sensor: str = ""  # its type or range, if the device must be told

    def named(self, name: str) -> Sensor:
        """One that is named after what it measures is the channel's main one."""
        if name == self.measures and self.measures in MAIN_FIELDS:
            return Sensor(MAIN_FIELDS[self.measures], self.measures)
        ending = "_v" if self.measures.endswith("voltage") else "_degc"
        return Sensor(name.removesuffix(ending) + ending, self.measures)


def _with_main_kinds(sensors: Any) -> Any:
    """A main sensor's name says what it measures."""
    if not isinstance(sensors, dict):
        return sensors
    filled = dict(sensors)
    for name, entry in sensors.items():
        if name in MAIN_FIELDS and isinstance(entry, dict) and "measures" not in map(fold, entry):
            filled[name] = entry | {"measures": name}
    return filled


SensorName = Annotated[str, AfterValidator(_sensor_name)]


class ChannelEntry(Strict):
    name: Name
    devices: list[str] = Field(min_length=1)
    relays: dict[str, Relay] = Field(default_factory=dict)  # by the name of the source
    permit: PermitEntry | None = None
    sensors: Annotated[dict[SensorName, SensorEntry], BeforeValidator(_with_main_kinds)] = Field(
        default_factory=dict
    )
    ignore: list[str] = Field(default_factory=list)  # readings of its devices whose sensors are not wired
    lead_resistance: dict[str, Annotated[Ohms, Field(ge=0, le=100)]] = Field(default_factory=dict)


class RigEntries(Strict):
    station: Name
    poll_every: Seconds = Field(1.0, ge=0.001, le=60)
    speed: float = Field(1.0, gt=0)
    reconnect_within: Seconds = Field(60.0, ge=0)
    devices: dict[Name, Annotated[DeviceOptions, PlainValidator(device_options)]] = Field(
        min_length=1, max_length=256
    )
    channels: list[ChannelEntry] = Field(min_length=1, max_length=256)
    calibration: dict[str, dict[str, Calibration]] = Field(default_factory=dict)  # by device, then reading
