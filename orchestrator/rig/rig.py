"""A station's devices, and a bench for each of its batteries."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from orchestrator.errors import BadInput, Problem
from orchestrator.model.program import Program
from orchestrator.parsing.document import refuse
from orchestrator.rig.arbiter import Arbiter
from orchestrator.rig.bench import Jobs, WiredBench
from orchestrator.rig.file import RigFile, placed
from orchestrator.rig.instrument import Instrument, at_once, switch_off
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.probe import Probed, behind_relay, compared, probe
from orchestrator.rig.protocols import Bench
from orchestrator.rig.visa import devices as visa
from orchestrator.rig.wiring import Wiring, miswired, shortcomings, wire


class Rig:
    """Making one does no I/O, and raises BadInput. `now` times the back-off of reconnections."""

    def __init__(self, rig_file: RigFile, now: Callable[[], float] = time.monotonic) -> None:
        self._file = rig_file
        self._instruments = _instruments(rig_file, now)
        self._wirings = {each.name: wire(rig_file, each, self._instruments) for each in rig_file.channels}
        if mistakes := list(miswired(list(self._wirings.values()))):
            raise refuse(rig_file.document.problem(*each) for each in mistakes)
        arbiter = Arbiter()
        self._benches = {name: WiredBench(wiring, arbiter) for name, wiring in self._wirings.items()}

    def bench(self, channel: str) -> Bench:
        return self._benches[self._wiring(channel).channel]

    def problems(self, program: Program, channel: str) -> list[Problem]:
        """All that the campaign asks for and the channel cannot give. No I/O."""
        return shortcomings(program, self._wiring(channel))

    def backstops(self, channel: str) -> dict[str, str]:
        """For each source and heater, what stops it if the PC dies."""
        wiring = self._wiring(channel)
        found = {s.name: s.backstop for each in wiring.instruments for s in each.device.supplies}
        return found | {chamber.name: chamber.backstop for chamber in wiring.chambers}

    def chamber_mates(self, channel: str) -> list[str]:
        """The other channels whose batteries are in this one's chamber."""
        return list(self._wiring(channel).mates)

    def safe(self) -> list[str]:
        """Switches everything off, whoever has claimed it. Returns what may still be live."""
        jobs: Jobs = {name: each.device.off for name, each in self._instruments.items()}
        jobs |= {
            each.name: each.open for wiring in self._wirings.values() for each in wiring.contacts.values()
        }
        live = switch_off(jobs)
        for bench in self._benches.values():
            bench.distrust()
        return live

    def probe(self) -> list[Probed]:
        """Changes no setting."""
        with ThreadPoolExecutor(len(self._instruments)) as pool:
            found = {
                each.name: each for each in pool.map(probe, (i.device for i in self._instruments.values()))
            }
        for wiring in self._wirings.values():
            first, *others = (each.name for each in wiring.fixed if "voltage_v" in each.device.measures)
            found |= {name: compared(found[name], found[first]) for name in others}
            found |= {name: behind_relay(found[name]) for name in wiring.contacts}
        return list(found.values())

    def close(self) -> None:
        """Lets go of the ports, and switches nothing."""
        at_once({name: each.device.close for name, each in self._instruments.items()})

    def _wiring(self, channel: str) -> Wiring:
        return self._wirings[self._file.channel(channel).name]


def _instruments(rig_file: RigFile, now: Callable[[], float]) -> dict[str, Instrument]:
    instruments: dict[str, Instrument] = {}
    links: dict[tuple[str, int], ModbusLink] = {}
    problems: list[Problem] = []
    for name, options in rig_file.devices.items():
        if isinstance(options, ModbusOptions):
            address = options.modbus.address
            link = links.setdefault(address.wire, ModbusLink(address))
            instruments[name] = Instrument(ModbusDevice(name, options, rig_file.maps[name], link), now)
            continue
        profile = rig_file.profiles[name]
        try:
            device = visa.make(name, options, profile.text, profile.name)
            instruments[name] = Instrument(device, now, plays=options.output is not None)
        except BadInput as error:
            problems += placed(error, rig_file.document, name)
    if problems:
        raise refuse(problems)
    return instruments
