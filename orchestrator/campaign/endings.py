"""The keys that every step shares, and whether a step's end can come about."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from orchestrator.campaign.compile_context import CompileContext, Mistake
from orchestrator.campaign.measured import Result, SavedName
from orchestrator.campaign.value_types import (
    Charge,
    Current,
    Delay,
    Duration,
    Name,
    Positive,
    Rate,
    Temperature,
    TimeOfDay,
    Voltage,
    described,
    listed,
)
from orchestrator.model.program import Condition, Drive, Phase, Quantity, Step
from orchestrator.parsing import units
from orchestrator.parsing.document import Strict

HOLD_OFF_S = 180.0  # a NiMH cell that has stood for long shows a false peak in its first minutes


def _voltage_or_temperature(written: object) -> tuple[float, str]:
    """The value, and the ending of the name of a sensor that reads it."""
    if str(written).strip().lower().endswith(("v", "volt", "volts")):
        return units.VOLTAGE.parse(written), "_v"
    return units.TEMPERATURE.parse(written), "_degc"


Level = Annotated[
    tuple[float, str],
    PlainValidator(_voltage_or_temperature),
    described("a voltage or a temperature"),
]


class SensorEnd(Strict):
    """A level for one of the rig's named sensors."""

    name: Name
    below: Level | None = None
    above: Level | None = None

    @model_validator(mode="after")
    def _has_a_level(self) -> "SensorEnd":
        if not (self.below or self.above):
            raise ValueError("give `above` or `below`, as in `{name: lid, above: 40 degC}`")
        for _, ending in filter(None, (self.below, self.above)):
            if self.name.endswith(("_v", "_degc")) and not self.name.endswith(ending):
                raise ValueError(f"{units.shown(self.name)} does not read in that unit")
        return self

    def conditions(self, held_s: float) -> Iterator[Condition]:
        for above, level in ((False, self.below), (True, self.above)):
            if level:
                value, ending = level
                yield Condition("sensor", above, value, held_s, self.name.removesuffix(ending) + ending)


class Until(Strict):
    """The step ends when any one of these has held for `held`."""

    voltage_below: Voltage | None = None
    voltage_above: Voltage | None = None
    current_below: Current | None = None
    current_above: Current | None = None
    charge: Charge | None = None
    battery_below: Temperature | None = None
    battery_above: Temperature | None = None
    chamber_below: Temperature | None = None
    chamber_above: Temperature | None = None
    dv_dt_below: Annotated[units.VoltsPerSecond, Positive] | None = None
    cell_voltage_below: Voltage | None = None
    cell_voltage_above: Voltage | None = None
    sensor: Annotated[list[SensorEnd], BeforeValidator(listed)] = Field(default=[], max_length=32)
    voltage_drop: Voltage | None = None
    dt_dt_above: Rate | None = None
    time_of_day: TimeOfDay | None = None
    held: Duration = 0.0
    hold_off: Delay = HOLD_OFF_S

    def conditions(self) -> tuple[Condition, ...]:
        levels: list[tuple[Quantity, bool, float | None]] = [
            ("voltage", False, self.voltage_below),
            ("voltage", True, self.voltage_above),
            ("current", False, self.current_below),
            ("current", True, self.current_above),
            ("charge", True, self.charge),
            ("battery", False, self.battery_below),
            ("battery", True, self.battery_above),
            ("chamber", False, self.chamber_below),
            ("chamber", True, self.chamber_above),
            ("dv_dt", False, self.dv_dt_below),
            ("cell_voltage", False, self.cell_voltage_below),
            ("cell_voltage", True, self.cell_voltage_above),
            ("voltage_drop", True, self.voltage_drop),
            ("dt_dt", True, self.dt_dt_above),
            ("time_of_day", True, self.time_of_day),
        ]
        by_kind = [self.condition(kind, above, level) for kind, above, level in levels if level is not None]
        return (*by_kind, *(end for sensor in self.sensor for end in sensor.conditions(self.held)))

    def condition(self, quantity: Quantity, above: bool, level: float) -> Condition:
        held_s = 0.0 if quantity in ("charge", "time_of_day") else self.held
        hold_off_s = self.hold_off if quantity in ("voltage_drop", "dt_dt") else 0.0
        return Condition(quantity, above, level, held_s, hold_off_s=hold_off_s)


class Word(Strict):
    """Anything that may stand in a list of steps."""

    shorthand: ClassVar[str] = ""  # the key that a lone value stands for, as in `rest: 4 h`

    label: Name = ""
    sample_every: Duration | None = None


class StepWord(Word):
    """A word that compiles to one Step."""

    timeout: Duration | None = None
    save: dict[SavedName, Result] = Field(default={}, max_length=16)

    def build(self, context: CompileContext) -> Step:
        raise NotImplementedError


def step(*phases: Phase, until: tuple[Condition, ...] = ()) -> Step:
    """A step whose word, line and shared keys the compiler fills in."""
    return Step("", 0, phases, 0.0, until=until)


def lasting(seconds: float) -> Condition:
    return Condition("time", True, seconds)


class OpenEnded(StepWord):
    """A step that the user ends, with `for` or `until`."""

    for_: Duration | None = Field(None, alias="for")
    until: Until = Until()

    @property
    def ends(self) -> tuple[Condition, ...]:
        return self.until.conditions() + ((lasting(self.for_),) if self.for_ else ())

    def phase(self, context: CompileContext, drive: Drive | None, *anyway: Condition) -> Phase:
        """A phase that ends on the user's conditions, or on those that hold `anyway`."""
        obstacles = [_obstacle(each, drive, context) for each in self.ends]
        if obstacles and all(obstacles):
            raise Mistake(f"this step can never end on `{self.ends[0].name}`: {obstacles[0]}")
        if not self.ends + anyway:
            hint = "; a `timeout` only trips" if self.timeout else ""
            raise Mistake(f"this step can never end; give it `for` or `until`{hint}")
        return Phase(drive, self.ends + anyway)


def _obstacle(end: Condition, drive: Drive | None, context: CompileContext) -> str:
    """What keeps a condition from coming about, if anything does."""
    if end.quantity in ("battery", "chamber"):
        return _temperature_obstacle(end, drive, context.chamber_degc)
    if not drive:
        return "no current flows in a rest; use `for`" if end.quantity in ("current", "charge") else ""
    if end.quantity == "voltage":
        return _voltage_obstacle(end, drive)
    return _current_obstacle(end, drive) if end.quantity == "current" else ""


def _temperature_obstacle(end: Condition, drive: Drive | None, held_degc: float | None) -> str:
    if held_degc is None:
        return ""
    # A current may warm the battery past the chamber's temperature, but nothing cools it under that.
    unreachable = held_degc < end.value and not drive if end.above else held_degc > end.value
    advice = f"the chamber is held at {held_degc:g} degC; change or switch off the chamber first"
    return advice if unreachable else ""


def _voltage_obstacle(end: Condition, drive: Drive) -> str:
    charging = drive.high_a > 0
    if end.above != charging:
        return f"the voltage {'rises; use `voltage_above`' if charging else 'falls; use `voltage_below`'}"
    held_v = drive.ceiling_v if charging else drive.floor_v
    if held_v and (end.value > held_v if charging else end.value < held_v):
        return f"the voltage is held at {held_v:g} V; end on `current_below` or `for`"
    return ""


def _current_obstacle(end: Condition, drive: Drive) -> str:
    most_a = max(drive.high_a, -drive.low_a)
    if end.above and end.value > most_a:
        return f"the current is at most {most_a:g} A; did you mean `current_below`?"
    if not (end.above or drive.ceiling_v or drive.floor_v or drive.shape):
        return "a constant current does not fall; add the `voltage` to hold"
    return ""
