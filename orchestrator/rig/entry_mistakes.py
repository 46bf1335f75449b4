"""The mistakes in a rig file that its entries and register maps show. No device is needed."""

from collections.abc import Mapping

from orchestrator.parsing.document import Mistakes, Where, suggestion
from orchestrator.parsing.units import shown
from orchestrator.rig.entries import MAIN_FIELDS, Relay, RigEntries, SensorEntry
from orchestrator.rig.modbus.checks import input_mistake
from orchestrator.rig.modbus.options import Address, ModbusOptions
from orchestrator.rig.modbus.profile import RegisterMap

Maps = Mapping[str, RegisterMap]  # by Modbus device
_RESERVED_NAMES = (*MAIN_FIELDS.values(), "source_v")


def entry_mistakes(entries: RigEntries, maps: Maps) -> Mistakes:
    yield from _bus_mistakes(entries, maps)
    yield from _option_mistakes(entries, maps)
    yield from _channel_mistakes(entries)
    yield from _name_mistakes(entries)
    yield from _sensor_mistakes(entries, maps)
    yield from _relay_mistakes(entries, maps)
    yield from _permit_mistakes(entries, maps)


def _modbus_devices(entries: RigEntries, maps: Maps) -> dict[str, ModbusOptions]:
    """Those whose profile could be read."""
    devices = entries.devices.items()
    return {name: each for name, each in devices if isinstance(each, ModbusOptions) and name in maps}


def _bus_mistakes(entries: RigEntries, maps: Maps) -> Mistakes:
    buses: dict[tuple[str, int], Address] = {}
    units: dict[tuple[str, int, int], str] = {}
    for name, options in _modbus_devices(entries, maps).items():
        where, address = ("devices", name, "modbus"), options.modbus.address
        if buses.setdefault(address.wire, address).settings != address.settings:
            yield where, "another device has other settings for this port; make them the same"
        if (first := units.setdefault((*address.wire, options.modbus.unit), name)) != name:
            yield where, f"`{first}` has this address and unit too; give each device its own"


def _option_mistakes(entries: RigEntries, maps: Maps) -> Mistakes:
    for name, options in _modbus_devices(entries, maps).items():
        where, profile = ("devices", name), maps[name]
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
        if profile.heartbeat and profile.heartbeat.timeout < 2 * entries.poll_every:
            yield where, f"its heartbeat needs a `poll_every` of {profile.heartbeat.timeout / 2:g} s or less"


def _channel_mistakes(entries: RigEntries) -> Mistakes:
    for index, channel in enumerate(entries.channels):
        where = ("channels", index)
        if channel.name in [each.name for each in entries.channels[:index]]:
            yield (*where, "name"), f"there are two channels `{channel.name}`; rename one"
        for place, name in enumerate(channel.devices):
            if name in channel.devices[:place]:
                yield (*where, "devices", place), f"`{name}` is listed twice; keep one"
        for key, names in (("relays", channel.relays), ("lead_resistance", channel.lead_resistance)):
            for name in names.keys() - channel.devices:
                message = f"{shown(name)} is not among this channel's `devices`; add it there"
                yield (*where, key, name), message


def _name_mistakes(entries: RigEntries) -> Mistakes:
    """References to a device that the file does not have."""
    named: list[tuple[Where, str]] = [(("calibration", name), name) for name in entries.calibration]
    for index, channel in enumerate(entries.channels):
        named += [(("channels", index, "devices", place), name) for place, name in enumerate(channel.devices)]
        named += [(("channels", index, "sensors", key), each.device) for key, each in channel.sensors.items()]
    for where, name in named:
        if name not in entries.devices:
            yield where, f"there is no device {shown(name)}; {suggestion(name, entries.devices)}"


def _sensor_mistakes(entries: RigEntries, maps: Maps) -> Mistakes:
    first_uses: dict[tuple[str, str], SensorEntry] = {}
    for index, channel in enumerate(entries.channels):
        for name, entry in channel.sensors.items():
            where, sensor = ("channels", index, "sensors", name), entry.named(name)
            if entry.device in maps and (why := input_mistake(maps[entry.device], entry.input, entry.sensor)):
                yield where, why
            if why := entry.unit_mistake(sensor.name):
                yield where, why
            if name != entry.measures and (name in MAIN_FIELDS or sensor.name in _RESERVED_NAMES):
                yield where, f"{shown(name)} is the name of a main reading; give this sensor another"
            if entry.device in channel.relays:
                yield where, f"`{entry.device}` is behind a relay, so it cannot watch this battery"
            first = first_uses.setdefault((entry.device, entry.input), entry)
            if first is not entry and not (first == entry and entry.measures == "chamber_temperature"):
                yield where, f"the input {shown(entry.input)} is named twice; give each sensor its own"


def _relay_mistakes(entries: RigEntries, maps: Maps) -> Mistakes:
    used: set[tuple[str, str]] = set()
    for index, channel in enumerate(entries.channels):
        for source, relay in channel.relays.items():
            where = ("channels", index, "relays", source)
            yield from _unknown_relay(where, relay, entries, maps)
            if (relay.device, relay.relay) in used:
                yield where, f"{shown(relay.relay)} is named twice; each source and battery need their own"
            used.add((relay.device, relay.relay))


def _permit_mistakes(entries: RigEntries, maps: Maps) -> Mistakes:
    used = {(each.device, each.relay) for channel in entries.channels for each in channel.relays.values()}
    for index, channel in enumerate(entries.channels):
        if not (permit := channel.permit):
            continue
        at = ("channels", index, "permit")
        yield from _unknown_relay(at, permit, entries, maps)
        if (permit.device, permit.relay) in used:
            yield at, f"{shown(permit.relay)} is under `relays` too; give the permit a relay of its own"
        if permit.feedback and permit.device in maps:
            inputs = [name for name in maps[permit.device].registers if name != permit.relay]
            if permit.feedback not in inputs:
                yield at, f"there is no input {shown(permit.feedback)}; {suggestion(permit.feedback, inputs)}"


def _unknown_relay(where: Where, relay: Relay, entries: RigEntries, maps: Maps) -> Mistakes:
    if not isinstance(entries.devices.get(relay.device), ModbusOptions):
        yield where, f"there is no Modbus device {shown(relay.device)}; {suggestion(relay.device, maps)}"
    elif relay.device in maps:
        known = [name for name, each in maps[relay.device].registers.items() if each.writable]
        if relay.relay not in known:
            yield where, f"there is no relay {shown(relay.relay)}; {suggestion(relay.relay, known)}"
