"""A register map: what each register of a device means, and which of them make up its supplies."""

import math
import struct
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from orchestrator.parsing.document import Strict
from orchestrator.parsing.units import Amps, Seconds, Volts
from orchestrator.rig.modbus.options import Span, TemperatureSpan
from orchestrator.rig.protocols import WATCHDOG_S, Inputs
from orchestrator.rig.readback import Resolution, Settle

Table = Literal["holding", "input", "coil", "discrete"]
Settings = Mapping[str, float]  # register name to value, written in this order

# The registers whose names have a meaning, with the field of `DeviceReading` that each fills.
SENSORS = {
    "voltage": "voltage_v",
    "current": "current_a",
    "battery_temperature": "battery_degc",
    "chamber_temperature": "chamber_degc",
}
FLAGS = ("estop", "cut_off")
DEGREES = {"degC": (1.0, 0.0), "degF": (1.8, 32.0), "K": (1.0, 273.15)}  # gain and offset from °C
PHASES = ("idle", "charge", "discharge", "recharge", "done")
_FORMATS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}


def _listed(given: object) -> object:
    return given if isinstance(given, list) else [given]


class Register(Strict):
    """The value is `raw × scale + offset`."""

    address: int = Field(ge=0, le=65535)
    table: Table = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "float32"] = "uint16"
    word_order: Literal["high_first", "low_first"] = "high_first"
    bit: int | None = Field(None, ge=0, le=15)
    invert: bool = False  # of a bit or coil that is 0 when true, as a normally closed contact is
    scale: float = 1.0
    offset: float = 0.0
    valid: Span | None = None  # outside this it reads NaN
    invalid_if: str | None = None  # it reads NaN while that register is not `healthy`
    healthy: int = 0
    negative_if: str | None = None  # the register that holds its sign
    range: str | None = None  # the register that selects what type of sensor this input reads
    decimals: str | None = None  # the register that holds its number of implied decimals
    degrees: str | None = None  # the register that names its temperature unit
    names: dict[int, str] = Field(default_factory=dict)
    alarm: str = ""  # reported while it is not zero
    when: Literal["driving"] | None = Field(None, alias="if")  # it means nothing while the supplies are off
    alone: bool = False  # it needs a request to itself
    optional: bool = False  # a switch that some units lack, and which then reads neither 0 nor 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1e-12 <= abs(self.scale) <= 1e12:
            raise ValueError("the scale is zero or out of all range")
        if self.address + self.width > 65536:
            raise ValueError("its second word would lie past address 65535")
        if self.is_bit and (self.width, self.scale, self.offset) != (1, 1, 0):
            raise ValueError("a single bit takes no 32-bit type, scale or offset")
        if self.bit is not None and self.table in ("coil", "discrete"):
            raise ValueError("a coil or discrete input is one bit already; leave out `bit`")
        if self.invert and not self.is_bit:
            raise ValueError("only a bit can be inverted; give `bit`, or a negative `scale`")
        return self

    @cached_property
    def is_bit(self) -> bool:
        return self.bit is not None or self.table in ("coil", "discrete")

    @cached_property
    def width(self) -> int:
        return 2 if self.type.endswith("32") else 1

    @property
    def writable(self) -> bool:
        return self.table in ("holding", "coil")

    @cached_property
    def needs(self) -> list[str]:
        """The registers that must be read with it."""
        return [name for name in (self.invalid_if, self.negative_if, self.decimals, self.degrees) if name]

    def decode(self, words: Sequence[int]) -> float:
        """The raw number that these words stand for."""
        if self.is_bit:
            return words[0] >> (self.bit or 0) & 1 ^ self.invert
        if self.type == "uint16":
            return words[0]
        ordered = words if self.word_order == "high_first" else words[::-1]
        raw: float = struct.unpack(_FORMATS[self.type], struct.pack(f">{self.width}H", *ordered))[0]
        return raw

    def encode(self, raw: float, others: int = 0) -> list[int]:
        """The words for a raw number; a bit is set among `others`. Raises ValueError if it does not fit."""
        misfit = ValueError(f"{raw:g} does not fit")
        if not math.isfinite(raw) or (self.is_bit and raw not in (0, 1)):
            raise misfit
        if self.is_bit:
            place = self.bit or 0
            return [others & ~(1 << place) | (int(raw) ^ self.invert) << place]
        try:
            packed = struct.pack(_FORMATS[self.type], raw if self.type == "float32" else round(raw))
        except (struct.error, OverflowError):
            raise misfit from None
        words = list(struct.unpack(f">{self.width}H", packed))
        return words if self.word_order == "high_first" else words[::-1]


class Switched(Strict):
    on: dict[str, float] = Field(min_length=1)
    off: dict[str, float] = Field(min_length=1)


class SupplyMap(Switched):
    """A source that is `fixed`, or else has a `current` register and charges if it has a `ceiling` one."""

    fixed: Literal["bulk_charger", "external_load"] | None = None
    max_current: Amps = Field(0.0, ge=0)
    max_voltage: Volts = math.inf
    current: str | None = None  # takes a magnitude
    ceiling: str | None = None
    cutoff: str | None = None
    backstop: str = "nothing"

    @model_validator(mode="after")
    def _rated(self) -> Self:
        if self.fixed and (self.current or self.ceiling):
            raise ValueError("a `fixed` supply has no `current` or `ceiling` to set; keep one or the other")
        if not self.fixed and not (self.current and self.max_current):
            raise ValueError("a supply needs `fixed`, or else `current` and `max_current`")
        return self


class FirmwareMap(Strict):
    cutoff: str
    cycles: str | None = None
    ceiling: str | None = None
    compensation: str | None = None
    cycle_group: dict[str, float] = Field(default_factory=dict)
    capacity_test: dict[str, float] = Field(default_factory=dict)
    capacity_test_with_recharge: dict[str, float] = Field(default_factory=dict)
    off: dict[str, float] = Field(min_length=1)
    backstop: str = "nothing"


class ChamberMap(Switched):
    range: TemperatureSpan | None = None


class HeartbeatMap(Strict):
    """Written at every poll: `value`, or else a counter. Unlike a watchdog, it is not armed or read back."""

    to: str
    timeout: Seconds = Field(gt=0)  # after which the device switches off
    value: float | None = None


class WatchdogMap(Strict):
    """Armed by writing `stop`, the timeout, `settings` and `start`, in that order."""

    timeout: str  # the register for it, scaled to seconds
    shortest: Seconds = Field(0.0, ge=0)
    longest: Seconds = Field(3600.0, gt=0)
    stop: dict[str, float] = Field(default_factory=dict)
    settings: dict[str, float] = Field(default_factory=dict)
    start: dict[str, float] = Field(default_factory=dict)
    armed: dict[str, float] = Field(default_factory=dict)  # what else reads so while it is armed
    feed: str | None = None  # without it, any traffic feeds the watchdog
    feed_value: float | None = None  # without it, `feed` is given a counter
    expired: dict[str, float] = Field(default_factory=dict)  # what reads so after an expiry
    expiries: str | None = None  # or else a register that counts them
    clear: dict[str, float] = Field(default_factory=dict)  # written after an expiry

    def timeout_s(self, chosen_s: float | None) -> float:
        return chosen_s or min(max(WATCHDOG_S, self.shortest), self.longest)


class SensorType(Strict):
    """One way to configure an input: the `code` for its `range` register, and how it then reads."""

    code: int = Field(ge=0, le=65535)
    scale: float = Field(gt=0)
    offset: float = 0.0
    valid: Span | None = None


class RegisterMap(Strict):
    registers: dict[str, Register] = Field(min_length=1, max_length=500)
    current_noise: Amps = Field(0.0, ge=0)
    power_up_current: Amps = Field(0.0, ge=0)  # that it drives by itself when its mains returns
    shunt: bool = False  # its `current` is the battery's, whichever source drives it
    supplies: dict[str, SupplyMap] = Field(default_factory=dict)
    firmware: FirmwareMap | None = None
    chamber: ChamberMap | None = None
    heartbeat: HeartbeatMap | None = None
    watchdog: WatchdogMap | None = None
    identity: dict[str, Annotated[list[int], BeforeValidator(_listed)]] = Field(default_factory=dict)
    setup: dict[str, float] = Field(default_factory=dict)
    sensors: dict[str, SensorType] = Field(default_factory=dict)
    resolution: Resolution = Resolution()
    settle: Settle = 0.0
    write_function: Literal[6, 16] = 6  # for one register
    pause: Seconds = Field(0.0, ge=0, le=1)  # between a reply and the next request
    answers_unit_0: bool = False  # on a serial bus, where 0 is otherwise a broadcast

    def sensor_type(self, name: str) -> SensorType | None:
        """The name may be written in any letter case, with or without spaces."""
        types = {key.replace(" ", "").lower(): each for key, each in self.sensors.items()}
        return types.get(name.replace(" ", "").lower())

    def with_inputs(self, inputs: Inputs) -> Self:
        """This map with each input scaled for its type of sensor, and that type added to `setup`."""
        registers, setup = dict(self.registers), dict(self.setup)
        for name, sensor in inputs.items():
            if (selector := registers[name].range) and (chosen := self.sensor_type(sensor)):
                scaling = {"scale": chosen.scale, "offset": chosen.offset, "valid": chosen.valid}
                registers[name] = registers[name].model_copy(update=scaling)
                setup[selector] = chosen.code
        return self.model_copy(update={"registers": registers, "setup": setup})
