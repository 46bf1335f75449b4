"""A register map: what each register of a device means, and which of them make up its supplies."""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from orchestrator.parsing.document import Strict, Where, parse, refuse, suggestion
from orchestrator.parsing.units import Amps, Seconds, Volts, shown
from orchestrator.rig.modbus.options import ModbusOptions, Span, TemperatureSpan
from orchestrator.rig.protocols import WATCHDOG_S, Inputs
from orchestrator.rig.readback import Resolution, Settle

Table = Literal["holding", "input", "coil", "discrete"]
Mistakes = Iterator[tuple[Where, str]]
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
        return f"there is no input {shown(name)}; {suggestion(name, profile.registers)}"
    if not profile.registers[name].range:
        return (
            f"the input `{name}` has no types of `sensor` to choose from; remove that key" if sensor else ""
        )
    if not profile.sensor_type(sensor):
        return f"the input `{name}` needs a `sensor`, one of {', '.join(profile.sensors)}"
    return ""


def option_mistakes(profile: RegisterMap, options: ModbusOptions, inputs: Inputs) -> Iterator[str]:
    """How a device's entry in the rig file does not suit its map."""
    yield from filter(None, (input_mistake(profile, *each) for each in inputs.items()))
    if options.modbus.unit == 0 and options.modbus.address.scheme != "tcp" and not profile.answers_unit_0:
        yield "on a serial bus, unit 0 is a broadcast to every device; write a `unit` from 1 to 247"
    if watchdog := profile.watchdog:
        seconds, register = watchdog.timeout_s(options.watchdog), profile.registers[watchdog.timeout]
        steps = seconds / register.scale
        if not (watchdog.shortest <= seconds <= watchdog.longest and _fits(register, seconds)):
            yield f"write a `watchdog` from {watchdog.shortest:g} s to {watchdog.longest:g} s"
        elif register.type != "float32" and not math.isclose(steps, round(steps)):
            yield f"write a `watchdog` that is a multiple of {register.scale:g} s"
    elif options.watchdog:
        yield f"the profile {shown(options.profile)} has no `watchdog` section; remove `watchdog`"


def _mistakes(profile: RegisterMap) -> Mistakes:
    for name, register in profile.registers.items():
        for mistake in _register_mistakes(profile, name, register):
            yield ("registers", name), mistake
    yield from _reference_mistakes(profile)
    yield from _section_mistakes(profile)


def _register_mistakes(profile: RegisterMap, name: str, register: Register) -> Iterator[str]:
    registers = profile.registers
    # A misspelt `estop` would otherwise be an emergency stop that nothing watches.
    letters = "".join(filter(str.isalnum, name.lower()))
    for known in (*SENSORS, *FLAGS, "setpoint", "phase"):
        if known not in registers and letters == known.replace("_", ""):
            yield f"write `{known}` for `{name}`"
    for other in register.needs:
        if other not in registers:
            yield f"there is no register `{other}`; {suggestion(other, registers)}"
        elif registers[other].needs:
            yield f"`{other}` must be a plain register, which names no other"
    units = registers.get(register.degrees or "")
    if units and not (units.names and set(units.names.values()) <= set(DEGREES)):
        yield f"`{register.degrees}` needs `names` from {', '.join(DEGREES)}"
    if register.range and not profile.sensors:
        yield "`range` needs a section `sensors` that lists the types of sensor"
    if register.when and not (name == "voltage" or register.alarm):
        yield "`if` is only for `voltage`, or for a register with an `alarm`"


def _reference_mistakes(profile: RegisterMap) -> Mistakes:
    registers = profile.registers
    written = list(_written(profile))
    for where, name, value in (*written, *_only_read(profile)):
        if name not in registers:
            yield where, f"there is no register `{name}`; {suggestion(name, registers)}"
        elif value is not None and not _fits(registers[name], value):
            yield where, f"{value:g} does not fit in `{name}`"
    for where, name, _ in written:
        if name in registers and not registers[name].writable:
            yield where, f"`{name}` is in the {registers[name].table} table, which cannot be written"


def _section_mistakes(profile: RegisterMap) -> Mistakes:
    registers = profile.registers
    switches = {("supplies", name): each for name, each in profile.supplies.items()}
    for where, each in [*switches.items(), (("chamber",), profile.chamber)]:
        if each and all(name in registers and each.off.get(name, x) == x for name, x in each.on.items()):
            yield where, "`off` must give another value to a register that `on` sets"
        if each and (both := sorted(profile.setup.keys() & each.off.keys())):
            yield (
                ("setup", both[0]),
                f"`{both[0]}` is switched off elsewhere in this map; remove it from `setup`",
            )
    if (profile.supplies or "current" in registers) and not profile.current_noise:
        yield ("supplies",), "give `current_noise`: the most that a current of zero may read"
    if profile.supplies and "current" not in registers:
        yield ("supplies",), "a device with supplies needs a register named `current` that measures them"
    phases = set(registers["phase"].names.values()) if "phase" in registers else set()
    if profile.firmware and not {"idle", "done"} <= phases <= set(PHASES):
        yield ("firmware",), f"this needs a register `phase` with `names` from {', '.join(PHASES)}"
    if profile.watchdog and profile.heartbeat:
        yield ("heartbeat",), "`watchdog` replaces `heartbeat`; give its register as the watchdog's `feed`"
    if (
        profile.watchdog
        and profile.watchdog.start
        and not (profile.watchdog.armed or profile.watchdog.settings)
    ):
        yield ("watchdog", "start"), "nothing verifies `start`; give `armed`, or move it to `settings`"


def _fits(register: Register, value: float) -> bool:
    try:
        register.encode((value - register.offset) / register.scale)
    except ValueError:
        return False
    return True


_References = Iterator[tuple[Where, str, float | None]]  # a register, and its value if the map fixes that
_NAME_A_REGISTER = ("current", "ceiling", "cutoff", "cycles", "compensation", "timeout", "feed")
_ONLY_READ = ("armed", "expired")


def _written(profile: RegisterMap) -> _References:
    parts: dict[tuple[str, ...], Strict | None] = {("supplies", k): v for k, v in profile.supplies.items()}
    parts |= {("firmware",): profile.firmware, ("chamber",): profile.chamber, ("watchdog",): profile.watchdog}
    for where, part in parts.items():
        for key, entry in part or ():
            if isinstance(entry, dict) and key not in _ONLY_READ:
                yield from (((*where, key, name), name, value) for name, value in entry.items())
            elif entry is not None and key in _NAME_A_REGISTER:
                yield (*where, key), entry, None
    yield from ((("setup", name), name, value) for name, value in profile.setup.items())
    yield from (
        (("registers", name), each.range, None) for name, each in profile.registers.items() if each.range
    )
    if profile.heartbeat:
        yield ("heartbeat", "to"), profile.heartbeat.to, profile.heartbeat.value
    if "setpoint" in profile.registers:
        yield ("registers", "setpoint"), "setpoint", None


def _only_read(profile: RegisterMap) -> _References:
    yield from ((("identity", name), name, None) for name in profile.identity)
    if watchdog := profile.watchdog:
        for key in _ONLY_READ:
            yield from ((("watchdog", key, name), name, x) for name, x in getattr(watchdog, key).items())
        if watchdog.expiries:
            yield ("watchdog", "expiries"), watchdog.expiries, None
