"""Any Modbus instrument. Its map makes it a cycler, a chamber, a meter or a relay module."""

import math

from orchestrator.rig.modbus.held import HeldSettings, merged
from orchestrator.rig.modbus.link import ModbusError, ModbusLink, ModbusRefusal, Silent
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.parts import FirmwareSupply, ModbusChamber, ModbusSupply
from orchestrator.rig.modbus.profile import FLAGS, SENSORS, RegisterMap, Settings
from orchestrator.rig.modbus.registers import Snapshot
from orchestrator.rig.protocols import NO_INPUTS, DeviceReading, Identity, Inputs, Supply, Watchdog

EMULATOR = "orchestrator emulator"


class ModbusDevice:
    """It remembers what it was told to hold, and every poll compares that with what it does hold."""

    def __init__(
        self,
        name: str,
        options: ModbusOptions,
        profile: RegisterMap,
        link: ModbusLink,
        inputs: Inputs = NO_INPUTS,
    ) -> None:
        self.name, self.options, self.profile = name, options, profile
        self._sensors = [(key, field) for key, field in SENSORS.items() if key in profile.registers]
        self.measures = frozenset(field for _, field in self._sensors)
        self.current_noise_a = profile.current_noise
        self.is_shunt = profile.shunt or not profile.supplies
        self._inputs = inputs
        self.settle_s, self.retries = 0.0, 0
        self.watchdog: Watchdog | None = None
        self._held = held = HeldSettings(name, options, profile, link)
        self._sources = [
            ModbusSupply(held, key, wiring)
            for key, wiring in profile.supplies.items()
            if not wiring.fixed or getattr(options, wiring.fixed)
        ]
        self._program = FirmwareSupply(self, held, profile.firmware) if profile.firmware else None
        self.supplies: tuple[Supply, ...] = (*self._sources, *filter(None, [self._program]))
        heats = "setpoint" in profile.registers or options.thermostat is not None
        self.chamber = ModbusChamber(self, held, profile.chamber) if profile.chamber and heats else None
        self._unit, self._lock, self._talking = held.unit, held.lock, held.talking
        self._polled = [
            key for key, each in profile.registers.items() if key in (*SENSORS, *FLAGS, "phase") or each.alarm
        ]
        # A program is ended first, or it would close the relays again.
        parts = (profile.firmware, *profile.supplies.values(), profile.chamber)
        self._offs: list[Settings] = [part.off for part in parts if part]
        self._held.expected = merged(self._offs)
        self._quiet: object = None  # the last flags and settings that gave nothing to report
        self._named = True

    def identify(self) -> Identity:
        with self._talking:
            self._unit.read(list(self.profile.registers)[:1])  # silence on function 43 proves nothing
            # One that gave no name at first is not asked again, or a lost reply would make it a stranger.
            words = self._unit.identification() if self._named else []
            self._named = bool(words)
        return Identity(" ".join(words) or f"{self.options.profile} (unnamed)", words[:1] == [EMULATOR])

    def read(self) -> DeviceReading:
        with self._talking:
            self._held.beat()
            seen, measured = (
                self._unit.read([*self._polled, *self._inputs, *self._held.expected]),
                DeviceReading(),
            )
            measured.inputs = {key: seen.value(key) for key in self._inputs}
            switches = dict(seen.words)
            for key, field in self._sensors:
                setattr(measured, field, seen.value(key))
                if key not in self._held.expected and not self.profile.registers[key].alarm:
                    del switches[key]
            if (switches, self._held.expected) != self._quiet:
                self._inspect(seen, measured)
                if not (measured.estop or measured.alarm or measured.cut_off or measured.drifted):
                    self._quiet = switches, dict(self._held.expected)
            if self._program and self._program.following:
                if (phase := seen.label("phase")) in ("idle", ""):
                    measured.drifted = f"{self.name}: its program has stopped, as after a restart"
                else:
                    measured.firmware_phase = phase
        return measured

    def probe(self) -> list[tuple[str, str, float | None]]:
        rows: list[tuple[str, str, float | None]] = []
        with self._talking:
            for key in self.profile.registers:
                try:
                    seen = self._unit.read([key])
                    rows.append((key, f"{seen.raw(key):.10g} {seen.label(key)}".strip(), seen.value(key)))
                except ModbusError as error:
                    if isinstance(error, Silent) or not (rows or isinstance(error, ModbusRefusal)):
                        raise
                    rows.append((key, str(error), math.nan))
        return rows

    def off(self) -> None:
        with self._lock:
            for each in self._sources:
                each.live = False
            if self._program:
                self._program.forget()
            self._held.expected = {}  # a level that is lost in a restart no longer matters
            self._held.release(*self._offs)

    def off_but_for_program(self) -> None:
        """Leaves a program of its own running, for the next firmware drive to follow."""
        with self._talking:
            phase = self._unit.read(["phase"]).label("phase") if self._program else "idle"
            if not self._program or phase in ("idle", ""):
                self.off()
                return
            self._held.hand_over()
            self._program.adopt()
            if phase == "done":  # it has gone back to float; `phase` stays, so that the end is still seen
                self._held.release(*self._offs[1:])

    def close(self) -> None:
        self._unit.close()

    def switch(self, relay: str, closed: bool) -> None:
        """For a relay that a bench watches itself."""
        with self._talking:
            self._unit.hold({relay: closed})

    def is_closed(self, relays: list[str]) -> list[bool]:
        with self._talking:
            seen = self._unit.read(relays)
            return [not seen.holds(relay, 0) for relay in relays]

    def _inspect(self, seen: Snapshot, measured: DeviceReading) -> None:
        measured.estop = "estop" in seen.words and bool(seen.raw("estop"))
        alarms = [(key, self.profile.registers[key].alarm) for key in self._polled]
        measured.alarm = "; ".join(f"{self.name}: {text}" for key, text in alarms if text and seen.raw(key))
        expected = self._held.expected
        for source in self._sources:
            wiring = source.wiring
            if source.live and wiring.cutoff and seen.differences(wiring.on):
                others = {key: value for key, value in expected.items() if key not in wiring.on}
                # With no flag to say so, only the other settings tell a cut-off from a restart.
                if seen.raw("cut_off") if "cut_off" in seen.words else not seen.differences(others):
                    measured.cut_off, expected = True, others
        drift = seen.differences(expected)
        measured.drifted = drift and f"{self.name}: {drift}"
