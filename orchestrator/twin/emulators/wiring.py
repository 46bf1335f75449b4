"""The cables between a rig's devices and its batteries, with the relays and faults that lie in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from orchestrator.rig.entries import Relay, SensorEntry
from orchestrator.rig.file import RigFile
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.twin.cell import Cell
from orchestrator.twin.emulators.timers import Pace
from orchestrator.twin.faults import OPEN_CIRCUIT
from orchestrator.twin.world import World


class LimitedCurrent(NamedTuple):
    """A current that tapers to nothing at a voltage: a ceiling if it charges, else a floor."""

    current_a: float
    limit_v: float
    lead_ohm: float = 0.0  # between a charger and the battery, if it has no remote sense


@dataclass(frozen=True, eq=False)
class Pattern:
    levels_a: Sequence[float]
    rate_hz: float
    ceiling_v: float = inf


class EmulatedSource(NamedTuple):
    flows: tuple[LimitedCurrent, ...] = ()
    pattern: Pattern | None = None
    idle: bool = False  # it only leaks, as some instruments must, and does not count as live

    @property
    def live(self) -> bool:
        return not self.idle and (self.pattern is not None or any(flow.current_a for flow in self.flows))


def steady(current_a: float, limit_v: float = 0.0, idle: bool = False) -> EmulatedSource:
    return EmulatedSource((LimitedCurrent(current_a, limit_v),), idle=idle)


def voltage_source(voltage_v: float, limit_a: float) -> EmulatedSource:
    """One that sinks as well as it sources."""
    return EmulatedSource((LimitedCurrent(limit_a, voltage_v), LimitedCurrent(-limit_a, voltage_v)))


class Tap(NamedTuple):
    """A sensor that a channel names on one of a device's inputs."""

    entry: SensorEntry
    cell: Cell
    position: int  # among the channel's sensors of its kind
    main: bool  # it gives the channel's main reading


class EmulatedWiring:
    def __init__(self, rig: RigFile, world: World) -> None:
        self.rig, self.world = rig, world
        self.chambers = {name: world.add_chamber() for name in rig.devices if _heats(rig, name)}
        self.cells: dict[str, Cell] = {}
        self.channels: dict[str, list[str]] = {name: [] for name in rig.devices}  # by device
        self.taps: dict[tuple[str, str], Tap] = {}  # by device and input
        self.pace: Pace = "stepped"
        for channel in rig.channels:
            chamber = next((self.chambers[name] for name in channel.devices if name in self.chambers), None)
            self.cells[channel.name] = world.add_cell(chamber)
            for name in channel.devices:
                self.channels[name].append(channel.name)
            kinds: list[str] = []
            for name, entry in channel.sensors.items():
                position, main = kinds.count(entry.measures), name == entry.measures
                self.taps[entry.device, entry.input] = Tap(entry, self.cells[channel.name], position, main)
                kinds.append(entry.measures)
        self.changed = set(self.cells)  # channels whose sources or heater may have changed
        self.first_voltmeters: set[str] = set()  # the devices that give a channel its main readings
        self.first_thermometers: set[str] = set()
        self._layout = {channel.name: channel for channel in rig.channels}
        self._offered: dict[str, Mapping[str, EmulatedSource]] = {name: {} for name in rig.devices}
        self._closed: dict[str, set[str]] = {}  # by relay module
        self._on: dict[str, dict[str, EmulatedSource]] = {name: {} for name in self.cells}
        self._welded: dict[str, tuple[str, EmulatedSource]] = {}  # by channel
        self._setpoints: dict[str, float | None] = {}  # by chamber, whether or not its heater has power

    def offer(self, device: str, sources: Mapping[str, EmulatedSource]) -> None:
        """All that a device now has at its terminals, by name."""
        if sources != self._offered[device]:
            self._offered[device] = sources
            for channel in self.channels[device]:
                self._connect(channel)

    def close_relays(self, device: str, closed: set[str]) -> None:
        if closed != self._closed.get(device, set()):
            self._closed[device] = closed
            self.reconnect()

    def heat(self, device: str, setpoint_degc: float | None) -> None:
        """A shared chamber has power while the permit of any of its channels is closed."""
        self._setpoints[device] = setpoint_degc
        if self.channels[device] and not any(map(self._permitted, self.channels[device])):
            setpoint_degc = None
        if (chamber := self.chambers.get(device)) and chamber.setpoint_degc != setpoint_degc:
            chamber.setpoint_degc = setpoint_degc
            self.changed.update(self.channels[device])

    def reconnect(self) -> None:
        for channel in self.cells:
            self._connect(channel)
        for device, setpoint_degc in self._setpoints.items():
            self.heat(device, setpoint_degc)

    def relays_of(self, device: str) -> set[str]:
        """Those that the rig file has wired to something."""
        relays = [
            each for channel in self.rig.channels for each in (*channel.relays.values(), channel.permit)
        ]
        return {each.relay for each in relays if each and each.device == device}

    def feedback(self, device: str, name: str) -> bool | None:
        """Whether the permit contactor that this input watches is closed; None if it watches none."""
        for channel in self.rig.channels:
            if channel.permit and (channel.permit.device, channel.permit.feedback) == (device, name):
                return self._permitted(channel.name)
        return None

    def is_behind_open_permit(self, source: str) -> bool:
        """A channel's first voltmeter has its own leads to the battery, and so never is."""
        return source not in self.first_voltmeters and not any(map(self._permitted, self.channels[source]))

    def cell(self, device: str) -> Cell | None:
        """The battery at a device's terminals, unless its relays are open."""
        for channel in self.channels[device]:
            if self._reaches(device, channel):
                return self.cells[channel]
        return None

    def current_from(self, device: str, name: str) -> float:
        return sum(
            self.cells[channel].current_through(terminal)
            for channel in self.channels[device]
            for terminal in _terminals(name, self._on[channel].get(name))
        )

    def live(self, channel: str) -> set[str]:
        sources = {name for name, source in self._on[channel].items() if source.live}
        return sources if self.cells[channel].chamber.setpoint_degc is None else sources | {"heater"}

    def _is_closed(self, relay: Relay | None) -> bool:
        return relay is None or relay.relay in self._closed.get(relay.device, ())

    def _reaches(self, device: str, channel: str) -> bool:
        return self._is_closed(self._layout[channel].relays.get(device))

    def _permitted(self, channel: str) -> bool:
        return self._is_closed(self._layout[channel].permit)

    def _sources(self, channel: str) -> dict[str, EmulatedSource]:
        """Those that reach the channel's permit contactor."""
        sources: dict[str, EmulatedSource] = {}
        for device in self._layout[channel].devices:
            if not OPEN_CIRCUIT & self.world.faults and self._reaches(device, channel):
                sources |= self._offered[device]
        if "relay_welded" not in self.world.faults:
            self._welded.pop(channel, None)
            return sources
        live = {name: source for name, source in sources.items() if source.live and source.flows}
        if channel not in self._welded and live:
            self._welded[channel] = max(live.items(), key=lambda each: abs(each[1].flows[0].current_a))
        if channel in self._welded:
            name, last = self._welded[channel]
            sources[name] = live.get(name, last)
            self._welded[channel] = name, sources[name]
        return sources

    def _connect(self, channel: str) -> None:
        cell, before, sources = self.cells[channel], self._on[channel], self._sources(channel)
        now = sources if self._permitted(channel) else {}
        for name in sorted(before.keys() | now.keys()):
            if (source := now.get(name)) != before.get(name):
                for terminal in _terminals(name, before.get(name)):
                    cell.disconnect(terminal)
                if source is not None:
                    _attach(cell, name, source)
        self._on[channel] = now
        self.changed.add(channel)


def _attach(cell: Cell, name: str, source: EmulatedSource) -> None:
    if pattern := source.pattern:
        cell.play(name, pattern.levels_a, pattern.rate_hz, pattern.ceiling_v)
    for terminal, flow in zip(_terminals(name, source), source.flows, strict=False):
        if flow.current_a:
            cell.connect(terminal, flow.current_a, flow.limit_v, flow.limit_v, flow.lead_ohm)


def _terminals(name: str, source: EmulatedSource | None) -> list[str]:
    return [] if source is None else [name + "'" * index for index in range(len(source.flows) or 1)]


def _heats(rig: RigFile, device: str) -> bool:
    options = rig.devices[device]
    if not isinstance(options, ModbusOptions):
        return False
    return options.thermostat is not None or "setpoint" in rig.maps[device].registers
