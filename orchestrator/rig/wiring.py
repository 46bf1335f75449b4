"""What is wired to each battery, and what a campaign asks for that the wiring cannot give. No I/O."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.errors import Problem
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive, Loop, Program, Step
from orchestrator.rig.file import ChannelEntry, Mistakes, Relay, RigFile
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.modbus.parts import ModbusChamber
from orchestrator.rig.routing import Route, route


class Contact(NamedTuple):
    """A relay between a source and a battery."""

    module: Instrument
    relay: str

    @property
    def name(self) -> str:
        return f"{self.module.name} {self.relay}"

    def switch(self, closed: bool) -> None:
        assert isinstance(self.module.device, ModbusDevice)
        self.module.device.switch(self.relay, closed)

    def open(self) -> None:
        self.switch(False)


@dataclass(frozen=True)
class Wiring:
    channel: str
    instruments: tuple[Instrument, ...]  # in the order of the rig file, then the relay modules
    chambers: tuple[ModbusChamber, ...]  # one at most, in a rig without mistakes
    mates: tuple[str, ...]  # the other channels in its chamber
    contacts: Mapping[str, Contact]  # by source
    rivals: Mapping[str, list[Contact]]  # by source: its contacts to other batteries

    @property
    def chamber(self) -> ModbusChamber | None:
        return self.chambers[0] if self.chambers else None

    @property
    def fixed(self) -> list[Instrument]:
        """Those that no relay can take off this battery."""
        return [each for each in self.instruments if each.name not in self.contacts]

    def measures(self, quantity: str) -> bool:
        return any(quantity in each.device.measures for each in self.fixed)

    def route(self, drive: Drive, highest_v: float) -> Route | str:
        usable = self.fixed if drive.firmware else self.instruments  # a program cannot wait its turn
        return route(drive, usable, highest_v)


def wire(rig: RigFile, channel: ChannelEntry, instruments: Mapping[str, Instrument]) -> Wiring:
    def contact(relay: Relay) -> Contact:
        return Contact(instruments[relay.device], relay.relay)

    names = dict.fromkeys([*channel.devices, *(each.device for each in channel.relays.values())])
    devices = [instruments[name].device for name in channel.devices]
    chambers = [each.chamber for each in devices if isinstance(each, ModbusDevice) and each.chamber]
    others = [each for each in rig.channels if each is not channel]
    return Wiring(
        channel.name,
        tuple(instruments[name] for name in names),
        tuple(chambers),
        tuple(each.name for each in others if any(c.device.name in each.devices for c in chambers)),
        {source: contact(relay) for source, relay in channel.relays.items()},
        {
            name: [contact(each.relays[name]) for each in others if name in each.relays]
            for name in channel.relays
        },
    )


def miswired(wirings: list[Wiring]) -> Mistakes:
    """The mistakes in a rig file that show only once each device's abilities are known."""
    for index, wiring in enumerate(wirings):
        where = ("channels", index, "devices")
        if not wiring.measures("voltage_v"):
            yield where, "nothing reads this battery's voltage while its sources are off; add a voltmeter"
        if len(wiring.chambers) > 1:
            yield (
                where,
                f"a battery is in one chamber; keep one of {', '.join(c.name for c in wiring.chambers)}",
            )
        for each in wiring.instruments:
            device, switched = each.device, each.name in wiring.contacts
            shared = any(each in other.instruments for other in wirings if other is not wiring)
            if switched and (not device.supplies or any(c.device is device for c in wiring.chambers)):
                yield (
                    ("channels", index, "relays", each.name),
                    "only a source with no chamber goes through a relay",
                )
            elif shared and device.supplies and not switched:
                yield where, f"`{each.name}` is on another battery too; name its relay under `relays`"
            elif shared and not switched and device.measures - {"chamber_degc"}:
                yield where, f"`{each.name}` measures another battery too; give each battery its own"


def shortcomings(program: Program, wiring: Wiring) -> list[Problem]:
    """Once each, however often a procedure was inlined."""
    found = {Problem(program.source.name, *each) for each in _shortcomings(program, wiring)}
    return sorted(found)


def _shortcomings(program: Program, wiring: Wiring) -> Iterator[tuple[int, str]]:
    channel, chamber = f"channel {wiring.channel}", wiring.chamber
    if not wiring.measures("battery_degc"):
        yield 0, f"{channel} has no battery thermometer to hold the temperature limit; add one to the rig"
    for step in program.instructions:
        if not isinstance(step, Step | Loop):
            continue
        phases = step.phases if isinstance(step, Step) else ()
        ends = [*step.until, *(end for phase in phases for end in phase.until)]
        if any(end.quantity == "chamber" for end in ends) and not wiring.measures("chamber_degc"):
            yield step.line, f"{channel} has no chamber thermometer for this to end on"
        degc = step.chamber if isinstance(step, Step) else "keep"
        if not isinstance(degc, str) and (why := chamber.refusal(degc) if chamber else "it has no chamber"):
            yield step.line, f"{channel} cannot hold {degc:g} °C: {why}"
        for drive in (phase.drive for phase in phases if phase.drive):
            if isinstance(found := wiring.route(drive, program.limits.overvoltage_v), str):
                yield step.line, f"{channel} cannot {describe(drive)}: {found}"


def describe(drive: Drive) -> str:
    if drive.firmware:
        return f"run the firmware's {drive.firmware.name}"
    if drive.shape:
        verb = "play a sequence" if isinstance(drive.shape, Prbs) else "vary the current"
        return f"{verb} between {drive.low_a:g} and {drive.high_a:g} A"
    if drive.high_a > 0:
        return f"charge at {drive.high_a:g} A to {drive.ceiling_v:g} V"
    return f"discharge at {-drive.low_a:g} A"
