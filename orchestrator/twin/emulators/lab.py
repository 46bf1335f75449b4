"""A whole rig in software: its own devices on loopback, with a simulated battery for each channel."""

import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from copy import deepcopy
from pathlib import Path
from typing import Any, Self

from orchestrator.errors import BadInput
from orchestrator.model.program import Battery
from orchestrator.rig.file import RigFile, parse_rig
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.twin.emulators.emulator import Emulator
from orchestrator.twin.emulators.modbus import Bus, EmulatedUnit
from orchestrator.twin.emulators.models import instrument_model, unit_model
from orchestrator.twin.emulators.ports import Dialect, Hub, Port, Tcp, Terminal
from orchestrator.twin.emulators.rig_text import rig_text
from orchestrator.twin.emulators.truth import Truth
from orchestrator.twin.emulators.wiring import EmulatedWiring
from orchestrator.twin.faults import Fault
from orchestrator.twin.flaws import IDEAL, Flaws
from orchestrator.twin.world import World

# Its addresses only tell the devices apart; nothing connects to them.
DEFAULT_RIG = """
station: sim
poll_every: 1 s
devices:
  cycler:
    profile: oracle-200e
    modbus: {url: "tcp://cycler.invalid", unit: 1}
    bulk_charger: {current: 30 A, voltage: 14.4 V, compensation: -18 mV/degC}
    external_load: {current: 65 A}
  chamber:
    profile: watlow-f4
    modbus: {url: "tcp://chamber.invalid", unit: 1}
  load:
    profile: rigol-dl3021
    visa: "TCPIP::load.invalid::INSTR"
  daq:
    profile: keysight-u2300a
    visa: "TCPIP::daq.invalid::INSTR"
    output: {channel: 201, gain: 1 A/V}
    voltage: {channel: 101, gain: 2 V/V}
    current: {channel: 102, gain: 1 A/V}
channels:
  - name: a
    devices: [cycler, load, daq, chamber]
"""


class Lab:
    """It serves from when it is made until it is closed. Any thread may call it.

    `on_change` is told a channel and its `live` whenever that changes, with the lab locked.
    `timeout_s` replaces every device's timeout in `rig_text`, so that a lost reply costs less real time.
    """

    def __init__(
        self,
        battery: Battery,
        rig: RigFile | None = None,
        faults: Iterable[Fault] = (),
        seed: int = 0,
        serial: bool = False,
        truth: Path | None = None,
        on_change: Callable[[str, set[str]], None] | None = None,
        flaws: Flaws = IDEAL,
        timeout_s: float | None = None,
    ) -> None:
        self.rig = rig = rig or parse_rig(DEFAULT_RIG, "the simulated rig")
        self.world = World(battery, faults, seed)
        self.on_change, self.flaws, self._timeout_s = on_change, flaws, timeout_s
        self.devices: dict[str, Emulator[Any]] = {}
        self._wiring = EmulatedWiring(rig, self.world)
        self.cells = self._wiring.cells  # by channel
        self._ports: dict[str, Port] = {}  # by device
        self._buses: dict[tuple[str, int], tuple[Bus, Port]] = {}  # by the address in the given rig
        self.buses: dict[str, Bus] = {}  # by Modbus device
        self._muted: set[str] = set()
        self._unplugged: set[str] = set()
        self._faults: set[str] = set()  # those that are being acted out
        self._live: dict[str, set[str]] = {}
        self._longest_step_s, self._logged_s = self.world.step_s, 0.0
        with ExitStack() as undo:
            self._folder = Path(tempfile.mkdtemp(prefix="orchestrator-")) if serial else None
            if self._folder:
                undo.callback(shutil.rmtree, self._folder, ignore_errors=True)
            self._truth = truth and Truth(truth, self._wiring)
            if self._truth:
                undo.callback(self._truth.close)
            self._hub = Hub(self._report)
            undo.callback(self._hub.close)
            with self._hub.lock:
                for name, options in rig.devices.items():
                    if isinstance(options, ModbusOptions):
                        self._add_unit(name, options, seed)
                    else:
                        self._add_instrument(name, options, seed)
                    if isinstance(self._ports[name], Tcp):
                        self.devices[name].hang_up = self._ports[name].hang_up
                    self.devices[name].drive()
                self._find_first_meters()
                self._ticking = [
                    each for each in self.devices.values() if type(each).tick is not Emulator.tick
                ]
                self._tick(0.0)
            self.world.ticks.append(self._tick)
            self._undo = undo.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._hub.settled():
            self._log(self.cells)
            self._truth = None
        self._undo.close()

    def rig_text(self, speed: float = 1) -> str:
        """The given rig's file, with the emulators' addresses in place of its own."""
        return rig_text(self.rig, self._ports, speed, self._timeout_s)

    def advance(self, seconds: float) -> None:
        """Let time pass with no traffic, so that a watchdog runs down."""
        with self._hub.settled():
            self._pass(seconds)

    def leap(self, seconds: float) -> None:
        """For a virtual clock. The polls that it skips would have fed each watchdog within reach."""
        with self._hub.settled():
            pace, self._wiring.pace = self._wiring.pace, "leaping"
            self._pass(seconds)
            self._wiring.pace = pace

    def follow(self, world_s: Callable[[], float]) -> None:
        """Catch up with a real clock, now and before each request, so that a command acts when it comes."""
        with self._hub.lock:
            self._wiring.pace = "real"
            self._hub.before_requests = lambda: self._pass(world_s() - self.world.now_s)
            self._hub.before_requests()

    def live(self, channel: str | None = None) -> set[str]:
        """The sources that really are on this channel's battery (or on any), and "heater"."""
        with self._hub.settled():
            return set().union(*map(self._wiring.live, self.cells if channel is None else [channel]))

    def inject(self, kind: str) -> None:
        with self._hub.settled():
            self.world.inject(kind)
            self._act_out_faults()

    def clear(self, kind: str) -> None:
        with self._hub.settled():
            self.world.clear(kind)
            self._act_out_faults()

    def snapshot(self) -> dict[str, Any]:
        with self._hub.settled():
            devices = {name: deepcopy(device.state) for name, device in self.devices.items()}
            return {"world": self.world.snapshot(), "devices": devices}

    def restore(self, stored: dict[str, Any]) -> None:
        """Raises BadInput if the snapshot is of another rig."""
        if stored["devices"].keys() != self.devices.keys() or len(stored["world"]["cells"]) != len(
            self.cells
        ):
            raise BadInput(
                "this simulation began on a rig with other devices or channels; give that rig again"
            )
        with self._hub.settled():
            self.world.restore(stored["world"])
            for name, device in self.devices.items():
                device.power_up()
                device.state |= deepcopy(stored["devices"][name])
                device.drive()
            self._act_out_faults()
            self._logged_s = self.world.now_s
            self._log(self.cells)

    # What may go wrong with one device, for tests.

    def unplug(self, device: str) -> None:
        """Its port goes away, for all the devices on it. They keep doing what they were told."""
        self._set(self._unplugged.add, device)

    def replug(self, device: str) -> None:
        self._set(self._unplugged.discard, device)

    def mute(self, device: str, muted: bool = True) -> None:
        """It neither obeys nor answers."""
        self._set(self._muted.add if muted else self._muted.discard, device)

    def delay(self, device: str, seconds: float) -> None:
        """Its next reply, and any behind it, come this much later in real time."""
        with self._hub.settled():
            self.devices[device].late_s = seconds

    def garble(self, device: str) -> None:
        """Its next reply is noise."""
        with self._hub.settled():
            self.devices[device].garbles = True

    def refuse(self, device: str, code: int) -> None:
        """A Modbus device answers its next request with this exception code."""
        with self._hub.settled():
            unit = self.devices[device]
            assert isinstance(unit, EmulatedUnit)
            unit.refusal = code

    def power_cycle(self, device: str) -> None:
        with self._hub.settled():
            self.devices[device].power_up()
            self.devices[device].drive()
            self._report()

    def _add_unit(self, name: str, options: ModbusOptions, seed: int) -> None:
        address, serial = options.modbus.address, self._folder is not None
        if address.wire not in self._buses:
            rtu = serial or address.scheme == "rtu+tcp"
            bus = Bus(rtu, address.frame_gap_s * serial, echo=serial and address.echo)
            self._buses[address.wire] = bus, self._port(bus.answer, serial)
        bus, self._ports[name] = self._buses[address.wire]
        unit = unit_model(self.rig, name)(name, options, self._wiring, serial, seed, self.flaws)
        self.devices[name] = bus.units[options.modbus.unit] = unit
        self.buses[name] = bus

    def _add_instrument(self, name: str, options: VisaOptions, seed: int) -> None:
        model = instrument_model(self.rig, name)
        serial = self._folder is not None and model.RS232
        self.devices[name] = instrument = model(name, options, self._wiring, serial, seed, self.flaws)
        if earlier := sum(type(each) is model for each in self.devices.values()) - 1:
            instrument.serial += f"-{earlier + 1}"
        self._ports[name] = self._port(instrument.answer, serial)

    def _find_first_meters(self) -> None:
        for channel in self.rig.channels:
            direct = [self.devices[name] for name in channel.devices if name not in channel.relays]
            mains = {
                name: [entry.device] for name, entry in channel.sensors.items() if name == entry.measures
            }
            voltmeters = mains.get("voltage") or [each.name for each in direct if each.has_voltmeter]
            thermometers = mains.get("battery_temperature") or [
                each.name for each in direct if each.has_thermometer
            ]
            self._wiring.first_voltmeters.update(voltmeters[:1])
            self._wiring.first_thermometers.update(thermometers[:1])

    def _port(self, dialect: Dialect, serial: bool) -> Port:
        if serial and self._folder:
            return Terminal(self._hub, dialect, self._folder / f"tty{len(self._hub.ports)}")
        return Tcp(self._hub, dialect)

    def _pass(self, seconds: float) -> None:
        self._tick(0.0)
        self.world.advance(seconds)
        if self.world.now_s - self._logged_s >= 1 - 1e-6:
            self._logged_s = self.world.now_s
            self._log(self.cells)

    def _tick(self, seconds: float) -> None:
        if self.world.faults != self._faults:
            self._act_out_faults()
        self.world.step_s = min([self._longest_step_s, *(each.tick(seconds) for each in self._ticking)])
        self._report()

    def _act_out_faults(self) -> None:
        if "cycler_reboot" in self.world.faults:
            self.world.clear("cycler_reboot")
            for channel in self.rig.channels:
                for device in [
                    self.devices[name] for name in channel.devices if self.devices[name].powers_battery
                ][:1]:
                    device.power_up()
                    device.drive()
        self._faults = set(self.world.faults)
        self._wiring.reconnect()
        self._mend_lines()
        self._report()

    def _set(self, change: Callable[[str], None], device: str) -> None:
        with self._hub.settled():
            change(self.devices[device].name)
            self._mend_lines()

    def _mend_lines(self) -> None:
        """`comms_loss` cuts the cable to each channel's first device."""
        cut = {channel.devices[0] for channel in self.rig.channels if "comms_loss" in self._faults}
        for name, device in self.devices.items():
            device.deaf = name in self._muted | self._unplugged | cut
        for port in self._hub.ports:
            names = {name for name, each in self._ports.items() if each is port}
            port.plug(not (names & self._unplugged or names <= cut))

    def _report(self) -> None:
        while self._wiring.changed:
            channel = self._wiring.changed.pop()
            if (live := self._wiring.live(channel)) != self._live.get(channel):
                self._live[channel] = live
                self._log([channel])
                if self.on_change:
                    self.on_change(channel, set(live))

    def _log(self, channels: Iterable[str]) -> None:
        if self._truth:
            self._truth.write(channels)
