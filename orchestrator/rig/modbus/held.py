"""The settings that a Modbus device has been told to hold."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from orchestrator.rig.modbus.errors import ModbusError, ModbusRefusal, NotHeld, Silent, Unanswered
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.profile import RegisterMap, Settings
from orchestrator.rig.modbus.registers import Unit
from orchestrator.rig.modbus.watchdog import ModbusWatchdog
from orchestrator.rig.protocols import DeviceError


class HeldSettings:
    """Writes settings and remembers them, so that each poll can compare them with the device."""

    def __init__(self, name: str, options: ModbusOptions, profile: RegisterMap, link: ModbusLink) -> None:
        self.name, self.options, self.profile = name, options, profile
        self.settle_s = profile.settle if options.settle is None else options.settle
        self.resolution = profile.resolution.overridden_by(options.resolution)
        self.unit = Unit(link, options.modbus, profile, self.settle_s)
        self.lock = threading.RLock()
        self.talking = _Talking(name, self.lock)  # turns a ModbusError into a DeviceError
        self.expected: dict[str, float] = {}
        self.watchdog = None
        if wiring := profile.watchdog:
            self.watchdog = ModbusWatchdog(
                self.unit, self.talking, wiring, wiring.timeout_s(options.watchdog)
            )

    def prepare(self, output: str) -> None:
        """All that must hold before an output is switched on: the right model, its setup and its watchdog."""
        self.check_watchdog()
        self.check_model()
        self.unit.hold(self.profile.setup)
        if self.watchdog:
            self.watchdog.protect(output)

    def check_model(self) -> None:
        seen = self.unit.read(self.profile.identity)
        for key, allowed in self.profile.identity.items():
            if seen.raw(key) not in allowed:
                models = " or ".join(map(str, allowed))
                raise ModbusError(
                    f"its register `{key}` reads {seen.raw(key):.10g}, but the profile "
                    f"{self.options.profile} is for {models}; check the address and profile"
                )

    def check_watchdog(self) -> None:
        if self.watchdog:
            self.watchdog.check()

    def hold(self, settings: Settings, or_else: Settings | None = None) -> None:
        """Sets them, reads them back, and watches them from then on."""
        self.beat()
        self.expected.update(settings)
        self.unit.hold(settings, or_else)

    def unwatch(self, *names: str | None) -> None:
        self.expected = {key: value for key, value in self.expected.items() if key not in names}

    def release(self, settings: Settings, *outputs: str) -> None:
        """Switches these outputs off. It goes on past a failure, and writes even to a mute device."""
        if self.watchdog:
            self.watchdog.forget(*outputs)
        acknowledged = self._write_all(settings)
        with suppress(ModbusRefusal, NotHeld):
            self.check_watchdog()
            if acknowledged:
                self.unit.confirm(settings)
                return
            if not self.unit.read(settings).differences(settings):
                return
        self._insist(settings, wait=not acknowledged)

    def beat(self) -> None:
        if heartbeat := self.profile.heartbeat:
            self.unit.beat(heartbeat.to, heartbeat.value)

    def _write_all(self, settings: Settings) -> bool:
        """Returns whether every write was acknowledged."""
        timeout_s, acknowledged = self.unit.timeout_s, True
        for key in settings:
            try:
                self.unit.write(key, settings, timeout_s)
            except ModbusError as error:
                acknowledged = False
                self.unit.retrier.count += isinstance(error, Unanswered)
                if isinstance(error, Silent):
                    timeout_s = self.unit.timeout_s / 10  # it may hear us though we cannot hear it
        return acknowledged

    def _insist(self, settings: Settings, wait: bool) -> None:
        with suppress(ModbusRefusal, NotHeld):
            self.unit.hold(self.profile.setup)  # some devices obey nothing until they are in remote mode
        failures = []
        for key, value in settings.items():
            try:
                self.unit.hold({key: value}, wait=wait)
            except ModbusError as error:
                failures.append(str(error))
                if isinstance(error, Unanswered):
                    break
        if failures:
            raise ModbusError("; ".join(failures))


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
