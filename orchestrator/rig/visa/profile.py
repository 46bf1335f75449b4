"""A VISA profile: one model's limits and commands."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, ClassVar, Literal

from pydantic import ConfigDict, Field

from orchestrator.parsing.document import Strict, Where, parse, refuse, suggestion
from orchestrator.parsing.units import Amps, Hertz, Volts, Watts
from orchestrator.rig.visa.commands import ProfileCommand, Template, Words, fields

Commands = Annotated[tuple[ProfileCommand, ...], Field(max_length=100)]
SomeCommands = Annotated[Commands, Field(min_length=1)]
Mistakes = Iterator[tuple[Where, str]]


class VisaProfile(Strict):
    """What every kind has."""

    NUMBERS: ClassVar[dict[str, str]]  # for each list of commands, the numbers that it may send
    READS: ClassVar[dict[str, str]]  # and those that its replies must give

    kind: str
    model: Words = Field(min_length=1)  # the second field of the identity
    identify: Template = "*IDN?"
    errors: Template | None = None  # takes one entry from the error queue
    commands_end: Literal["LF", "CR", "CRLF"] = "LF"
    replies_end: Literal["LF", "CR or LF"] = "LF"
    stray: str | None = None  # a line that may follow a measurement unasked
    setup: Commands = ()

    def sections(self) -> Iterator[tuple[Where, str, Commands]]:
        for name in self.NUMBERS:
            yield (name,), name, getattr(self, name)

    def conditions(self, section: str) -> list[str]:
        return ["serial"]

    def mistakes(self) -> Mistakes:
        if self.stray and not self.errors:
            yield ("stray",), "`stray` needs `errors`, whose reply marks the end of a measurement"
        for where, name, commands in self.sections():
            known, wanted = self.NUMBERS[name].split(), self.READS.get(name, "").split()
            conditions = self.conditions(name)
            for index, command in enumerate(commands):
                place = (*where, index)
                gives = frozenset() if name == "probe" else command.gives  # it only shows them
                for word in (command.needs | gives - {*wanted, "status", "return_volts"}) - {*known}:
                    yield place, f"`{name}` has no number `{{{word}}}`; {suggestion(word, known + wanted)}"
                for word in set(command.when) - set(conditions):
                    yield place, f"`{name}` has no condition `{word}`; {suggestion(word, conditions)}"
                if command.send and name in ("watch", "probe"):
                    yield place, f"`{name}` may only `ask`"
            for word in wanted:
                if not any(word in command.gives for command in _always(commands)):
                    yield where, f"`{name}` needs a `reply` that holds `{{{word}}}`"


def _always(commands: Commands) -> list[ProfileCommand]:
    """Those that apply while driving, whatever the rig file says."""
    return [each for each in commands if {*each.when} <= {"driving"} and "return_channel" not in each.needs]


class Corner(Strict):
    current: Amps = Field(gt=0)
    up_to: Volts = Field(gt=0)


class Resolution(Strict):
    voltage: Volts = Field(default=0.001, gt=0)
    current: Amps = Field(default=0.001, gt=0)


_WIRING = "channel return_channel max_volts"
_RANGES = f"{_WIRING} range_volts range_amps trip_volts"


class SourceProfile(VisaProfile):
    """A supply, a load, or both in one."""

    NUMBERS: ClassVar = {
        "setup": _WIRING,
        "idle": f"{_WIRING} battery_volts",
        "off": _WIRING,
        "start": _RANGES,
        "levels": f"{_RANGES} volts amps",
        "on": _RANGES,
        "measure": _WIRING,
        "watch": _WIRING,
        "alarms": _WIRING,
        "probe": _WIRING,
    }
    READS: ClassVar = {"measure": "volts amps"}

    does: Literal["charge", "discharge", "both"]
    backstop: str
    envelope: tuple[Corner, ...] = Field(min_length=1)
    max_voltage: Volts | None = Field(None, gt=0)
    power: Watts | None = Field(None, gt=0)
    current_ranges: tuple[Amps, ...] = ()
    least_current: Amps = Field(0.0, ge=0)
    resolution: Resolution = Resolution()
    current_noise: Amps = Field(0.01, ge=0)
    fastest_clock: Hertz = Field(1.0, gt=0)
    fastest_tone: Hertz = Field(1.0, gt=0)
    positive: Literal["charge", "discharge"] = "charge"
    channels: tuple[int, ...] = ()
    features: tuple[str, ...] = ()
    open_when_off: bool | str = True  # or the feature that makes it so
    idle: Commands = ()
    off: SomeCommands
    start: Commands = ()
    levels: SomeCommands
    on: Commands = ()
    measure: SomeCommands
    watch: Commands = ()
    alarms: Commands = ()
    probe: Commands = ()

    def conditions(self, section: str) -> list[str]:
        return ["serial", *self.features, *(["idle", "driving"] if section in ("measure", "watch") else [])]

    def mistakes(self) -> Mistakes:
        yield from super().mistakes()
        for word in {"volts", "amps"}.difference(*(fields(each.send or "") for each in _always(self.levels))):
            yield (
                ("levels",),
                f"`levels` must send `{{{word}}}`, or nothing bounds the battery without the PC",
            )
        if not any(command.send for command in _always(self.off)):
            yield ("off",), "`off` must send a command, with no `if`"
        if not (self.errors or any(command.ask for command in _always(self.off))):
            yield ("off",), "nothing verifies `off`; give a command `ask` and `reply`"
        if isinstance(self.open_when_off, str) and self.open_when_off not in self.features:
            yield ("open_when_off",), "write true, false, or one of the `features`"
        if self.open_when_off is not True and not self.idle:
            yield ("open_when_off",), "an output that is not open when off needs `idle` commands"
        for where, _, commands in self.sections():
            if not self.channels and any("channel" in command.needs for command in commands):
                yield where, "`{channel}` needs a list of `channels`"


_SCAN = "output first second"


class DaqProfile(VisaProfile):
    NUMBERS: ClassVar = {
        "setup": _SCAN,
        "off": _SCAN,
        "input": "channel range_volts",
        "sample_rate": f"{_SCAN} rate",
        "points": f"{_SCAN} points",
        "play": f"{_SCAN} rate",
        "start": _SCAN,
    }
    READS: ClassVar = {"sample_rate": "granted", "points": "granted", "play": "granted"}

    backstop: str
    module_current: Amps = Field(gt=0)
    fastest_clock: Hertz = Field(gt=0)
    slowest_rate: Hertz = Field(gt=0)
    most_points: int = Field(gt=0)
    input_ranges: tuple[Annotated[Volts, Field(gt=0)], ...] = Field(min_length=1)
    output_range: Volts = Field(gt=0)
    zero_code: Literal[0, 32768]
    skew: float = Field(ge=0, lt=1)  # of the second input, in sample periods
    off: SomeCommands
    input: SomeCommands
    sample_rate: SomeCommands
    points: SomeCommands
    upload: Template
    play: SomeCommands
    start: SomeCommands
    done: Template
    fetch: Template


class ThermometerProfile(VisaProfile):
    NUMBERS: ClassVar = {"setup": "", "measure": "channel", "sensors": "channel"}
    READS: ClassVar = {"measure": "degc"}

    sensors: dict[str, SomeCommands] = Field(min_length=1)
    measure: SomeCommands

    def sections(self) -> Iterator[tuple[Where, str, Commands]]:
        yield ("setup",), "setup", self.setup
        yield ("measure",), "measure", self.measure
        for name, commands in self.sensors.items():
            yield ("sensors", name), "sensors", commands


KINDS: dict[str, type[VisaProfile]] = {
    "source": SourceProfile,
    "daq": DaqProfile,
    "thermometer": ThermometerProfile,
}


class _Kind(Strict):
    model_config = ConfigDict(extra="ignore")

    kind: Literal["source", "daq", "thermometer"]


@lru_cache(maxsize=32)
def parse_profile(text: str, name: str) -> VisaProfile:
    """Raises BadInput."""
    document = parse(text, name, KINDS[parse(text, name, _Kind).value.kind])
    if problems := [document.problem(*mistake) for mistake in document.value.mistakes()]:
        raise refuse(problems)
    return document.value
