"""The cables between a rig's devices and its batteries, with the relays and faults that lie in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from orchestrator.rig.file import RigFile
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.twin.cell import Cell
from orchestrator.twin.faults import OPEN_CIRCUIT
from orchestrator.twin.world import World


class Flow(NamedTuple):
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
    flows: tuple[Flow, ...] = ()
    pattern: Pattern | None = None
    idle: bool = False  # it only leaks, as some instruments must, and does not count as live

    @property
    def live(self) -> bool:
        return not self.idle and (self.pattern is not None or any(flow.current_a for flow in self.flows))


def steady(current_a: float, limit_v: float = 0.0, idle: bool = False) -> EmulatedSource:
    return EmulatedSource((Flow(current_a, limit_v),), idle=idle)


def voltage_source(voltage_v: float, limit_a: float) -> EmulatedSource:
    """One that sinks as well as it sources."""
    return EmulatedSource((Flow(limit_a, voltage_v), Flow(-limit_a, voltage_v)))


class EmulatedWiring:
    def __init__(self, rig: RigFile, world: World) -> None:
        self.rig, self.world = rig, world
        self.chambers = {name: world.add_chamber() for name in rig.devices if _heats(rig, name)}
        self.cells: dict[str, Cell] = {}
        self.channels: dict[str, list[str]] = {name: [] for name in rig.devices}  # by device
        for channel in rig.channels:
            chamber = next((self.chambers[name] for name in channel.devices if name in self.chambers), None)
            self.cells[channel.name] = world.add_cell(chamber)
            for name in channel.devices:
                self.channels[name].append(channel.name)
        self.changed = set(self.cells)  # channels whose sources or heater may have changed
        self.first_voltmeters: set[str] = set()  # the devices that give a channel its main readings
        self.first_thermometers: set[str] = set()
        self._layout = {channel.name: channel for channel in rig.channels}
        self._offered: dict[str, Mapping[str, EmulatedSource]] = {name: {} for name in rig.devices}
        self._closed: dict[str, set[str]] = {}  # by relay module
        self._on: dict[str, dict[str, EmulatedSource]] = {name: {} for name in self.cells}
        self._welded: dict[str, str] = {}  # by channel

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
        if (chamber := self.chambers.get(device)) and chamber.setpoint_degc != setpoint_degc:
            chamber.setpoint_degc = setpoint_degc
            self.changed.update(self.channels[device])

    def reconnect(self) -> None:
        for channel in self.cells:
            self._connect(channel)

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

    def _reaches(self, device: str, channel: str) -> bool:
        contact = self._layout[channel].relays.get(device)
        return contact is None or contact.relay in self._closed.get(contact.device, ())

    def _connect(self, channel: str) -> None:
        cell, before, faults = self.cells[channel], self._on[channel], self.world.faults
        now: dict[str, EmulatedSource] = {}
        for device in self._layout[channel].devices:
            if not OPEN_CIRCUIT & faults and self._reaches(device, channel):
                now |= self._offered[device]
        if "relay_welded" not in faults:
            self._welded.pop(channel, None)
        elif welded := self._welded.get(channel):
            now[welded] = now[welded] if now.get(welded, EmulatedSource()).live else before[welded]
        elif switched := [name for name, source in now.items() if source.live and source.flows]:
            self._welded[channel] = max(switched, key=lambda name: abs(now[name].flows[0].current_a))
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
