"""The keys that every step shares, and whether a step's end can come about."""

from collections.abc import Iterator
from typing import Annotated, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from orchestrator.campaign.context import CompileContext, Mistake
from orchestrator.campaign.quantities import (
    Charge,
    Current,
    Duration,
    Name,
    Positive,
    Temperature,
    Voltage,
    listed,
)
from orchestrator.model.program import Condition, Drive, Phase, Quantity, Step
from orchestrator.parsing import units
from orchestrator.parsing.document import Strict


def _voltage_or_temperature(written: object) -> tuple[float, str]:
    """The value, and the ending of the name of a sensor that reads it."""
    if str(written).strip().lower().endswith(("v", "volt", "volts")):
        return units.VOLTAGE.parse(written), "_v"
    return units.TEMPERATURE.parse(written), "_degc"


Level = Annotated[
    tuple[float, str],
    PlainValidator(_voltage_or_temperature),
    WithJsonSchema({"type": "string", "description": "a voltage or a temperature"}),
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
    held: Duration = 0.0

    def conditions(self) -> tuple[Condition, ...]:
        table: list[tuple[Quantity, float | None, float | None]] = [
            ("voltage", self.voltage_below, self.voltage_above),
            ("current", self.current_below, self.current_above),
            ("charge", None, self.charge),
            ("battery", self.battery_below, self.battery_above),
            ("chamber", self.chamber_below, self.chamber_above),
            ("dv_dt", self.dv_dt_below, None),
            ("cell_voltage", self.cell_voltage_below, self.cell_voltage_above),
        ]
        by_kind = tuple(
            Condition(quantity, above, value, 0.0 if quantity == "charge" else self.held)
            for quantity, low, high in table
            for above, value in ((False, low), (True, high))
            if value is not None
        )
        return by_kind + tuple(end for sensor in self.sensor for end in sensor.conditions(self.held))


class Word(Strict):
    """Anything that may stand in a list of steps."""

    shorthand: ClassVar[str] = ""  # the key that a lone value stands for, as in `rest: 4 h`

    label: Name = ""
    sample_every: Duration | None = None


class StepWord(Word):
    """A word that compiles to one Step."""

    timeout: Duration | None = None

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
        held = context.chamber_degc
        if held is not None and (held < end.value and not drive if end.above else held > end.value):
            return f"the chamber is held at {held:g} degC; change or switch off the chamber first"
        return ""
    if not drive:
        return "no current flows in a rest; use `for`" if end.quantity in ("current", "charge") else ""
    charging = drive.high_a > 0
    if end.quantity == "voltage" and end.above != charging:
        return f"the voltage {'rises; use `voltage_above`' if charging else 'falls; use `voltage_below`'}"
    held_v = drive.ceiling_v if charging else drive.floor_v
    if end.quantity == "voltage" and held_v and (end.value > held_v if charging else end.value < held_v):
        return f"the voltage is held at {held_v:g} V; end on `current_below` or `for`"
    if end.name == "current_above" and end.value > (most_a := max(drive.high_a, -drive.low_a)):
        return f"the current is at most {most_a:g} A; did you mean `current_below`?"
    if end.name == "current_below" and not held_v and not drive.shape:
        return "a constant current does not fall; add the `voltage` to hold"
    return ""
