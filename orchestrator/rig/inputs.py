"""Which voltmeters and thermometers a channel has, and the name of each. No I/O."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from orchestrator.model.signals import Sensor
from orchestrator.parsing.document import Mistakes, Where, suggestion
from orchestrator.parsing.units import shown
from orchestrator.rig.entries import MAIN_FIELDS, ChannelEntry, SensorEntry
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.protocols import DeviceReading


class Input(NamedTuple):
    """One voltmeter or thermometer of a channel."""

    sensor: Sensor  # a main one is named as its field of a Reading is
    instrument: Instrument
    key: str  # a field of the device's reading, or with an `entry` one of the device's inputs
    entry: SensorEntry | None = None
    where: Where = ("devices",)  # in its channel's entry in the rig file

    @property
    def is_own_voltmeter(self) -> bool:
        """Whether it is the device's voltage reading, and not a named sensor."""
        return self.entry is None and self.key == "voltage_v"

    def value(self, readings: Mapping[Instrument, DeviceReading]) -> float | None:
        """None if its device did not answer."""
        if (reading := readings.get(self.instrument)) is None:
            return None
        if self.entry:
            return self.entry.corrected(reading.inputs[self.key])
        value: float | None = getattr(reading, self.key)
        return value


def channel_inputs(
    channel: ChannelEntry, on_battery: list[Instrument], instruments: Mapping[str, Instrument]
) -> list[Input]:
    """Those under `sensors`, then the devices' own. The first device with a main reading gives it."""
    found = [
        Input(entry.named(name), instruments[entry.device], entry.input, entry, ("sensors", name))
        for name, entry in channel.sensors.items()
    ]
    for each in _own_inputs(on_battery):
        if each.sensor.name in channel.ignore:
            continue
        is_first = all(other.sensor.name != each.key for other in found)
        found.append(each._replace(sensor=Sensor(each.key, each.sensor.kind)) if is_first else each)
    return found


def ignore_mistakes(channel: ChannelEntry, index: int, instruments: Mapping[str, Instrument]) -> Mistakes:
    names = [each.sensor.name for each in _own_inputs([instruments[name] for name in channel.devices])]
    for place, name in enumerate(channel.ignore):
        if name not in names:
            message = f"there is no reading {shown(name)}; {suggestion(name, names)}"
            yield ("channels", index, "ignore", place), message


def _own_inputs(instruments: list[Instrument]) -> Iterator[Input]:
    for instrument in instruments:
        for kind, field in MAIN_FIELDS.items():
            if field in instrument.device.measures:
                yield Input(Sensor(f"{instrument.name}_{field}", kind), instrument, field)
