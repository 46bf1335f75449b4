"""Any Modbus instrument. Its map makes it a cycler, a chamber, a meter or a relay module."""

import math
import time

from orchestrator.errors import BadInput
from orchestrator.rig.modbus.checks import option_mistakes
from orchestrator.rig.modbus.errors import ModbusError, ModbusRefusal, Silent
from orchestrator.rig.modbus.held import HeldSettings, merged
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.parts import FirmwareSupply, ModbusChamber, ModbusSupply
from orchestrator.rig.modbus.profile import FLAGS, SENSORS, RegisterMap, Settings
from orchestrator.rig.modbus.registers import Snapshot
from orchestrator.rig.protocols import NO_INPUTS, DeviceReading, Identity, Inputs, Supply, Watchdog

EMULATOR = "orchestrator emulator"


class ModbusDevice:
    """Every poll compares what it was told to hold with what it does hold. Making one raises BadInput."""

    def __init__(
        self,
        name: str,
        options: ModbusOptions,
        profile: RegisterMap,
        link: ModbusLink,
        inputs: Inputs = NO_INPUTS,
    ) -> None:
        if mistakes := [f"{name}: {mistake}" for mistake in option_mistakes(profile, options, inputs)]:
            raise BadInput(*mistakes)
        profile = profile.with_inputs(inputs)
        self.name, self.options, self.profile = name, options, profile
        self._held = held = HeldSettings(name, options, profile, link)
        self._unit, self._talking = held.unit, held.talking
        self.settle_s = held.settle_s
        self.watchdog: Watchdog | None = held.watchdog
        self.current_noise_a = profile.current_noise
        self.is_shunt = profile.shunt or not profile.supplies
        self._quiet: object = None  # the last flags and settings that gave nothing to report
        self._has_name: bool | None = None
        self._choose_readings(inputs)
        self._make_outputs()

    def _choose_readings(self, inputs: Inputs) -> None:
        """Which registers each poll reads, and what they mean."""
        registers = self.profile.registers
        self._inputs = list(inputs)
        self._sensors = [
            (key, field, registers[key].when) for key, field in SENSORS.items() if key in registers
        ]
        self.measures = frozenset(field for _, field, when in self._sensors if not when)
        self._alarms = [key for key, each in registers.items() if each.alarm]
        self._flags = [key for key in FLAGS if key in registers] + self._alarms
        readings = [key for key in (*SENSORS, "phase") if key in registers]
        self._polled = [*readings, *inputs, *self._flags, *self.profile.setup]

    def _make_outputs(self) -> None:
        """Its supplies and chamber, which are all expected to be off at first."""
        profile, options, held = self.profile, self.options, self._held
        self._sources = [
            ModbusSupply(held, key, wiring)
            for key, wiring in profile.supplies.items()
            if not wiring.fixed or getattr(options, wiring.fixed)
        ]
        self._program = FirmwareSupply(held, profile.firmware, self.off) if profile.firmware else None
        self.supplies: tuple[Supply, ...] = (*self._sources, *filter(None, [self._program]))
        heats = "setpoint" in profile.registers or options.thermostat is not None
        self.chamber = ModbusChamber(self, held, profile.chamber) if profile.chamber and heats else None
        # A program is ended first, or it would close the relays again.
        parts = (profile.firmware, *profile.supplies.values(), profile.chamber)
        self._offs: list[Settings] = [part.off for part in parts if part]
        held.expected = merged(self._offs)

    @property
    def retries(self) -> int:
        return self._unit.retrier.count

    def identify(self) -> Identity:
        with self._talking:
            self._held.check_watchdog()
            self._unit.read(list(self.profile.registers)[:1])  # silence on function 43 proves nothing
            self._held.check_model()
            # One that gave no name at first is not asked again, so that its identity stays the same.
            words = [] if self._has_name is False else self._unit.identification()
            if self._has_name is None:
                self._has_name = bool(words)
        return Identity(" ".join(words) or f"{self.options.profile} (unnamed)", words[:1] == [EMULATOR])

    def read(self) -> DeviceReading:
        with self._talking:
            expired, unarmed = self._held.watchdog.poll() if self._held.watchdog else (False, "")
            self._held.beat()
            seen, measured = self._read_all(), DeviceReading()
            self._fill_in_sensors(seen, measured)
            if expired or unarmed:
                self._fill_in_flags(seen, measured)
                self._report_watchdog(expired, unarmed, measured)
                return measured
            self._compare(seen, measured)
            for source in self._sources:
                if source.live:
                    source.follow(measured)
            if self._program and self._program.following:
                self._program.follow(seen, measured)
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
        with self._talking:
            for each in self._sources:
                each.live = False
            if self._program:
                self._program.following = False
            self._release(self._offs)

    def off_but_for_program(self) -> None:
        """Leaves a program of its own running, for the next firmware drive to follow."""
        with self._talking:
            self._held.check_watchdog()
            phase = self._unit.read(["phase"]).label("phase") if self._program else "idle"
            if not self._program or phase in ("idle", ""):
                self.off()
                return
            self._program.adopt()
            if phase == "done":  # it has gone back to float; `phase` stays, so that the end is still seen
                self._release(self._offs[1:])

    def close(self) -> None:
        self._unit.close()

    def switch(self, relay: str, closed: bool) -> None:
        """For a relay that a bench watches itself. Opening always writes, whatever the relay reads."""
        with self._talking:
            if closed:
                self._held.prepare(relay)
                self._unit.hold({relay: 1})
            else:
                self._held.release({relay: 0}, relay)

    def is_closed(self, relays: list[str]) -> list[bool]:
        with self._talking:
            self._held.check_watchdog()
            seen = self._unit.read(relays)
            return [not seen.holds(relay, 0) for relay in relays]

    def _release(self, offs: list[Settings]) -> None:
        self._held.expected = merged(offs)  # a level that is lost in a restart no longer matters
        outputs = [each.name for each in (*self.supplies, self.chamber) if each]
        self._held.release(merged(offs), *outputs)

    def _read_all(self) -> Snapshot:
        """Reads again if the setup had to be written, since the readings depend on it."""
        names = [*self._polled, *self._held.expected]
        seen = self._unit.read(names)
        if self.profile.setup and seen.differences(self.profile.setup):
            self._held.check_model()
            self._unit.hold(self.profile.setup)
            if self._inputs:
                time.sleep(self.settle_s)  # until each input has been converted in its new range
            seen = self._unit.read(names)
        return seen

    def _is_driving(self) -> bool:
        return any(source.live for source in self._sources)

    def _fill_in_sensors(self, seen: Snapshot, measured: DeviceReading) -> None:
        for key, field, only_driving in self._sensors:
            if not only_driving or self._is_driving():
                setattr(measured, field, seen.value(key))
        for key in self._inputs:
            measured.inputs[key] = seen.value(key)

    def _fill_in_flags(self, seen: Snapshot, measured: DeviceReading) -> None:
        measured.estop = "estop" in seen.words and bool(seen.raw("estop"))
        raised = [self.profile.registers[key] for key in self._alarms if seen.raw(key)]
        measured.alarm = "; ".join(
            f"{self.name}: {each.alarm}" for each in raised if not each.when or self._is_driving()
        )

    def _report_watchdog(self, expired: bool, unarmed: str, measured: DeviceReading) -> None:
        assert self._held.watchdog
        self._held.watchdog.reported()
        for source in self._sources:
            source.live = False  # or a load that is off would pass for one that has cut off
        if expired:
            measured.watchdog_expired = f"{self.name}: its watchdog expired and switched its outputs off"
        measured.drifted = measured.watchdog_expired or f"{self.name}: its watchdog is not armed ({unarmed})"

    def _compare(self, seen: Snapshot, measured: DeviceReading) -> None:
        """Fills in the flags and any drift. Most polls find the same words as the last, and skip this."""
        expected = self._held.expected
        words = [seen.words[key] for key in (*self._flags, *expected)]
        if (words, expected) == self._quiet:
            return
        self._fill_in_flags(seen, measured)
        if seen.differences(expected):
            measured.drifted = self._drift()
        elif not any(seen.raw(key) for key in self._flags):
            self._quiet = words, dict(expected)

    def _drift(self) -> str:
        """Reads again, because one wild reply, or a setting that shows late, is no drift."""
        for _ in self._unit.while_settling(self._held.expected):
            seen = self._unit.read([*self._flags, *self._held.expected])
            for source in self._sources:
                source.notice_cut_off(seen)
            if not (drift := seen.differences(self._held.expected)):
                return ""
            if not seen.only_levels_differ(self._held.expected):
                break
        return f"{self.name}: {drift}"
