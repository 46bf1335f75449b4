"""The rig file: a station's devices, and which of them each battery is wired to."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainValidator

from orchestrator.errors import BadInput, Problem
from orchestrator.parsing.document import Document, Strict, Where, fold, parse, refuse, suggestion
from orchestrator.parsing.text import read_text
from orchestrator.parsing.units import Seconds, shown
from orchestrator.rig.modbus.options import Address, ModbusOptions
from orchestrator.rig.modbus.profile import RegisterMap, parse_map
from orchestrator.rig.visa.options import VisaOptions

PROFILES = Path(__file__).parent / "profiles"
MAX_BYTES = 256_000

DeviceOptions = ModbusOptions | VisaOptions
Mistakes = Iterator[tuple[Where, str]]


def _name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):  # it becomes a level of an MQTT topic
        raise ValueError(f"{shown(name)} cannot be a name; use up to 64 letters, digits, `_`, `-` and `.`")
    return name


def _device(entry: Any) -> DeviceOptions:
    buses = {fold(key) for key in entry} & {"modbus", "visa"} if isinstance(entry, dict) else set()
    if len(buses) != 1:
        raise ValueError("a device needs a `profile`, and either `modbus: {url: ...}` or `visa: ...`")
    return (ModbusOptions if "modbus" in buses else VisaOptions).model_validate(entry)


Name = Annotated[str, AfterValidator(_name)]


class Relay(Strict):
    """The contact between a source and one battery: a register of a Modbus device, 1 when closed."""

    device: str
    relay: str


class ChannelEntry(Strict):
    name: Name
    devices: list[str] = Field(min_length=1)
    relays: dict[str, Relay] = Field(default_factory=dict)  # by the name of the source


class _Layout(Strict):
    station: Name
    poll_every: Seconds = Field(1.0, ge=0.001, le=60)
    speed: float = Field(1.0, gt=0)
    reconnect_within: Seconds = Field(60.0, ge=0)
    devices: dict[Name, Annotated[DeviceOptions, PlainValidator(_device)]] = Field(
        min_length=1, max_length=256
    )
    channels: list[ChannelEntry] = Field(min_length=1, max_length=256)


@dataclass(frozen=True)
class ProfileFile:
    name: str  # of its file, for messages
    text: str


@dataclass(frozen=True)
class RigFile:
    text: str
    station: str
    poll_every_s: float
    speed: float  # of the emulators' clock
    reconnect_within_s: float
    devices: Mapping[str, DeviceOptions]
    channels: tuple[ChannelEntry, ...]
    profiles: Mapping[str, ProfileFile]  # by device
    maps: Mapping[str, RegisterMap]  # by Modbus device
    document: Document[object]

    def channel(self, name: str) -> ChannelEntry:
        """Raises BadInput."""
        channels = {each.name: each for each in self.channels}
        if name not in channels:
            message = f"there is no channel {shown(name)}; {suggestion(name, channels)}"
            raise BadInput(self.document.problem(["channels"], message))
        return channels[name]


def load_rig(path: Path | str) -> RigFile:
    """Raises BadInput."""
    return parse_rig(read_text(path, MAX_BYTES), str(path), Path(path).parent)


def parse_rig(text: str, name: str, folder: Path | None = None) -> RigFile:
    """A user's own profiles are looked for from `folder`. Raises BadInput."""
    document = parse(text, name, _Layout)
    layout = document.value
    problems: list[Problem] = []
    profiles, maps = {}, {}
    for device, options in layout.devices.items():
        try:
            profile = profiles[device] = _profile(options.profile, folder)
            on_modbus = isinstance(options, ModbusOptions)
            if on_modbus != bool(re.search(r"""(?im)(^|[{,])\W*registers["' ]*:""", profile.text)):
                kind, key = ("has no", "visa") if on_modbus else ("has", "modbus")
                raise BadInput(
                    f"{shown(options.profile)} {kind} Modbus `registers`; give this device `{key}`"
                )
            if on_modbus:
                maps[device] = parse_map(profile.text, profile.name)
        except BadInput as error:
            problems += placed(error, document, device)
    mistakes = [*_device_mistakes(layout, maps), *_channel_mistakes(layout), *_relay_mistakes(layout, maps)]
    if problems := problems + [document.problem(*mistake) for mistake in mistakes]:
        raise refuse(problems)
    timing = layout.poll_every, layout.speed, layout.reconnect_within
    return RigFile(
        text, layout.station, *timing, layout.devices, tuple(layout.channels), profiles, maps, document
    )


def placed(error: BadInput, document: Document[object], device: str) -> list[Problem]:
    """A device's mistakes. Those with no line of their own get that of its entry in the rig file."""
    where = ("devices", device, "profile")
    return [
        each if isinstance(each, Problem) and each.line else document.problem(where, str(each))
        for each in error.problems
    ]


def _profile(name: str, folder: Path | None) -> ProfileFile:
    shipped = {path.stem: path for path in sorted(PROFILES.glob("*.yaml"))}
    if name.lower() in shipped:
        path = shipped[name.lower()]
    elif not name.lower().endswith((".yaml", ".yml")):
        raise BadInput(f"unknown profile {shown(name)} (your own ends in .yaml); {suggestion(name, shipped)}")
    elif folder is None and not Path(name).is_absolute():
        raise BadInput(f"there is no folder in which to look for {shown(name)}; give its whole path")
    else:
        path = (folder or Path()) / name
    return ProfileFile(str(path), read_text(path, MAX_BYTES))


def _device_mistakes(layout: _Layout, maps: Mapping[str, RegisterMap]) -> Mistakes:
    buses: dict[tuple[str, int], Address] = {}
    units: dict[tuple[str, int, int], str] = {}
    for name, options in layout.devices.items():
        if not isinstance(options, ModbusOptions) or name not in maps:
            continue
        where, profile, address = ("devices", name), maps[name], options.modbus.address
        wire = address.wire
        if buses.setdefault(wire, address).settings != address.settings:
            yield (*where, "modbus"), "another device has other settings for this port; make them the same"
        if (first := units.setdefault((*wire, options.modbus.unit), name)) != name:
            yield (*where, "modbus"), f"`{first}` has this address and unit too; give each device its own"
        controls = "setpoint" in profile.registers
        takes = {each.fixed: True for each in profile.supplies.values()}
        allowed = {
            "bulk_charger": "bulk_charger" in takes,
            "external_load": "external_load" in takes,
            "thermostat": profile.chamber and not controls,
            "range": profile.chamber and controls,
        }
        for key, fits in allowed.items():
            if getattr(options, key) is not None and not fits:
                yield (*where, key), f"the profile {shown(options.profile)} has no use for `{key}`; remove it"
        if profile.heartbeat and profile.heartbeat.timeout < 2 * layout.poll_every:
            yield where, f"its heartbeat needs a `poll_every` of {profile.heartbeat.timeout / 2:g} s or less"


def _channel_mistakes(layout: _Layout) -> Mistakes:
    for index, channel in enumerate(layout.channels):
        if channel.name in [each.name for each in layout.channels[:index]]:
            yield ("channels", index, "name"), f"there are two channels `{channel.name}`; rename one"
        for place, name in enumerate(channel.devices):
            where = ("channels", index, "devices", place)
            if name not in layout.devices:
                yield where, f"there is no device {shown(name)}; {suggestion(name, layout.devices)}"
            elif name in channel.devices[:place]:
                yield where, f"`{name}` is listed twice; keep one"


def _relay_mistakes(layout: _Layout, maps: Mapping[str, RegisterMap]) -> Mistakes:
    used = set()
    for index, channel in enumerate(layout.channels):
        for source, contact in channel.relays.items():
            where = ("channels", index, "relays", source)
            if source not in channel.devices:
                yield where, f"{shown(source)} is not among this channel's `devices`; add it there"
            if not isinstance(layout.devices.get(contact.device), ModbusOptions):
                yield (
                    where,
                    f"there is no Modbus device {shown(contact.device)}; {suggestion(contact.device, maps)}",
                )
            elif contact.device in maps:
                known = [name for name, each in maps[contact.device].registers.items() if each.writable]
                if contact.relay not in known:
                    yield (
                        where,
                        f"there is no relay {shown(contact.relay)}; {suggestion(contact.relay, known)}",
                    )
            if contact in used:
                yield where, f"{shown(contact.relay)} is named twice; each source and battery need their own"
            used.add(contact)
