"""What is wired to each battery. No I/O."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from orchestrator.model.program import Drive
from orchestrator.model.signals import Capabilities
from orchestrator.parsing.document import Mistakes
from orchestrator.rig.entries import MAIN_FIELDS, ChannelEntry, Relay
from orchestrator.rig.file import RigFile
from orchestrator.rig.inputs import Input, channel_inputs
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.modbus.parts import ModbusChamber
from orchestrator.rig.protocols import Watchdog
from orchestrator.rig.routing import Route, route


class Contact(NamedTuple):
    """A relay of a Modbus module."""

    module: Instrument
    relay: str

    @property
    def name(self) -> str:
        return f"{self.module.name} {self.relay}"

    @property
    def device(self) -> ModbusDevice:
        assert isinstance(self.module.device, ModbusDevice)
        return self.module.device

    def close(self) -> None:
        self.device.switch(self.relay, True)

    def open(self) -> None:
        self.device.switch(self.relay, False)


@dataclass(frozen=True)
class Wiring:
    channel: str
    wired: tuple[Instrument, ...]  # its `devices` in the order of the rig file, then its relay modules
    instruments: tuple[Instrument, ...]  # those, then the modules that only give it a sensor or a permit
    inputs: tuple[Input, ...]  # its voltmeters and thermometers
    lead_ohm: Mapping[str, float]  # by device
    chambers: tuple[ModbusChamber, ...]  # one at most, in a rig without mistakes
    mates: tuple[str, ...]  # the other channels in its chamber
    contacts: Mapping[str, Contact]  # by source
    rivals: Mapping[str, list[Contact]]  # by source: its contacts to other batteries
    permit: Contact | None

    @property
    def chamber(self) -> ModbusChamber | None:
        return self.chambers[0] if self.chambers else None

    @cached_property
    def fixed(self) -> list[Instrument]:
        """Those that are not behind one of its `relays`."""
        return [each for each in self.instruments if each.name not in self.contacts]

    @property
    def sources(self) -> list[Instrument]:
        return [each for each in self.wired if each.device.supplies]

    @property
    def ammeters(self) -> list[Instrument]:
        """Those that read a current even while idle."""
        return [each for each in self.wired if "current_a" in each.device.measures]

    @property
    def other_inputs(self) -> list[Input]:
        """All but the main voltmeter and thermometers."""
        return [each for each in self.inputs if each.sensor.name not in MAIN_FIELDS.values()]

    @property
    def watchdogs(self) -> dict[Instrument, Watchdog]:
        """Those of the devices that switch something for this channel."""
        modules = [each.module for each in (*self.contacts.values(), self.permit) if each]
        heaters = [each for each in self.wired if self.chamber and each.device is self.chamber.device]
        switching = (*modules, *self.sources, *heaters)
        return {each: each.device.watchdog for each in switching if each.device.watchdog}

    def capabilities(self) -> Capabilities:
        cyclers = [each.device for each in self.fixed if isinstance(each.device, ModbusDevice)]
        return Capabilities(
            plays_sequences=any(each.plays for each in self.wired),
            current_noise_a=max(each.device.current_noise_a for each in self.wired),
            power_up_a=sum(each.profile.power_up_current for each in cyclers),
            settle_s=max(each.device.settle_s for each in self.wired),
            sensors=tuple(each.sensor for each in self.other_inputs),
        )

    def main(self, field: str) -> Input | None:
        """The input that gives this field of a reading."""
        return next((each for each in self.inputs if each.sensor.name == field), None)

    def route(self, drive: Drive, highest_v: float) -> Route | str:
        # A cycler's own program cannot wait for its turn at a relay.
        usable = [each for each in self.sources if each in self.fixed or not drive.firmware]
        return route(drive, usable, highest_v)


def wire(rig: RigFile, channel: ChannelEntry, instruments: Mapping[str, Instrument]) -> Wiring:
    wired = _named([*channel.devices, *(each.device for each in channel.relays.values())], instruments)
    modules = [each.device for each in (*channel.sensors.values(), channel.permit) if each]
    on_battery = [each for each in wired if each.name not in channel.relays]
    chambers = _chambers(channel, instruments)
    others = [each for each in rig.channels if each is not channel]
    return Wiring(
        channel=channel.name,
        wired=wired,
        instruments=_named([*(each.name for each in wired), *modules], instruments),
        inputs=tuple(channel_inputs(channel, on_battery, instruments)),
        lead_ohm=channel.lead_resistance,
        chambers=chambers,
        mates=_mates(chambers, others),
        contacts={source: _contact(relay, instruments) for source, relay in channel.relays.items()},
        rivals={source: _rivals(source, others, instruments) for source in channel.relays},
        permit=_contact(channel.permit, instruments) if channel.permit else None,
    )


def _named(names: list[str], instruments: Mapping[str, Instrument]) -> tuple[Instrument, ...]:
    """Each once, in the order in which they are first named."""
    return tuple(instruments[name] for name in dict.fromkeys(names))


def _chambers(channel: ChannelEntry, instruments: Mapping[str, Instrument]) -> tuple[ModbusChamber, ...]:
    devices = [instruments[name].device for name in channel.devices]
    return tuple(each.chamber for each in devices if isinstance(each, ModbusDevice) and each.chamber)


def _mates(chambers: tuple[ModbusChamber, ...], others: list[ChannelEntry]) -> tuple[str, ...]:
    controllers = {chamber.device.name for chamber in chambers}
    return tuple(each.name for each in others if controllers.intersection(each.devices))


def _contact(relay: Relay, instruments: Mapping[str, Instrument]) -> Contact:
    return Contact(instruments[relay.device], relay.relay)


def _rivals(source: str, others: list[ChannelEntry], instruments: Mapping[str, Instrument]) -> list[Contact]:
    return [_contact(each.relays[source], instruments) for each in others if source in each.relays]


def wiring_mistakes(wirings: list[Wiring]) -> Mistakes:
    """The mistakes in a rig file that show only once each device's abilities are known."""
    for index, wiring in enumerate(wirings):
        others = [each for each in wirings if each is not wiring]
        for rule in (_chamber_mistakes, _source_mistakes, _input_mistakes):
            for where, message in rule(wiring, others):
                yield ("channels", index, *where), message


def _chamber_mistakes(wiring: Wiring, others: list[Wiring]) -> Mistakes:
    if len(wiring.chambers) > 1:
        names = ", ".join(each.name for each in wiring.chambers)
        yield ["devices"], f"a battery is in one chamber; keep one of {names}"
    for mate in others:
        if mate.channel in wiring.mates and wiring.permit and mate.permit != wiring.permit:
            yield ["permit"], f"this cuts the heater of channel {mate.channel} too; give both one permit"


def _source_mistakes(wiring: Wiring, others: list[Wiring]) -> Mistakes:
    for each in wiring.wired:
        shared = any(each in other.wired for other in others)
        if each.name in wiring.contacts:
            if not each.device.supplies or any(chamber.device is each.device for chamber in wiring.chambers):
                yield ["relays", each.name], "only a source with no chamber goes through a relay"
        elif shared and each.device.supplies:
            yield ["devices"], f"`{each.name}` is on another battery too; name its relay under `relays`"
        elif shared and each in wiring.ammeters:
            yield ["devices"], f"`{each.name}` measures another battery too; give each battery its own"


def _input_mistakes(wiring: Wiring, others: list[Wiring]) -> Mistakes:
    if not wiring.main("voltage_v"):
        yield ["devices"], "nothing reads this battery's voltage while its sources are off; add a voltmeter"
    for name, count in Counter(each.sensor.name.lower() for each in wiring.inputs).items():
        if count > 1:
            namesakes = [each for each in wiring.inputs if each.sensor.name.lower() == name]
            written = [each for each in namesakes if each.entry]  # only these can be renamed where they stand
            yield (
                (written or namesakes)[-1].where,
                f"two of this channel's sensors are named `{name}`; rename one",
            )
    theirs = {(each.instrument, each.key) for other in others for each in other.inputs}
    for each in wiring.inputs:
        is_battery_meter = each.sensor.kind != "chamber_temperature" and not each.instrument.device.supplies
        if is_battery_meter and (each.instrument, each.key) in theirs:
            name = each.instrument.name
            yield each.where, f"`{name}` measures another battery too; give each battery its own"
