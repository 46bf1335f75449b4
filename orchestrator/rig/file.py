"""The rig file: a station's devices, and which of them each battery is wired to."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from orchestrator.errors import BadInput, Problem
from orchestrator.parsing.document import Document, parse, refuse, suggestion
from orchestrator.parsing.text import read_text
from orchestrator.parsing.units import shown
from orchestrator.rig.entries import Calibration, ChannelEntry, DeviceOptions, RigEntries
from orchestrator.rig.entry_mistakes import Maps, entry_mistakes
from orchestrator.rig.modbus.checks import parse_map
from orchestrator.rig.modbus.options import ModbusOptions

PROFILES = Path(__file__).parent / "profiles"
MAX_BYTES = 256_000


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
    calibration: Mapping[str, Mapping[str, Calibration]]  # by device, then reading
    profiles: Mapping[str, ProfileFile]  # by device
    maps: Maps
    document: Document[object]

    def inputs(self, device: str) -> dict[str, str]:
        """Those of a device that any channel has a sensor on, each with its type of sensor."""
        sensors = [each for channel in self.channels for each in channel.sensors.values()]
        return {each.input: each.sensor for each in sensors if each.device == device}

    def sensor_problems(self, device: str, key: str, message: str) -> list[Problem]:
        """A mistake in one input of a device, at the line of each sensor on that input."""
        return [
            self.document.problem(("channels", index, "sensors", name), message)
            for index, channel in enumerate(self.channels)
            for name, entry in channel.sensors.items()
            if (entry.device, entry.input) == (device, key)
        ]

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
    document = parse(text, name, RigEntries)
    entries = document.value
    problems: list[Problem] = []
    profiles, maps = {}, {}
    for device, options in entries.devices.items():
        try:
            profile = profiles[device] = read_profile(options, folder)
            if isinstance(options, ModbusOptions):
                maps[device] = parse_map(profile.text, profile.name)
        except BadInput as error:
            problems += device_problems(error, document, device)
    problems += [document.problem(*mistake) for mistake in entry_mistakes(entries, maps)]
    if problems:
        raise refuse(problems)
    return RigFile(
        text=text,
        station=entries.station,
        poll_every_s=entries.poll_every,
        speed=entries.speed,
        reconnect_within_s=entries.reconnect_within,
        devices=entries.devices,
        channels=tuple(entries.channels),
        calibration=entries.calibration,
        profiles=profiles,
        maps=maps,
        document=document,
    )


def device_problems(error: BadInput, document: Document[object], device: str) -> list[Problem]:
    """A mistake with no line of its own gets the line of the device's entry in the rig file."""
    where = ("devices", device, "profile")
    return [
        each if isinstance(each, Problem) and each.line else document.problem(where, str(each))
        for each in error.problems
    ]


def read_profile(options: DeviceOptions, folder: Path | None) -> ProfileFile:
    """Raises BadInput."""
    path = _profile_path(options.profile, folder)
    text = read_text(path, MAX_BYTES)
    on_modbus = isinstance(options, ModbusOptions)
    if on_modbus != bool(re.search(r"""(?im)(^|[{,])\W*registers["' ]*:""", text)):
        has, key = ("has no", "visa") if on_modbus else ("has", "modbus")
        raise BadInput(f"{shown(options.profile)} {has} Modbus `registers`; give this device `{key}`")
    return ProfileFile(str(path), text)


def _profile_path(name: str, folder: Path | None) -> Path:
    shipped = {path.stem: path for path in sorted(PROFILES.glob("*.yaml"))}
    if name.lower() in shipped:
        return shipped[name.lower()]
    if not name.lower().endswith((".yaml", ".yml")):
        raise BadInput(f"unknown profile {shown(name)} (your own ends in .yaml); {suggestion(name, shipped)}")
    if folder is None and not Path(name).is_absolute():
        raise BadInput(f"there is no folder in which to look for {shown(name)}; give its whole path")
    return (folder or Path()) / name
