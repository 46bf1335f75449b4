"""From a rig file's entry and its profile to a device."""

import re
from collections.abc import Iterator, Sequence

from orchestrator.errors import BadInput
from orchestrator.parsing.document import fold, suggestion
from orchestrator.parsing.units import shown
from orchestrator.rig.protocols import NO_INPUTS, Device, Inputs
from orchestrator.rig.visa.daq import Daq
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import DaqProfile, SourceProfile, ThermometerProfile, parse_profile
from orchestrator.rig.visa.source import VisaSource
from orchestrator.rig.visa.thermometer import Thermometer

__all__ = ["BadDevice", "VisaOptions", "make"]

_COMMON = {"profile", "visa", "backend", "timeout", "serial", "settle"}


class BadDevice(BadInput):
    """A device's mistakes. Those of its inputs are kept apart, so that each can be shown at its sensor."""

    def __init__(self, name: str, in_entry: list[str], in_inputs: Sequence[tuple[str, str]]) -> None:
        self.in_entry = [f"{name}: {mistake}" for mistake in in_entry]
        self.in_inputs = [(key, f"{name}: {mistake}") for key, mistake in in_inputs]
        super().__init__(*self.in_entry, *(mistake for _, mistake in self.in_inputs))


def make(
    name: str, options: VisaOptions, profile_text: str, profile_name: str, inputs: Inputs = NO_INPUTS
) -> Device:
    """Does no I/O. Raises BadInput: a Problem is in the profile, a plain sentence is about the options."""
    profile = parse_profile(profile_text, profile_name)
    if inputs and not isinstance(profile, ThermometerProfile):
        mistake = f"a {profile.kind} has no inputs for `sensors`; use a thermometer or a Modbus module"
        raise BadDevice(name, [], [(key, mistake) for key in inputs])
    if isinstance(profile, SourceProfile):
        _refuse(name, options, _source_mistakes(options, profile))
        return VisaSource(name, options, profile)
    if isinstance(profile, DaqProfile):
        _refuse(name, options, _daq_mistakes(options, profile))
        return Daq(name, options, profile)
    assert isinstance(profile, ThermometerProfile)
    in_inputs = list(_input_mistakes(options, profile, inputs))
    _refuse(name, options, _thermometer_mistakes(options, profile, inputs), in_inputs)
    return Thermometer(name, options, profile, inputs)


def _refuse(
    name: str, options: VisaOptions, found: Iterator[str], in_inputs: Sequence[tuple[str, str]] = ()
) -> None:
    mistakes = list(found)
    if options.serial and not options.on_serial:
        mistakes.append("`serial` is for an ASRL resource; remove it")
    if mistakes or in_inputs:
        raise BadDevice(name, mistakes, in_inputs)


def _unused(options: VisaOptions, *used: str) -> Iterator[str]:
    for key in sorted(options.model_fields_set - _COMMON - set(used)):
        if getattr(options, key):
            yield f"the profile {shown(options.profile)} has no use for `{key}`; remove it"


def _source_mistakes(options: VisaOptions, profile: SourceProfile) -> Iterator[str]:
    needed = {name for _, _, commands in profile.sections() for each in commands for name in each.needs}
    wires = needed & {"channel", "return_channel"}
    yield from _unused(
        options, "features", "max_voltage", "resolution", *wires, *["watchdog"] * bool(profile.watchdog)
    )
    yield from _watchdog_mistakes(options, profile)
    for key in sorted(wires):
        if getattr(options, key) not in (None, *profile.channels):
            yield f"`{key}` must be one of {', '.join(map(str, profile.channels))}"
    if options.return_channel and options.return_channel == (options.channel or [*profile.channels, 0][0]):
        yield "`return_channel` must differ from `channel`"
    known = ["serial", *profile.features]
    for feature in options.features:
        if feature not in known:
            yield f"unknown feature {shown(feature)}; {suggestion(feature, known)}"
    most_v = max(corner.up_to for corner in profile.envelope)
    if (options.max_voltage or 0) > most_v:
        yield f"`max_voltage` can be {most_v:g} V at most"


def _watchdog_mistakes(options: VisaOptions, profile: SourceProfile) -> Iterator[str]:
    if (limits := profile.watchdog) and (seconds := options.watchdog):
        if not limits.shortest <= seconds <= limits.longest:
            yield f"write a `watchdog` from {limits.shortest:g} s to {limits.longest:g} s"
        elif limits.shortest >= 1 and seconds % 1:
            yield "write a `watchdog` in whole seconds"


def _daq_mistakes(options: VisaOptions, profile: DaqProfile) -> Iterator[str]:
    wires = {"output": "201, gain: 1 A/V", "voltage": "101, gain: 2 V/V", "current": "102, gain: 1 A/V"}
    yield from _unused(options, *wires)
    for key, example in wires.items():
        if not getattr(options, key):
            yield f"a DAQ needs `{key}`, such as `{key}: {{channel: {example}}}`"
    if options.voltage and options.current and options.voltage.channel == options.current.channel:
        yield "`voltage` and `current` need a channel each"
    if options.voltage and options.voltage.range not in (None, *profile.input_ranges):
        yield f"the voltage's `range` must be one of {', '.join(f'{x:g} V' for x in profile.input_ranges)}"


def _thermometer_mistakes(options: VisaOptions, profile: ThermometerProfile, inputs: Inputs) -> Iterator[str]:
    yield from _unused(options, "battery", "chamber")
    probes = [probe for probe in (options.battery, options.chamber) if probe]
    if not (probes or inputs):
        yield "a thermometer needs `battery` or `chamber`, such as `battery: {channel: 101, sensor: K}`"
    if options.battery and options.chamber and options.battery.channel == options.chamber.channel:
        yield _used_twice(options.battery.channel)
    for probe in probes:
        if mistake := _sensor_type_mistake(profile, probe.sensor):
            yield mistake


def _input_mistakes(
    options: VisaOptions, profile: ThermometerProfile, inputs: Inputs
) -> Iterator[tuple[str, str]]:
    """Each with the input that it is about."""
    taken = [probe.channel for probe in (options.battery, options.chamber) if probe]
    for key, sensor in inputs.items():
        if not re.fullmatch("[1-9][0-9]{0,3}", key):
            yield key, f"the input {shown(key)} is not a channel number; write one such as 103"
            continue
        if int(key) in taken:
            yield key, _used_twice(int(key))
        if mistake := _sensor_type_mistake(profile, sensor):
            yield key, mistake


def _used_twice(number: int) -> str:
    return f"two sensors use its input {number}; give each its own, in the device's entry or under `sensors`"


def _sensor_type_mistake(profile: ThermometerProfile, sensor: str) -> str:
    if fold(sensor) in map(fold, profile.sensors):
        return ""
    return f"unknown sensor {shown(sensor)}; {suggestion(sensor, profile.sensors)}"
