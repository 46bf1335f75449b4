"""Any Modbus instrument. Its map makes it a cycler, a chamber, a meter or a relay module."""

import math
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from orchestrator.rig.modbus.link import ModbusError, ModbusLink, ModbusRefusal, Silent
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.parts import FirmwareSupply, ModbusChamber, ModbusSupply
from orchestrator.rig.modbus.profile import FLAGS, SENSORS, RegisterMap, Settings
from orchestrator.rig.modbus.registers import Snapshot, Unit
from orchestrator.rig.protocols import DeviceError, DeviceReading, Identity, Supply

EMULATOR = "orchestrator emulator"


class ModbusDevice:
    """It remembers what it was told to hold, and every poll compares that with what it does hold."""

    def __init__(self, name: str, options: ModbusOptions, profile: RegisterMap, link: ModbusLink) -> None:
        self.name, self.options, self.profile = name, options, profile
        self._sensors = [(key, field) for key, field in SENSORS.items() if key in profile.registers]
        self.measures = frozenset(field for _, field in self._sensors)
        self.current_noise_a = profile.current_noise
        self.is_shunt = profile.shunt or not profile.supplies
        self._sources = [
            ModbusSupply(self, key, wiring)
            for key, wiring in profile.supplies.items()
            if not wiring.fixed or getattr(options, wiring.fixed)
        ]
        self._program = FirmwareSupply(self, profile.firmware) if profile.firmware else None
        self.supplies: tuple[Supply, ...] = (*self._sources, *filter(None, [self._program]))
        heats = "setpoint" in profile.registers or options.thermostat is not None
        self.chamber = ModbusChamber(self, profile.chamber) if profile.chamber and heats else None
        self._unit = Unit(link, options.modbus, profile.registers)
        self._lock = threading.RLock()
        self._talking = _Talking(name, self._lock)
        self._polled = [
            key for key, each in profile.registers.items() if key in (*SENSORS, *FLAGS, "phase") or each.alarm
        ]
        # A program is ended first, or it would close the relays again.
        parts = (profile.firmware, *profile.supplies.values(), profile.chamber)
        self._offs: list[Settings] = [part.off for part in parts if part]
        self._expected = _merged(self._offs)
        self._quiet: object = None  # the last flags and settings that gave nothing to report
        self._beats, self._named = 0, True

    def identify(self) -> Identity:
        with self._talking:
            self._unit.read(list(self.profile.registers)[:1])  # silence on function 43 proves nothing
            # One that gave no name at first is not asked again, or a lost reply would make it a stranger.
            words = self._unit.identification() if self._named else []
            self._named = bool(words)
        return Identity(" ".join(words) or f"{self.options.profile} (unnamed)", words[:1] == [EMULATOR])

    def read(self) -> DeviceReading:
        with self._talking:
            self._beat()
            seen, measured = self._unit.read([*self._polled, *self._expected]), DeviceReading()
            switches = dict(seen.words)
            for key, field in self._sensors:
                setattr(measured, field, seen.value(key))
                if key not in self._expected and not self.profile.registers[key].alarm:
                    del switches[key]
            if (switches, self._expected) != self._quiet:
                self._inspect(seen, measured)
                if not (measured.estop or measured.alarm or measured.cut_off or measured.drifted):
                    self._quiet = switches, dict(self._expected)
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
            self._expected = {}  # a level that is lost in a restart no longer matters
            self.release(*self._offs)

    def off_but_for_program(self) -> None:
        """Leaves a program of its own running, for the next firmware drive to follow."""
        with self._talking:
            phase = self._unit.read(["phase"]).label("phase") if self._program else "idle"
            if not self._program or phase in ("idle", ""):
                self.off()
                return
            self.hand_over()
            self._program.adopt()
            if phase == "done":  # it has gone back to float; `phase` stays, so that the end is still seen
                self.release(*self._offs[1:])

    def close(self) -> None:
        self._unit.close()

    def hold(self, settings: Settings) -> None:
        """Sets them, reads them back, and watches them from then on."""
        with self._talking:
            self._beat()
            self._expected.update(settings)
            self._unit.hold(settings)

    def has_cut_off(self) -> bool:
        with self._talking:
            return "cut_off" in self.profile.registers and bool(self._unit.read(["cut_off"]).raw("cut_off"))

    def release(self, *parts: Settings) -> None:
        """Like `hold`, for switching off: it goes on past a failure, and writes even to a mute device."""
        with self._lock:
            settings = _merged(parts)
            self._expected.update(settings)
            timeout_s = self._unit.timeout_s
            for key, value in settings.items():
                try:
                    self._unit.write(key, value, timeout_s)
                except Silent:
                    timeout_s = self._unit.timeout_s / 10  # it may hear us though we cannot hear it
                except ModbusError:
                    continue  # the read-back decides
            with self._talking, suppress(ModbusRefusal):
                if not self._unit.read(settings).differences(settings):
                    return
            failures = []
            for key, value in settings.items():
                try:
                    self._unit.hold({key: value})
                except ModbusError as error:
                    failures.append(str(error))
                    if isinstance(error, Silent):
                        break
            if failures:
                raise DeviceError(f"{self.name}: {'; '.join(failures)}")

    def unwatch(self, *names: str | None) -> None:
        with self._lock:
            self._expected = {key: value for key, value in self._expected.items() if key not in names}

    def hand_over(self, start: Settings | None = None) -> None:
        """From now on the firmware works the outputs, so they are no longer compared."""
        with self._talking:
            self._expected = {}
            for key, value in (start or {}).items():
                self._unit.write(key, value)
            if start and self._unit.read(["phase"]).label("phase") in ("idle", ""):
                raise ModbusError("it did not start its program")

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
        expected = self._expected
        for source in self._sources:
            wiring = source.wiring
            if source.live and wiring.cutoff and seen.differences(wiring.on):
                others = {key: value for key, value in expected.items() if key not in wiring.on}
                # With no flag to say so, only the other settings tell a cut-off from a restart.
                if seen.raw("cut_off") if "cut_off" in seen.words else not seen.differences(others):
                    measured.cut_off, expected = True, others
        drift = seen.differences(expected)
        measured.drifted = drift and f"{self.name}: {drift}"

    def _beat(self) -> None:
        if heartbeat := self.profile.heartbeat:
            self._beats = (self._beats + 1) % (2 if self.profile.registers[heartbeat.to].is_bit else 32768)
            self._unit.write(heartbeat.to, self._beats if heartbeat.value is None else heartbeat.value)


@dataclass(frozen=True)
class _Talking:
    """Holds a device's lock, and puts its name to a failed exchange. A generator would slow each poll."""

    name: str
    lock: threading.RLock

    def __enter__(self) -> None:
        self.lock.acquire()

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.lock.release()
        if isinstance(error, ModbusError):
            raise DeviceError(f"{self.name}: {error}") from None


def _merged(parts: Iterable[Settings]) -> dict[str, float]:
    return {key: value for part in parts for key, value in part.items()}
