"""A register map: what each register of a device means, and which of them make up its supplies."""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Literal, Self

from pydantic import Field, model_validator

from orchestrator.parsing.document import Strict, Where, parse, refuse, suggestion
from orchestrator.parsing.units import Amps, Seconds, Volts
from orchestrator.rig.modbus.options import Span, TemperatureSpan

Table = Literal["holding", "input", "coil", "discrete"]
Settings = Mapping[str, float]  # register name to value, written in this order

# The registers whose names have a meaning, with the field of `Measured` that each fills.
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
    invalid_if: str | None = None  # it reads NaN while that register is not zero
    decimals: str | None = None  # the register that holds its number of implied decimals
    degrees: str | None = None  # the register that names its temperature unit
    names: dict[int, str] = Field(default_factory=dict)
    alarm: str = ""  # reported while it is not zero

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

    @property
    def needs(self) -> list[str]:
        """The registers that must be read with it."""
        return [name for name in (self.invalid_if, self.decimals, self.degrees) if name]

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


class Heartbeat(Strict):
    """Written at every poll: `value`, or else a counter."""

    to: str
    timeout: Seconds = Field(gt=0)  # after which the device switches off
    value: float | None = None


class RegisterMap(Strict):
    registers: dict[str, Register] = Field(min_length=1, max_length=500)
    current_noise: Amps = Field(0.0, ge=0)
    power_up_current: Amps = Field(0.0, ge=0)  # that it drives by itself when its mains returns
    shunt: bool = False  # its `current` is the battery's, whichever source drives it
    supplies: dict[str, SupplyMap] = Field(default_factory=dict)
    firmware: FirmwareMap | None = None
    chamber: ChamberMap | None = None
    heartbeat: Heartbeat | None = None


@lru_cache(maxsize=32)  # a rig often has several devices of one kind
def parse_map(text: str, name: str) -> RegisterMap:
    """Raises BadInput."""
    document = parse(text, name, RegisterMap)
    if problems := [document.problem(*mistake) for mistake in _mistakes(document.value)]:
        raise refuse(problems)
    return document.value


def input_mistake(profile: RegisterMap, name: str, sensor: str) -> str:
    """Why a sensor of this type cannot be wired to this input, or "" if it can."""
    if name not in profile.registers:
        return f"there is no input `{name}`; {suggestion(name, profile.registers)}"
    return ""


def _mistakes(profile: RegisterMap) -> Iterator[tuple[Where, str]]:
    registers = profile.registers
    where: Where
    for name, register in registers.items():
        where = ("registers", name)
        # A misspelt `estop` would otherwise be an emergency stop that nothing watches.
        for known in (*SENSORS, *FLAGS, "setpoint", "phase"):
            if known not in registers and "".join(filter(str.isalnum, name.lower())) == known.replace(
                "_", ""
            ):
                yield where, f"write `{known}` for `{name}`"
        for other in register.needs:
            if other not in registers:
                yield where, f"there is no register `{other}`; {suggestion(other, registers)}"
            elif registers[other].needs:
                yield where, f"`{other}` must be a plain register, which names no other"
        units = registers.get(register.degrees or "")
        if units and not (units.names and set(units.names.values()) <= set(DEGREES)):
            yield where, f"`{register.degrees}` needs `names` from {', '.join(DEGREES)}"
    for where, name, value in _written(profile):
        if name not in registers:
            yield where, f"there is no register `{name}`; {suggestion(name, registers)}"
        elif not (register := registers[name]).writable:
            yield where, f"`{name}` is in the {register.table} table, which cannot be written"
        elif value is not None:
            try:
                register.encode((value - register.offset) / register.scale)
            except ValueError:
                yield where, f"{value:g} does not fit in `{name}`"
    switches = {("supplies", name): each for name, each in profile.supplies.items()}
    for where, each in [*switches.items(), (("chamber",), profile.chamber)]:
        if each and all(name in registers and each.off.get(name, x) == x for name, x in each.on.items()):
            yield where, "`off` must give another value to a register that `on` sets"
    if (profile.supplies or "current" in registers) and not profile.current_noise:
        yield ("supplies",), "give `current_noise`: the most that a current of zero may read"
    if profile.supplies and "current" not in registers:
        yield ("supplies",), "a device with supplies needs a register named `current` that measures them"
    phases = set(registers["phase"].names.values()) if "phase" in registers else set()
    if profile.firmware and not {"idle", "done"} <= phases <= set(PHASES):
        yield ("firmware",), f"this needs a register `phase` with `names` from {', '.join(PHASES)}"


def _written(profile: RegisterMap) -> Iterator[tuple[Where, str, float | None]]:
    """Every register that the profile says to write, with the value if that is fixed."""
    parts: dict[tuple[str, ...], Strict | None] = {("supplies", k): v for k, v in profile.supplies.items()}
    parts |= {("firmware",): profile.firmware, ("chamber",): profile.chamber}
    for where, part in parts.items():
        for key, entry in part or ():
            if isinstance(entry, dict):
                yield from (((*where, key, name), name, value) for name, value in entry.items())
            elif entry is not None and key in ("current", "ceiling", "cutoff", "cycles", "compensation"):
                yield (*where, key), entry, None
    if profile.heartbeat:
        yield ("heartbeat", "to"), profile.heartbeat.to, profile.heartbeat.value
    if "setpoint" in profile.registers:
        yield ("registers", "setpoint"), "setpoint", None
