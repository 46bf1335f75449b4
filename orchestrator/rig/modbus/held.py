"""The settings that a Modbus device has been told to hold."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from orchestrator.rig.modbus.link import ModbusError, ModbusLink, ModbusRefusal, Silent
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.profile import RegisterMap, Settings
from orchestrator.rig.modbus.registers import Unit
from orchestrator.rig.protocols import DeviceError


class HeldSettings:
    """Writes settings and remembers them, so that each poll can compare them with the device."""

    def __init__(self, name: str, options: ModbusOptions, profile: RegisterMap, link: ModbusLink) -> None:
        self.name, self.options, self.profile = name, options, profile
        self.unit = Unit(link, options.modbus, profile.registers)
        self.lock = threading.RLock()
        self.talking = _Talking(name, self.lock)
        self.expected: dict[str, float] = {}
        self._beats = 0

    def hold(self, settings: Settings) -> None:
        """Sets them, reads them back, and watches them from then on."""
        with self.talking:
            self.beat()
            self.expected.update(settings)
            self.unit.hold(settings)

    def has_cut_off(self) -> bool:
        with self.talking:
            return "cut_off" in self.profile.registers and bool(self.unit.read(["cut_off"]).raw("cut_off"))

    def release(self, *parts: Settings) -> None:
        """Like `hold`, for switching off: it goes on past a failure, and writes even to a mute device."""
        with self.lock:
            settings = merged(parts)
            self.expected.update(settings)
            timeout_s = self.unit.timeout_s
            for key, value in settings.items():
                try:
                    self.unit.write(key, value, timeout_s)
                except Silent:
                    timeout_s = self.unit.timeout_s / 10  # it may hear us though we cannot hear it
                except ModbusError:
                    continue  # the read-back decides
            with self.talking, suppress(ModbusRefusal):
                if not self.unit.read(settings).differences(settings):
                    return
            failures = []
            for key, value in settings.items():
                try:
                    self.unit.hold({key: value})
                except ModbusError as error:
                    failures.append(str(error))
                    if isinstance(error, Silent):
                        break
            if failures:
                raise DeviceError(f"{self.name}: {'; '.join(failures)}")

    def unwatch(self, *names: str | None) -> None:
        with self.lock:
            self.expected = {key: value for key, value in self.expected.items() if key not in names}

    def hand_over(self, start: Settings | None = None) -> None:
        """From now on the firmware works the outputs, so they are no longer compared."""
        with self.talking:
            self.expected = {}
            for key, value in (start or {}).items():
                self.unit.write(key, value)
            if start and self.unit.read(["phase"]).label("phase") in ("idle", ""):
                raise ModbusError("it did not start its program")

    def beat(self) -> None:
        if heartbeat := self.profile.heartbeat:
            self._beats = (self._beats + 1) % (2 if self.profile.registers[heartbeat.to].is_bit else 32768)
            self.unit.write(heartbeat.to, self._beats if heartbeat.value is None else heartbeat.value)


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


def merged(parts: Iterable[Settings]) -> dict[str, float]:
    return {key: value for part in parts for key, value in part.items()}
