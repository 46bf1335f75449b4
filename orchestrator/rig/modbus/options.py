"""A Modbus device's entry in the rig file."""

import os
from dataclasses import dataclass
from typing import Annotated, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from orchestrator.parsing.document import Strict
from orchestrator.parsing.units import Amps, Celsius, Seconds, Volts, VoltsPerKelvin
from orchestrator.rig.readback import Resolution, Settle

FORMS = "rtu:///dev/ttyUSB0?baud=9600&parity=N, tcp://host:502 or rtu+tcp://host:4001"


@dataclass(frozen=True)
class Address:
    scheme: str  # "rtu", "tcp", or "rtu+tcp" for a transparent serial bridge
    place: str  # a serial port or a host
    port: int = 0
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1
    echo: bool = False  # the adapter hands back all that it sends

    def __str__(self) -> str:
        return self.place if self.scheme == "rtu" else f"{self.place}:{self.port}"

    @property
    def wire(self) -> tuple[str, int]:
        """The same for every device on one bus, through whichever symbolic link its port is named."""
        if self.scheme == "rtu":
            return os.path.realpath(self.place), 0
        return "127.0.0.1" if self.place == "localhost" else self.place, self.port

    @property
    def settings(self) -> tuple[str, int, str, int, bool]:
        return self.scheme, self.baud, self.parity, self.stopbits, self.echo

    @property
    def frame_gap_s(self) -> float:
        """The silence between frames on a serial bus: 3.5 characters of 11 bits, and at least 1.75 ms."""
        return max(3.5 * 11 / self.baud, 0.00175) if self.scheme == "rtu" else 0.0


def parse_url(url: str) -> Address:
    """Raises ValueError."""
    wrong = ValueError(f"{url!r} is not a Modbus address; write {FORMS}")
    try:
        parts = urlsplit(url.strip())
        port, host = parts.port, (parts.hostname or "").encode("idna").decode()
    except ValueError:
        raise wrong from None
    if parts.scheme == "rtu":
        path = unquote(parts.netloc + parts.path)
        if not path or not path.isprintable() or "://" in path or (parts.netloc and parts.path):
            raise wrong
        return _serial(path, parts.query)
    if (
        parts.scheme not in ("tcp", "rtu+tcp")
        or not host
        or parts.path.strip("/")
        or parts.query
        or port == 0
    ):
        raise wrong
    return Address(parts.scheme, host, port or 502)


def _serial(path: str, query: str) -> Address:
    settings = {"baud": "9600", "parity": "N", "stopbits": "1", "echo": "0"}
    for key, value in parse_qsl(query, keep_blank_values=True):
        if key.lower() not in settings:
            raise ValueError(f"a serial port has no setting {key!r}; write baud, parity, stopbits or echo")
        settings[key.lower()] = value.upper()
    baud, parity, stopbits, echo = settings.values()
    if not (baud.isdecimal() and len(baud) < 8 and int(baud) >= 300):
        raise ValueError(f"{baud!r} is not a baud rate; write one such as 9600")
    if parity not in ("N", "E", "O") or stopbits not in ("1", "2"):
        raise ValueError("write parity as N, E or O, and stopbits as 1 or 2")
    if echo not in ("0", "1"):
        raise ValueError("write echo as 1 if the adapter hands back what it sends, or else as 0")
    return Address("rtu", path, 0, int(baud), parity, int(stopbits), echo == "1")


def _rising(span: list[float]) -> list[float]:
    if len(span) != 2 or span[0] >= span[1]:
        raise ValueError("write the lowest value and then the highest, in square brackets")
    return span


Span = Annotated[list[float], AfterValidator(_rising)]
TemperatureSpan = Annotated[list[Celsius], AfterValidator(_rising)]


class Connection(Strict):
    url: str
    unit: int = Field(1, ge=0, le=255)
    timeout: Seconds = 1.0

    @field_validator("url")
    @classmethod
    def _readable(cls, url: str) -> str:
        parse_url(url)
        return url

    @field_validator("timeout")
    @classmethod
    def _bounded(cls, timeout: float) -> float:
        if not 0.01 <= timeout <= 10:
            raise ValueError("write a timeout from 10 ms to 10 s")
        return timeout

    @model_validator(mode="after")
    def _addressable(self) -> Self:
        if self.unit > 247 and self.address.scheme != "tcp":
            raise ValueError("on a serial bus, write a `unit` from 1 to 247")
        return self

    @property
    def address(self) -> Address:
        return parse_url(self.url)


class FixedLoad(Strict):
    """The rating of a source that the cycler can only switch on and off."""

    current: Amps

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if self.current <= 0:
            raise ValueError("write the current as a magnitude above zero")
        return self


class FixedCharger(FixedLoad):
    voltage: Volts  # at 20 °C
    compensation: VoltsPerKelvin = 0.0


class ModbusOptions(Strict):
    profile: str
    modbus: Connection
    bulk_charger: FixedCharger | None = None
    external_load: FixedLoad | None = None
    thermostat: Celsius | None = None  # of a chamber on this device's mains relay
    range: TemperatureSpan | None = None  # of this chamber, in place of the profile's
    resolution: Resolution | None = None
    settle: Settle | None = None
    watchdog: Seconds | None = Field(None, gt=0)  # its timeout
