"""A VISA profile: one model's limits and commands."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, ClassVar, Literal

from pydantic import ConfigDict, Field

from orchestrator.parsing.document import Mistakes, Strict, Where, parse, refuse, suggestion
from orchestrator.parsing.units import Amps, Hertz, Seconds, Volts, Watts
from orchestrator.rig.protocols import WATCHDOG_S
from orchestrator.rig.readback import Resolution, Settle
from orchestrator.rig.visa.commands import ProfileCommand, Replies, Template, Words, fields

Commands = Annotated[tuple[ProfileCommand, ...], Field(max_length=100)]
SomeCommands = Annotated[Commands, Field(min_length=1)]


class VisaProfile(Strict):
    """What every kind has."""

    NUMBERS: ClassVar[dict[str, str]]  # for each list of commands, the numbers that it may send
    READS: ClassVar[dict[str, str]]  # and those that its replies must give

    kind: str
    model: Words = Field(min_length=1)  # the second field of the identity
    identify: Template = "*IDN?"
    identity: Replies = ()  # the whole reply, for one that is not maker, model and serial number
    errors: Template | None = None  # takes one entry from the error queue
    commands_end: Literal["LF", "CR", "CRLF"] = "LF"
    replies_end: Literal["LF", "CR or LF"] = "LF"
    stray: str | None = None  # a line that may follow a measurement unasked
    pause: Seconds = Field(0.0, ge=0, le=1)  # between messages
    settle: Settle = 0.0
    setup: Commands = ()

    def sections(self) -> Iterator[tuple[Where, str, Commands]]:
        for name in self.NUMBERS:
            if name in type(self).model_fields:
                yield (name,), name, getattr(self, name)

    def conditions(self, section: str) -> list[str]:
        return ["serial"]

    def mistakes(self) -> Mistakes:
        if self.stray and not self.errors:
            yield ("stray",), "`stray` needs `errors`, whose reply marks the end of a measurement"
        for where, name, commands in self.sections():
            for index, command in enumerate(commands):
                yield from (((*where, index), text) for text in self._command_mistakes(name, command))
            for word in self.READS.get(name, "").split():
                if not any(word in command.gives for command in _always(commands)):
                    yield where, f"`{name}` needs a `reply` that holds `{{{word}}}`"

    def _command_mistakes(self, section: str, command: ProfileCommand) -> Iterator[str]:
        known, wanted = self.NUMBERS[section].split(), self.READS.get(section, "").split()
        conditions = self.conditions(section)
        gives = frozenset() if section == "probe" else command.gives  # it only shows them
        for word in (command.needs | gives - {*wanted, "status", "return_volts"}) - {*known}:
            yield f"`{section}` has no number `{{{word}}}`; {suggestion(word, known + wanted)}"
        for word in {*command.when, *command.unless} - set(conditions):
            yield f"`{section}` has no condition `{word}`; {suggestion(word, conditions)}"
        if command.send and section in ("watch", "probe", "cut_off", "expired"):
            yield f"`{section}` may only `ask`"


def _always(commands: Commands) -> list[ProfileCommand]:
    """Those that apply while driving, whatever the rig file says."""
    return [
        each
        for each in commands
        if {*each.when} <= {"driving"} and {*each.unless} <= {"idle"} and "return_channel" not in each.needs
    ]


class Corner(Strict):
    current: Amps = Field(gt=0)
    up_to: Volts = Field(gt=0)


class WatchdogCommands(Strict):
    arm: SomeCommands
    feed: Commands = ()  # without these, any traffic feeds it
    expired: Commands = ()  # it has expired when every one of these gets a wrong reply
    shortest: Seconds = Field(1.0, gt=0)
    longest: Seconds = Field(3600.0, gt=0)

    def timeout_s(self, chosen_s: float | None) -> float:
        return chosen_s or min(max(WATCHDOG_S, self.shortest), self.longest)


_WIRING = "channel return_channel max_volts"
_RANGES = f"{_WIRING} range_volts range_amps trip_volts"
_LEVELS = {  # the ways to send each
    "volts": ({"volts"}, {"ceiling_volts", "cutoff_volts"}),
    "amps": ({"amps"}, {"signed_amps"}, {"charge_amps", "discharge_amps"}),
}


class SourceProfile(VisaProfile):
    """A supply, a load, or both in one."""

    NUMBERS: ClassVar = {
        "setup": _WIRING,
        "idle": f"{_WIRING} battery_volts",
        "off": _WIRING,
        "start": _RANGES,
        "levels": f"{_RANGES} volts ceiling_volts cutoff_volts amps signed_amps charge_amps discharge_amps",
        "on": _RANGES,
        "measure": _WIRING,
        "watch": _WIRING,
        "alarms": _WIRING,
        "cut_off": _WIRING,
        "probe": _WIRING,
        "arm": f"{_WIRING} seconds",
        "feed": f"{_WIRING} seconds",
        "expired": _WIRING,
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
    cut_off: Commands = ()  # a wrong reply means that it has stopped at its cut-off voltage
    probe: Commands = ()
    watchdog: WatchdogCommands | None = None

    def sections(self) -> Iterator[tuple[Where, str, Commands]]:
        yield from super().sections()
        for name in ("arm", "feed", "expired") if self.watchdog else ():
            yield ("watchdog", name), name, getattr(self.watchdog, name)

    def conditions(self, section: str) -> list[str]:
        return ["serial", *self.features, *(["idle", "driving"] if section in ("measure", "watch") else [])]

    def mistakes(self) -> Mistakes:
        yield from super().mistakes()
        yield from self._level_mistakes()
        yield from self._off_mistakes()
        if self.watchdog and not any("seconds" in each.gives for each in _always(self.watchdog.arm)):
            yield (
                ("watchdog", "arm"),
                "`arm` must read the timeout back, with a `reply` that holds `{seconds}`",
            )
        for where, _, commands in self.sections():
            if not self.channels and any("channel" in command.needs for command in commands):
                yield where, "`{channel}` needs a list of `channels`"

    def _level_mistakes(self) -> Mistakes:
        sent = {name for each in _always(self.levels) for name in fields(each.send or "")}
        for word, ways in _LEVELS.items():
            if not any(way <= sent for way in ways):
                yield (
                    ("levels",),
                    f"`levels` must send `{{{word}}}`, or nothing bounds the battery without the PC",
                )

    def _off_mistakes(self) -> Mistakes:
        if not any(command.send for command in _always(self.off)):
            yield ("off",), "`off` must send a command, with no `if`"
        if not (self.errors or any(command.ask for command in _always(self.off))):
            yield ("off",), "nothing verifies `off`; give a command `ask` and `reply`"
        if isinstance(self.open_when_off, str) and self.open_when_off not in self.features:
            yield ("open_when_off",), "write true, false, or one of the `features`"
        if self.open_when_off is not True and not self.idle:
            yield ("open_when_off",), "an output that is not open when off needs `idle` commands"


_SCAN = "output first second"


class DaqProfile(VisaProfile):
    NUMBERS: ClassVar = {
        "setup": _SCAN,
        "off": _SCAN,
        "input": "channel range_volts",
        "sample_rate": f"{_SCAN} rate",
        "points": f"{_SCAN} points",
        "enable": _SCAN,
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
    output_bits: int = Field(16, ge=8, le=16)  # of a code, which fills the low end of a 16-bit word
    zero_code: int
    skew: float = Field(ge=0, lt=1)  # of the second input, in sample periods
    off: SomeCommands
    input: SomeCommands
    sample_rate: SomeCommands
    points: SomeCommands
    enable: Commands = ()
    upload: Template
    play: SomeCommands
    start: SomeCommands
    done: Template
    fetch: Template

    def mistakes(self) -> Mistakes:
        yield from super().mistakes()
        if self.zero_code not in (0, middle := 2 ** (self.output_bits - 1)):
            yield ("zero_code",), f"with {self.output_bits} `output_bits`, write 0 or {middle}"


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
