"""A station's devices, and a bench for each of its batteries."""

import time
from collections.abc import Callable, Iterable
from functools import partial

from orchestrator.errors import BadInput, Problem
from orchestrator.model.program import Program
from orchestrator.parsing.document import Mistakes, refuse, suggestion
from orchestrator.parsing.units import shown
from orchestrator.rig.arbiter import Arbiter
from orchestrator.rig.bench import WiredBench
from orchestrator.rig.entries import CALIBRATED_FIELDS, DeviceOptions
from orchestrator.rig.file import ProfileFile, RigFile, device_problems
from orchestrator.rig.inputs import ignore_mistakes
from orchestrator.rig.instrument import Instrument, Jobs, at_once, switch_off
from orchestrator.rig.modbus.checks import parse_map
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.permit import PermitModule
from orchestrator.rig.probe import Probed, probe_rig
from orchestrator.rig.protocols import Inputs
from orchestrator.rig.shortcomings import shortcomings
from orchestrator.rig.visa import devices as visa
from orchestrator.rig.watchdogs import backstops, timing_mistakes
from orchestrator.rig.wiring import Wiring, wire, wiring_mistakes

Links = dict[tuple[str, int], ModbusLink]  # by port or host


class Rig:
    """Making one does no I/O, and raises BadInput.

    `now` times the back-off of reconnections, and may be virtual. `real_now` times the watchdogs.
    """

    def __init__(
        self,
        rig_file: RigFile,
        now: Callable[[], float] = time.monotonic,
        real_now: Callable[[], float] = time.monotonic,
    ) -> None:
        self.file = rig_file
        self.instruments = _instruments(rig_file, now)
        self._wirings = {each.name: wire(rig_file, each, self.instruments) for each in rig_file.channels}
        if mistakes := list(self._mistakes()):
            raise refuse(rig_file.document.problem(*each) for each in mistakes)
        # A run trips at the first poll after `reconnect_within`, and needs another to claim its turn again.
        keep_turn_s = rig_file.reconnect_within_s + 3 * rig_file.poll_every_s
        arbiter = Arbiter(keep_turn_s / rig_file.speed, now)
        modules = {each.permit.module for each in self._wirings.values() if each.permit}
        self._permits = {each: PermitModule(each, real_now) for each in modules}
        self._benches: dict[str, WiredBench] = {}
        for channel in rig_file.channels:
            wiring = self._wirings[channel.name]
            permits = self._permits[wiring.permit.module] if wiring.permit else None
            bench = self._benches[channel.name] = WiredBench(wiring, arbiter, permits)
            if permits and wiring.permit and channel.permit:
                permits.add(channel.name, wiring.permit, channel.permit.feedback, bench.permit_jobs)

    def bench(self, channel: str) -> WiredBench:
        return self._benches[self.wiring(channel).channel]

    def wiring(self, channel: str) -> Wiring:
        return self._wirings[self.file.channel(channel).name]

    def problems(self, program: Program, channel: str) -> list[Problem]:
        """All that the campaign asks for and the channel cannot give. No I/O."""
        return shortcomings(program, self.wiring(channel))

    def backstops(self, channel: str) -> dict[str, str]:
        """For each source and heater, what stops it if the PC dies."""
        return backstops(self.wiring(channel))

    def chamber_mates(self, channel: str) -> list[str]:
        """The other channels whose batteries are in this one's chamber."""
        return list(self.wiring(channel).mates)

    def safe(self) -> list[str]:
        """Switches everything off, whoever has claimed it. Returns what may still be live."""
        jobs: Jobs = {name: each.device.off for name, each in self.instruments.items()}
        for wiring in self._wirings.values():
            jobs |= {each.name: each.open for each in wiring.contacts.values()}
            if permit := wiring.permit:
                reason = "everything was switched off"
                jobs[permit.name] = partial(self._permits[permit.module].drop, wiring.channel, reason)
        live = switch_off(jobs)
        for bench in self._benches.values():
            bench.distrust()
        return live

    def probe(self) -> list[Probed]:
        """Switches nothing."""
        return probe_rig(list(self.instruments.values()), list(self._wirings.values()))

    def close(self) -> None:
        """Lets go of the ports, and switches nothing."""
        at_once({name: each.device.close for name, each in self.instruments.items()})

    def _mistakes(self) -> Mistakes:
        yield from wiring_mistakes(list(self._wirings.values()))
        for index, channel in enumerate(self.file.channels):
            yield from ignore_mistakes(channel, index, self.instruments)
            yield from timing_mistakes(self.file, self._wirings[channel.name])
        for device, calibrations in self.file.calibration.items():
            known = list(_calibrated_readings(self.instruments[device]))
            for name, calibration in calibrations.items():
                where = ("calibration", device, name)
                if name not in known:
                    yield where, f"`{device}` does not measure {shown(name)}; {suggestion(name, known)}"
                elif why := calibration.unit_mistake(CALIBRATED_FIELDS[name]):
                    yield where, why


def make_instrument(
    name: str,
    options: DeviceOptions,
    profile: ProfileFile,
    inputs: Inputs,
    links: Links,
    now: Callable[[], float],
) -> Instrument:
    """Devices on one bus share a link, which is kept in `links`. Raises BadInput."""
    if isinstance(options, ModbusOptions):
        address = options.modbus.address
        link = links.setdefault(address.wire, ModbusLink(address))
        unit = ModbusDevice(name, options, parse_map(profile.text, profile.name), link, inputs)
        return Instrument(unit, now, is_shunt=unit.is_shunt and "current_a" in unit.measures)
    device = visa.make(name, options, profile.text, profile.name, inputs)
    return Instrument(device, now, plays=options.output is not None)


def _instruments(rig_file: RigFile, now: Callable[[], float]) -> dict[str, Instrument]:
    instruments: dict[str, Instrument] = {}
    links: Links = {}
    problems: list[Problem] = []
    for name, options in rig_file.devices.items():
        try:
            made = make_instrument(name, options, rig_file.profiles[name], rig_file.inputs(name), links, now)
        except visa.BadDevice as error:
            problems += device_problems(BadInput(*error.in_entry), rig_file.document, name)
            for key, message in error.in_inputs:
                problems += rig_file.sensor_problems(name, key, message)
            continue
        except BadInput as error:
            problems += device_problems(error, rig_file.document, name)
            continue
        written = rig_file.calibration.get(name, {})
        made.calibration = {
            field: written[word] for word, field in CALIBRATED_FIELDS.items() if word in written
        }
        instruments[name] = made
    if problems:
        raise refuse(problems)
    return instruments


def _calibrated_readings(instrument: Instrument) -> Iterable[str]:
    fields = set(instrument.device.measures)
    if instrument.has_ammeter and instrument.has_own_leads:  # some measure only while they are on
        fields |= {"voltage_v", "current_a"}
    return (word for word, field in CALIBRATED_FIELDS.items() if field in fields)
